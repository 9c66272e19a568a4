"""A few numbers that tell whether two machines, or two installations, simulate the same data."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

#: Column -> a summary of it in a study's first data set.
Fingerprint = dict[str, float]
#: Above the rounding by which devices differ, and below the sampling error of ten million rows.
_TOLERANCE = 1e-6


def fingerprint_of(data: pd.DataFrame) -> Fingerprint:
    """Weighted means of the columns' distances from their medians, which no origin can swamp."""
    weights, found = np.linspace(0, 2, len(data)), {}
    for name, column in data.items():
        values = np.nan_to_num(column.to_numpy(float), posinf=0, neginf=0)
        found[str(name)] = float(np.mean(weights * np.log1p(np.abs(values - np.median(values)))))
    return found


def same_fingerprint(first: Mapping[str, float], second: Mapping[str, float]) -> bool:
    return first.keys() == second.keys() and all(
        math.isclose(first[name], second[name], rel_tol=_TOLERANCE) for name in first
    )
