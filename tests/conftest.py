"""Settings shared by all tests."""

import gc
import os
import shutil
import sys
import tempfile
from importlib.metadata import version

# Test processes run side by side, so each keeps to one BLAS thread.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Most of the time goes on compiling, so the processes of one run share what they compile, in a
# folder that its workers inherit. Set JAXSEL_TEST_CACHE to keep it from one run to the next.
OWN_CACHE = None if os.environ.get("JAXSEL_TEST_CACHE") else tempfile.mkdtemp()
if OWN_CACHE:
    os.environ["JAXSEL_TEST_CACHE"] = OWN_CACHE
os.environ["JAXSEL_CACHE"] = os.environ["JAXSEL_TEST_CACHE"]
os.makedirs(os.environ["JAXSEL_CACHE"], mode=0o700, exist_ok=True)
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.environ["JAXSEL_CACHE"])
# And they compile as small fits do (jaxsel/runtime/compilation.py). An unknown flag would abort.
OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" if version("jaxlib") < "0.11" else ""
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1" + OLD_EMITTERS)
gc.set_threshold(200_000, 20, 100)

import jax  # noqa: E402
import pytest  # noqa: E402

from lowering import refuse_batched_lapack  # noqa: E402

refuse_batched_lapack()


def pytest_unconfigure():
    if OWN_CACHE:
        shutil.rmtree(OWN_CACHE, ignore_errors=True)


@pytest.fixture(autouse=True)
def no_figures_left_open():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def jax_events(monkeypatch):
    """The names of what JAX does from now on, whatever earlier tests compiled."""
    from jaxsel.runtime import background, store

    background.wait()
    monkeypatch.setattr(store, "_traced", 0)  # Else JAX's caches may be emptied halfway.
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def x64():
    """Double precision, for tests that call the functional interface."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def fresh_programs(monkeypatch):
    """For tests that patch compiled code: they neither meet kept programs nor leave theirs."""
    from jaxsel.runtime import background, executables, store

    background.wait()
    monkeypatch.setattr(executables, "path_for", lambda description: None)
    monkeypatch.setattr(store, "_held", type(store._held)())
    yield
    background.wait()
