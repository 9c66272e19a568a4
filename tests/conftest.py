"""Settings shared by all tests."""

import os

# Test processes run side by side, so each keeps to one BLAS thread.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["JAXSEL_CACHE"] = "off"  # Tests of the command line must not fill the user's cache.

import jax
import pytest


@pytest.fixture
def x64():
    """Double precision, for tests that call the functional interface."""
    with jax.enable_x64(True):
        yield
