"""Long work in short pieces, so that a progress bar moves and Ctrl-C is heard."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

#: The seconds that a piece should take. On long data, just starting one takes a twentieth.
PIECE_SECONDS = 0.4
_GROWTH = 8


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Ctrl-C waits for the end of the block: a program still running at exit can crash Python."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    heard: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: heard.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if heard:
        handler(signal.SIGINT, None)


class Pace:
    """The size of the next piece of some work, from how long the last one took."""

    def __init__(self) -> None:
        self._size = 1

    @contextmanager
    def piece(self, left: int) -> Iterator[int]:
        """Gives how many of the units `left` to do. They must be finished within the block."""
        size = min(self._size, left)
        began = perf_counter()
        with _interrupt_deferred():
            yield size
        fitting = size * PIECE_SECONDS / max(perf_counter() - began, 1e-6)
        self._size = max(int(min(fitting, _GROWTH * self._size)), 1)
