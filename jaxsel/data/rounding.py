"""Columns that would be collinear, but for the rounding of variables kept in single precision.

Stata stores a computed variable so. A total beside its parts then differs from their sum in the
eighth digit. The cube of a calendar year is nearer still to its lower powers, and is no accident,
so the size of the gap alone cannot tell the two apart.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxsel.data.columns import shortest_decimals

#: The relative error that a few operations in single precision can leave.
SINGLE_ERROR = 4 * float(np.finfo(np.float32).eps)
#: A smaller part of a relation between columns is an accident of the sample.
_LEAST_PART = 1e-6


def may_be_rounded(series: pd.Series) -> bool:
    """Judged by its values, so that the answer does not depend on the type that holds them."""
    if series.dtype != np.float64:
        return False
    values = series.to_numpy()
    if np.all((np.rint(values) == values) & (np.abs(values) <= 2**24)):
        return False
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32)
    return np.array_equal(narrow, values) or np.array_equal(shortest_decimals(narrow), values)


@dataclass(frozen=True, eq=False)
class Rounding:
    """Of some regressors. `variables` are those of `frame` that each is made from."""

    variables: Sequence[set[str]]
    frame: pd.DataFrame

    @cached_property
    def _rounded(self) -> set[str]:
        return {name for name in set().union(*self.variables) if may_be_rounded(self.frame[name])}

    def explains(self, parts: np.ndarray, gap: float) -> bool:
        """Whether it alone could leave this gap in a sum of the regressors, of parts so large.

        The error of a variable that is in several of the parts, as in a polynomial, may cancel.
        """
        if SINGLE_ERROR * parts.sum() < gap:
            return False
        places = np.flatnonzero(parts > _LEAST_PART * parts.max()).tolist()
        counts = Counter(name for place in places for name in self.variables[place])
        alone = {name for name in self._rounded if counts[name] == 1}
        inexact = [place for place in places if self.variables[place] & alone]
        return bool(SINGLE_ERROR * parts[inexact].sum() >= gap)
