"""Trading the speed of compiled code for a shorter wait, where the work is small."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

#: On CPU these more than halve the time to compile, and nearly double the time to run.
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}
#: Numbers in the data times passes over them: about a fifth of a second's work.
_SMALL_WORK = 1e8


@cache
def quick_options() -> dict[str, Any]:
    """Those that this version of XLA knows."""
    known: dict[str, Any] = {}
    for name, value in _QUICK.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
        except (jax.errors.JaxRuntimeError, ValueError):
            continue
        known[name] = value
    return known


def is_small(data: object, passes: int) -> bool:
    return passes * sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(data)) < _SMALL_WORK


@cache
def jit(
    function: Callable[..., object], small: bool, static_argnames: tuple[str, ...] = ()
) -> jax.stages.Wrapped:
    """`jax.jit`, compiled quickly if the work is small."""
    options = quick_options() if small else {}
    return jax.jit(function, static_argnames=static_argnames, compiler_options=options or None)
