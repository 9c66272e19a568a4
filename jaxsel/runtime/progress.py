"""A progress bar for work that turns out to be slow."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(title: str, total: int, wanted: bool = True) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each amount of work done."""
    yield lambda amount: None
