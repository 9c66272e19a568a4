"""Wald intervals and tests, taken on a scale where each parameter is unbounded."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from jaxsel.exceptions import OptionError

#: Parameter kind -> the name of its unbounded scale.
SCALES = {"rho": "atanh", "sigma": "log", "nu": "log", "ratio": "log"}


def check_level(level: float) -> None:
    if not (isinstance(level, float) and 0 < level < 1):
        raise OptionError(f"level is a probability such as 0.95, not {level!r}.")


def unbounded(kind: str, value: ArrayLike, std_error: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """A value and its standard error on the atanh scale for rho, or the log for sigma and nu."""
    value, std_error = np.asarray(value, float), np.asarray(std_error)
    with np.errstate(all="ignore"):
        if SCALES.get(kind) == "atanh":
            return np.arctanh(value), std_error / (1 - value**2)
        if SCALES.get(kind) == "log":
            return np.log(value), std_error / value
    return value, std_error


def wald_interval(
    kind: str, value: ArrayLike, std_error: ArrayLike, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """An interval that stays within the parameter's range."""
    centre, spread = unbounded(kind, value, std_error)
    back = {"atanh": np.tanh, "log": np.exp}.get(SCALES.get(kind, ""), np.asarray)
    reach = ndtri((1 + level) / 2) * spread
    with np.errstate(over="ignore", invalid="ignore"):
        return back(centre - reach), back(centre + reach)


def wald_z(kind: str, value: ArrayLike, std_error: ArrayLike) -> np.ndarray:
    """The z statistic for zero, or a ratio of one; NaN for parameters that cannot be zero."""
    centre, spread = unbounded(kind, value, std_error)
    with np.errstate(all="ignore"):
        return centre / spread * (np.nan if kind in ("sigma", "nu", "cutpoint") else 1.0)


def two_sided_p(z: ArrayLike) -> np.ndarray:
    return 2 * ndtr(-np.abs(z))
