"""The likelihood-ratio test of two fits."""

import math

import pandas as pd
from scipy.special import chdtrc

from jaxsel.exceptions import IdentificationWarning, OptionError, listing, warn
from jaxsel.results.fit import Fit
from jaxsel.results.intervals import ONE_SIDED
from jaxsel.results.likelihoods import check_comparable

#: A climb to the edge of a range, such as an infinite nu, ends at most this far below it.
_SHORTFALL = 1e-2


def check_maximum(name: str, fit: Fit) -> None:
    """Refuse a result whose log-likelihood is not a maximum."""
    if not isinstance(fit, Fit) or math.isnan(fit.loglik):
        raise OptionError(
            f"The {name} result is not a maximum-likelihood fit. For posteriors, use js.compare."
        )
    if not fit.converged:
        raise OptionError(f"The {name} fit did not converge, so its likelihood is not a maximum.")


def _check_usable(name: str, fit: Fit) -> None:
    check_maximum(name, fit)
    if fit.cov_type not in ("hessian", "opg"):
        raise OptionError(
            f"The {name} fit has standard errors ({fit.cov_type}) that allow for a wrong "
            "likelihood, and this test does not. Use wald_test(), or fit with the default "
            "standard errors."
        )


def _on_edge(smaller: Fit, larger: Fit) -> list[str]:
    """The larger model's own parameters whose null value is an end of their range.

    Where it splits one of the smaller's, as Roy does the sigma of Treatment, the null is that the
    parts are equal, which is no edge.
    """
    split = {kind for label, kind in smaller.kinds.items() if label not in larger.kinds}
    ends = {"nu": math.inf, "sigma": 0.0} | ONE_SIDED
    ends = {kind: end for kind, end in ends.items() if kind not in split}
    edges = {label: ends[kind] for label, kind in larger.kinds.items() if kind in ends}
    inside = {x for x in edges if x in smaller.kinds and smaller.fixed.get(x) != edges[x]}
    tested = set(edges) - inside - set(larger.fixed)
    return [label for label in larger.kinds if label in tested]


def _upper_tail(df: int, statistic: float) -> float:
    if df == 0:
        return float(statistic < 1e-8)
    return float(chdtrc(df, statistic))


def lr_test(first: Fit, second: Fit) -> pd.Series:
    """The likelihood-ratio test of the smaller of two models against the larger.

    The fits may come in either order. The smaller must be a special case of the larger. If it lacks
    nu, a variance or the theta of a one-sided copula, the p-value is from an equal mixture of
    chi-squared distributions with df and df - 1 degrees of freedom.

    Returns:
        A Series with `statistic`, `df` and `p_value`.
    """
    _check_usable("first", first)
    _check_usable("second", second)
    check_comparable({"the first fit": first, "the second fit": second})
    smaller, larger = sorted([first, second], key=lambda fit: fit.parameter_count)
    df = larger.parameter_count - smaller.parameter_count
    statistic = 2 * (larger.loglik - smaller.loglik)
    if df == 0 or statistic < -_SHORTFALL:
        raise OptionError(
            "Neither model is a special case of the other: they have the same number of "
            "parameters, or the larger fits worse, perhaps because it stopped at a local maximum. "
            "Use js.compare for AIC and BIC."
        )
    estimated = [x for x in smaller.std_errors.dropna().index if smaller.kinds[x] != "derived"]
    strangers = [label for label in estimated if label not in larger.kinds]
    if strangers:
        message = f"The smaller model has {listing(strangers)}, which the larger lacks. The test "
        warn(IdentificationWarning(message + "holds only if it is still a special case."))
    edges, statistic = _on_edge(smaller, larger), max(statistic, 0.0)
    p_value = _upper_tail(df, statistic)
    if edges:
        p_value = (p_value + _upper_tail(df - 1, statistic)) / 2
    if len(edges) > 1:
        message = f"The null puts {listing(edges)} at the edge of their ranges, so the p-value is "
        warn(IdentificationWarning(message + "too large: the test is conservative."))
    return pd.Series({"statistic": statistic, "df": df, "p_value": p_value})
