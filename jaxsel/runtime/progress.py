"""A progress bar for work that turns out to be slow."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

DELAY_SECONDS = 2.0
_SECONDS_BETWEEN_LINES = 0.2
_LINE_CELLS = 30

#: Held by the outermost bar, of whichever thread. Bars inside it stay silent.
_screen = threading.Lock()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _is_interactive() -> bool:
    try:
        return _in_notebook() or sys.stderr.isatty()
    except (AttributeError, ValueError):  # There is no standard error, or it is closed.
        return False


class Bar:
    """A bar that draws nothing until it is shown, and nothing at all inside another.

    A `transient` one is wiped when it closes.
    """

    def __init__(self, title: str, transient: bool = False) -> None:
        self._title = title
        self._transient = transient
        self._began = time.monotonic()
        self._drawn = 0.0
        self._line = ""
        self._progress: Progress | None = None
        self._outermost = _screen.acquire(blocking=False)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def show(self, done: int, total: int) -> None:
        if not self._outermost:
            return
        if _in_notebook():
            self._show_as_line(done, total)
        else:
            self._show_in_terminal(done, total)

    def _show_as_line(self, done: int, total: int) -> None:
        """Rich needs ipywidgets to move in a notebook, where a rewritten line needs nothing."""
        if self._line and done < total and self.seconds - self._drawn < _SECONDS_BETWEEN_LINES:
            return
        self._drawn = self.seconds
        cells = "█" * (_LINE_CELLS * min(done, total) // max(total, 1))
        self._line = f"{self._title} {cells:░<{_LINE_CELLS}} {done}/{total} {self._drawn:.0f} s"
        print(f"\r{self._line}", end="", flush=True)

    def _show_in_terminal(self, done: int, total: int) -> None:
        if self._progress is None:
            from rich.console import Console
            from rich.progress import MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

            self._progress = Progress(
                TextColumn("{task.description}", markup=False),
                *Progress.get_default_columns()[1:],
                MofNCompleteColumn(),
                TimeElapsedColumn(),
                console=Console(stderr=True),
                transient=self._transient,
                redirect_stdout=False,
                get_time=time.monotonic,
            )
            self._progress.add_task(self._title, total=total, completed=done)
            self._progress.tasks[0].start_time = self._began
            self._progress.start()
        self._progress.update(self._progress.task_ids[0], completed=done, total=total)

    def close(self) -> None:
        if not self._outermost:
            return
        self._outermost = False
        _screen.release()
        if self._progress is not None:
            self._progress.stop()
        if self._line:
            print(f"\r{' ' * len(self._line)}\r" if self._transient else "\n", end="", flush=True)


@contextmanager
def progress_bar(title: str, total: int, wanted: bool = True) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each amount of work done.

    The bar appears at the first call after two seconds, in a terminal or a notebook.
    """
    if not wanted or not _is_interactive():
        yield lambda amount: None
        return
    bar = Bar(title, transient=True)
    done = 0

    def advance(amount: int) -> None:
        nonlocal done
        done += int(amount)
        if bar.seconds >= DELAY_SECONDS:
            bar.show(done, total)

    try:
        yield advance
    finally:
        bar.close()
