"""Progress bars show only where someone is waiting, and BLAS gets its threads back."""

import io
import sys
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jaxsel.runtime import progress
from jaxsel.runtime.progress import progress_bar
from jaxsel.runtime.threads import one_blas_thread


def screen(monkeypatch, place, delay=0):
    written = io.StringIO()
    written.isatty = lambda: place == "terminal"
    shell = SimpleNamespace(kernel=None) if place == "notebook" else None
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", written)
    monkeypatch.setattr(sys, "stdout", written)
    monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
    return written


@pytest.mark.parametrize("place", ["terminal", "notebook"])
def test_just_the_outer_bar_shows_and_an_interruption_frees_the_screen(place, monkeypatch):
    written = screen(monkeypatch, place)
    with pytest.raises(KeyboardInterrupt), progress_bar("Outer [x]", 7) as advance:
        with progress_bar("Inner", 2) as inner:
            inner(1)
        advance(3)
        raise KeyboardInterrupt
    with progress_bar("Next", 2) as advance:
        advance(1)
    text = written.getvalue()
    assert "Outer [x]" in text and "3/7" in text and "Next" in text and "Inner" not in text


@pytest.mark.parametrize(
    ("place", "delay", "wanted"),
    [("file", 0, True), ("terminal", 1e9, True), ("terminal", 0, False)],
)
def test_silence(place, delay, wanted, monkeypatch):
    written = screen(monkeypatch, place, delay)
    with progress_bar("Work", 2, wanted) as advance:
        advance(1)
    assert written.getvalue() == ""


def test_the_last_to_leave_restores_the_blas_threads():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with one_blas_thread():
        pass  # This loads the libraries.
    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2, "blas"):
        before = counts()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == before
