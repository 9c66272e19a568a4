"""Trading the speed of compiled code for a shorter wait, where the work is small."""

from functools import cache
from typing import Any

import jax

#: On CPU these more than halve the time to compile, and nearly double the time to run.
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}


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
