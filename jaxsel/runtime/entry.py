"""Entering JAX. A forked process lacks the threads on which JAX waits, and gets an error."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import jax

_started_at_fork = False
_forked = False


def _before_fork() -> None:
    global _started_at_fork
    # JAX has no public way to ask this that does not start it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _started_at_fork = bool(getattr(bridge, "_backends", None))


def _in_child() -> None:
    global _forked
    _forked = _started_at_fork


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def refuse_if_forked() -> None:
    """Raise if this process was forked from one in which JAX had started.

    It is no `JaxselError`, which a loop over data sets would take for one failed fit.
    """
    if _forked:
        raise RuntimeError(
            "jaxsel cannot compute in a process that was forked after JAX had started, as by an "
            "earlier fit: it would hang. Start the workers with 'spawn', as in "
            "multiprocessing.get_context('spawn').Pool(), or use js.run for a simulation study."
        )


@contextmanager
def double_precision() -> Iterator[None]:
    """The context in which the front end calls JAX, and so the place to refuse a forked process."""
    refuse_if_forked()
    with jax.enable_x64(True):
        yield
