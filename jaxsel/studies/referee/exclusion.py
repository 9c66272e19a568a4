"""How much the exclusion restriction does to identify a selection model."""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from jaxsel.data.design import Design
from jaxsel.data.exclusions import excluded_from
from jaxsel.exceptions import OptionError, listing
from jaxsel.results.fit import Fit
from jaxsel.results.text import p_value


class Exclusion(NamedTuple):
    """The strength of an exclusion restriction.

    Attributes:
        columns: the regressors of selection that hold a variable which the outcome lacks.
        statistic, p_value: the Wald test that they are all zero in a probit; NaN if there is none.
        r_squared: of the inverse Mills ratio on the outcome's regressors, where that is observed.
    """

    columns: tuple[str, ...]
    statistic: float
    p_value: float
    r_squared: float

    @property
    def inflation(self) -> float:
        """The factor by which that collinearity multiplies the variance of the ratio's slope."""
        return 1 / max(1 - self.r_squared, 1e-16)

    def sentences(self) -> list[str]:
        test = (
            "No variable is excluded: the correction rests on the assumed distribution of the "
            "errors alone."
        )
        if self.columns:
            test = f"Excluded from the outcome: {listing(self.columns)}. "
            found = f"chi2({len(self.columns)}) = {self.statistic:.2f}, {p_value(self.p_value)}"
            made = not np.isnan(self.statistic)
            test += f"Wald test in the selection probit: {found if made else 'cannot be made'}."
        collinearity = (
            f"The outcome's regressors explain {self.r_squared:.1%} of the variance of the inverse "
            f"Mills ratio (variance inflation {self.inflation:,.1f})."
        )
        return [test, collinearity]


def _mills_r_squared(design: Design, index: np.ndarray) -> float:
    outcome = design.equations["outcome"]
    side = 2 * design.equations["selection"].values - 1
    ratio = (side * np.sqrt(2 / np.pi) / erfcx(-side * index / np.sqrt(2)))[outcome.observed]
    weights = design.weights[outcome.observed]
    regressors = np.vstack([np.ones(len(ratio)), outcome.observed_regressors()]) * np.sqrt(weights)
    centred = (ratio - np.average(ratio, weights=weights)) * np.sqrt(weights)
    fitted = np.linalg.lstsq(regressors.T, centred)[0] @ regressors
    # A ratio that is the same on every row is collinear with the intercept.
    return float(fitted @ fitted / (centred @ centred)) if np.ptp(ratio) > 1e-12 else 1.0


def exclusion_strength(uncorrelated: Fit, design: Design, stated: Design) -> Exclusion:
    """From the fit at rho = 0, whose selection equation is a plain probit, and its design.

    The `stated` design still has any levels that predict selection perfectly.
    """
    encoding = design.equations["selection"].encoding
    excluded = excluded_from(stated, "outcome", "selection")
    columns = tuple(name for name in excluded if name in encoding.columns)
    try:
        statistic, _, p = uncorrelated.wald_test([f"selection[{name}]" for name in columns])
    except OptionError:
        statistic = p = np.nan
    slopes = uncorrelated.params[[f"selection[{name}]" for name in encoding.columns]].to_numpy()
    index = encoding.matrix(design.frame) @ slopes
    if (offset := design.equations["selection"].offset) is not None:
        index += offset
    sides = encoding.limit_sides(design.frame)
    index = np.where(sides == 0, index, np.copysign(np.inf, sides))
    return Exclusion(columns, statistic, p, _mills_r_squared(design, index))
