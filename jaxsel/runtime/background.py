"""Threads that the process waits for, since leaving while XLA compiles can crash it."""

import atexit
import threading
from collections.abc import Callable
from contextlib import suppress

leaving = threading.Event()
_running: set[threading.Event] = set()


def start(job: Callable[[], None]) -> None:
    """Run `job` on a thread of its own, or on this one if no other can be had."""
    done = threading.Event()

    def run() -> None:
        _running.add(done)
        try:
            job()
        finally:
            _running.discard(done)
            done.set()

    if leaving.is_set():
        return run()
    # A daemon, because Python waits for other threads before `leaving` can tell them to stop.
    thread = threading.Thread(target=run, name="jaxsel-compile", daemon=True)
    try:
        thread.start()
    except RuntimeError:
        return run()
    _running.add(done)  # The thread may not have got that far.
    if done.is_set():
        _running.discard(done)


def wait() -> None:
    """Return once every job has ended."""
    while _running:
        for done in _running.copy():
            done.wait()
            _running.discard(done)


@atexit.register
def _finish() -> None:
    leaving.set()
    while _running:
        with suppress(KeyboardInterrupt):
            wait()
