"""Long work in short pieces, so that a progress bar moves and Ctrl-C is heard."""

from collections.abc import Iterator
from time import perf_counter

#: The seconds that a piece should take.
PIECE_SECONDS = 0.15
_GROWTH = 8


def pieces(total: int, longest: int) -> Iterator[tuple[int, int]]:
    """Consecutive (start, stop) that cover `total`, each sized by how long the last one took."""
    start = 0
    size = 1
    while start < total:
        stop = min(start + size, total)
        began = perf_counter()
        yield start, stop
        fitting = size * PIECE_SECONDS / max(perf_counter() - began, 1e-6)
        size = max(int(min(fitting, _GROWTH * size, longest)), 1)
        start = stop
