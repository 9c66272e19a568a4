"""Bounds on an effect, and the interval of Imbens and Manski (2004) for the effect itself."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxsel.results import intervals
from jaxsel.results.described import needs_original_result
from jaxsel.results.fit import Fit
from jaxsel.results.text import Summary, number, p_value

#: The kind of the labels lower and upper, and what a study calls the quantity between them.
BOUND, EFFECT = "bound", "effect"


def effect_columns(bounds: np.ndarray, errors: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The interval's lower and upper end, and the p_value at which it just holds zero.

    The first axis of the arguments is the lower bound and then the upper.
    """
    with np.errstate(all="ignore"):
        width = np.where(bounds[1] > bounds[0], (bounds[1] - bounds[0]) / errors.max(axis=0), 0)
        z = np.fmax(bounds[0] / errors[0], -bounds[1] / errors[1])
    # The critical value lies between the one-sided and the two-sided one.
    least, most = (np.full(width.shape, ndtri(p)) for p in (level, (1 + level) / 2))
    for _ in range(50):
        reach = (least + most) / 2
        short = ndtr(reach + width) - ndtr(-reach) < level
        least, most = np.where(short, reach, least), np.where(short, most, reach)
    return {
        "lower": bounds[0] - reach * errors[0],
        "upper": bounds[1] + reach * errors[1],
        "p_value": np.minimum(ndtr(-z) + ndtr(-z - width), 1),
    }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bounds(Fit):
    """The estimates of a lower and an upper bound. Their own intervals are in `table`.

    Attributes:
        cells: for bounds tightened with `by`, a row per cell: each arm's share of observed
            outcomes, the share trimmed, the cell's weight, and its bounds.
    """

    cells: pd.DataFrame = field(default_factory=pd.DataFrame)

    def effect_interval(self, level: float = 0.95) -> pd.Series:
        """The Imbens-Manski interval for the effect itself.

        It contains the effect with a probability of at least `level`, wherever between the bounds
        the effect lies.

        Returns:
            A Series with `lower`, `upper`, and the `p_value` of no effect.
        """
        if BOUND not in self.kinds.values():
            raise needs_original_result()
        intervals.check_level(level)
        errors = np.sqrt(np.diagonal(self.covariance))
        columns = effect_columns(self.estimates[:2], errors[:2], level)
        return pd.Series({name: float(value) for name, value in columns.items()}, name=EFFECT)

    def summary(self, level: float = 0.95) -> Summary:
        if BOUND not in self.kinds.values():
            return super().summary(level)
        lower, upper, p = self.effect_interval(level)
        note = f"{100 * level:g}% Imbens-Manski interval for the effect: "
        note += f"[{number(lower)}, {number(upper)}], {p_value(p)}"
        return Fit.summary(replace(self, notes=(note, *self.notes)), level)

    def with_records(self, labels: Sequence[str], records: np.ndarray) -> Self:
        return replace(super().with_records(labels, records), cells=pd.DataFrame())
