"""Giving back the memory that tracing and compiling leave behind."""

import ctypes
import sys

import jax


def return_free_memory() -> None:
    """XLA frees hundreds of megabytes after a compilation, which glibc keeps unless asked."""
    if sys.platform == "linux":
        trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
        if trim is not None:
            trim(0)


def forget_traces() -> None:
    """Drop JAX's traces of its own functions, which it keeps for every shape that it has met."""
    try:
        # Unlike the public function, this leaves the user's compiled functions ready to call.
        from jax._src.util import clear_all_caches
    except ImportError:
        jax.clear_caches()
    else:
        clear_all_caches()
