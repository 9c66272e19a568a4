"""Settings shared by all tests."""

import gc
import os
import shutil
import tempfile
from importlib.metadata import version

# Test processes run side by side, so each keeps to one BLAS thread.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["JAXSEL_CACHE"] = "off"  # Tests of the command line must not fill the user's cache.
# Most of the time goes on compiling, so the processes of one run share what they compile.
OWN_CACHE = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else tempfile.mkdtemp()
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", OWN_CACHE or "")
# And they compile as small fits do (jaxsel/compilation.py). An unknown flag would abort.
OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1" + OLD_EMITTERS)
gc.set_threshold(200_000, 20, 100)

import jax  # noqa: E402
import pytest  # noqa: E402

from lowering import refuse_batched_lapack  # noqa: E402

refuse_batched_lapack()


def pytest_unconfigure():
    if OWN_CACHE:
        shutil.rmtree(OWN_CACHE, ignore_errors=True)


@pytest.fixture
def x64():
    """Double precision, for tests that call the functional interface."""
    with jax.enable_x64(True):
        yield
