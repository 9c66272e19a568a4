"""Intervals from draws; and Wald intervals and tests, on a scale where a parameter is unbounded."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from jaxsel.exceptions import OptionError

#: Parameter kind -> the name of its unbounded scale.
SCALES = {"rho": "atanh", "sigma": "log", "nu": "log", "ratio": "log"}
#: The kinds of a copula's theta that has independence at an end of its range, and that value.
ONE_SIDED = {"theta>=0": 0.0, "theta>=1": 1.0}
#: The kinds of parameter that tie two errors together.
DEPENDENCE = ("rho", "theta", *ONE_SIDED)
#: The kinds that cannot be zero, or not on both sides of it, and so have no test of their sign.
UNTESTED = ("sigma", "nu", "cutpoint", "tau>=0", "tau<=0", *ONE_SIDED)
#: Those of Kendall's tau, with their ranges.
_TAUS = {"tau": (-1.0, 1.0), "tau>=0": (0.0, 1.0), "tau<=0": (-1.0, 0.0)}


def check_level(level: float) -> None:
    if not (isinstance(level, float) and 0 < level < 1):
        raise OptionError(f"level must be a probability such as 0.95, not {level!r}.")


def shortest_interval(draws: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the shortest interval that holds `level` of its draws."""
    ordered = np.sort(draws, axis=0)
    span = math.ceil(round(level * len(ordered), 9)) - 1
    start = np.argmin(ordered[span:] - ordered[: len(ordered) - span], axis=0)
    columns = np.arange(ordered.shape[1])
    return ordered[start, columns], ordered[start + span, columns]


def unbounded(kind: str, value: ArrayLike, std_error: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """A value and its standard error on the atanh scale for rho, or the log for sigma and nu."""
    value, std_error = np.asarray(value, float), np.asarray(std_error)
    with np.errstate(all="ignore"):
        if SCALES.get(kind) == "atanh":
            return np.arctanh(value), std_error / (1 - value**2)
        if SCALES.get(kind) == "log":
            return np.log(value), std_error / value
    return value, std_error


def bounded(kind: str, value: ArrayLike) -> np.ndarray:
    """The way back from the unbounded scale."""
    return {"atanh": np.tanh, "log": np.exp}.get(SCALES.get(kind, ""), np.asarray)(value)


def wald_interval(
    kind: str, value: ArrayLike, std_error: ArrayLike, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """An interval that stays within the parameter's range."""
    if kind in _TAUS:
        lower, upper = wald_interval("rho", value, std_error, level)
        return np.clip(lower, *_TAUS[kind]), np.clip(upper, *_TAUS[kind])
    if kind in ONE_SIDED:
        # On the log of the distance from independence, an interval could never reach it.
        shift = 1 - ONE_SIDED[kind]
        lower, upper = wald_interval("ratio", np.add(value, shift), std_error, level)
        return np.maximum(lower, 1) - shift, upper - shift
    centre, spread = unbounded(kind, value, std_error)
    reach = ndtri((1 + level) / 2) * spread
    with np.errstate(over="ignore", invalid="ignore"):
        return bounded(kind, centre - reach), bounded(kind, centre + reach)


def wald_z(kind: str, value: ArrayLike, std_error: ArrayLike) -> np.ndarray:
    """The z statistic for zero, or a ratio of one; NaN for parameters that cannot be zero.

    It is also NaN where zero is an end of the range, and so z is not normal there.
    """
    centre, spread = unbounded("rho" if kind == "tau" else kind, value, std_error)
    with np.errstate(all="ignore"):
        return centre / spread * (np.nan if kind in UNTESTED else 1.0)


def two_sided_p(z: ArrayLike) -> np.ndarray:
    return 2 * ndtr(-np.abs(z))
