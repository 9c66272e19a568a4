"""Keeping BLAS from competing with XLA for the cores."""

from typing import Any


def one_blas_thread() -> Any:
    """A context in which BLAS uses one thread.

    The matrices here are small, and its idle threads spin on cores that other work needs.
    """
    import scipy.linalg  # noqa: F401  JAX calls this library, which must be loaded to be limited.
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")
