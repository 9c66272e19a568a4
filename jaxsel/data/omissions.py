"""What an equation's rows cannot estimate, and which new rows depend on that."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsel.data.rounding import SINGLE_ERROR

#: The reasons for an omission.
REDUNDANT, EMPTY, UNOBSERVED, PERFECT = "redundant", "empty cell", "not observed", "perfect"


class Omission(NamedTuple):
    """A column, level or cell that has no coefficient.

    Attributes:
        name: the column, or levels as in "region=North, sex=F".
        rows: those of a level or cell.
        detail: the reason, in words.
    """

    name: str
    reason: str
    rows: int
    detail: str


def omission_table(omissions: Mapping[str, Iterable[Omission]]) -> pd.DataFrame:
    """A row for each omission of each equation."""
    rows = [(equation, *own) for equation, found in omissions.items() for own in found]
    return pd.DataFrame(rows, columns=["equation", *Omission._fields])


class Redundancy(NamedTuple):
    """How the omitted columns follow from the others, on the rows that were fitted.

    Attributes:
        kept, omitted: the places of the columns.
        weights: the matrix that takes the kept columns to the omitted ones.
        sizes: each column's root mean square.
        tolerance: the relative gap within which a row still follows.
    """

    kept: np.ndarray
    omitted: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray
    tolerance: float = 1e-8

    def sources(self, number: int) -> np.ndarray:
        """The places of the columns that one of the omitted ones is made of."""
        shares = np.abs(self.weights[:, number]) * self.sizes[self.kept]
        return self.kept[shares > 1e-6 * self.sizes[self.omitted[number]]]

    def _gaps(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By how much each row misses each omitted column, and the size of what is summed."""
        kept, omitted = matrix[:, self.kept], matrix[:, self.omitted]
        with np.errstate(invalid="ignore", over="ignore"):
            size = np.abs(kept) @ np.abs(self.weights) + self.sizes[self.omitted]
            return np.abs(omitted - kept @ self.weights), size

    def allowing_for_rounding(self, fitted: np.ndarray) -> "Redundancy":
        """With room for single precision, and for every row that was fitted."""
        gaps, size = self._gaps(fitted)
        widest = np.max(gaps / np.where(size > 0, size, 1))
        return self._replace(tolerance=2 * max(SINGLE_ERROR, float(widest)))

    def reduce(self, matrix: np.ndarray) -> np.ndarray:
        """The kept columns; NaN on rows whose index depends on which columns were omitted."""
        kept, (gaps, size) = matrix[:, self.kept], self._gaps(matrix)
        kept[~(gaps <= self.tolerance * size).all(axis=1)] = np.nan
        return kept
