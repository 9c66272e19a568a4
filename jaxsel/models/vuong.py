"""Vuong's (1989) test of two models, neither of which is a special case of the other."""

import math

import numpy as np
import pandas as pd

from jaxsel.estimators.evidence import engine_values
from jaxsel.exceptions import EstimationError, IdentificationWarning, OptionError, warn
from jaxsel.models.base import Model
from jaxsel.models.system.base import StatedSystem
from jaxsel.results.fit import Fit
from jaxsel.results.intervals import two_sided_p
from jaxsel.results.likelihoods import check_comparable, sharing_units
from jaxsel.results.nested import check_maximum
from jaxsel.runtime.entry import double_precision

#: Rows' log-likelihoods that differ by less than this are the same, to the optimiser's tolerance.
_SAME = 1e-6
#: The precision of a likelihood that is not exact: 1,024 paths a row, if it is simulated.
_LEVEL = 3


def _check_usable(name: str, fit: Fit) -> None:
    check_maximum(name, fit)
    if "cluster" in fit.cov_type:
        raise OptionError(f"The {name} fit has clusters, and this test needs independent rows.")


def _unit_log_likelihoods(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Each independent unit's term at the estimates, in the user's units, and its weight."""
    model = fit.model
    assert isinstance(model, Model) and model.posed.family is not None
    problem, family = model.posed, model.posed.family
    approximation = family.approximation(problem.data)
    data = problem.data if approximation is None else approximation.at(_LEVEL)
    with double_precision(), np.errstate(all="ignore"):
        point = family.point_at(engine_values(fit, problem.report)[0, 0], problem.data)
        point = point.clip(*map(np.asarray, family.limits(problem.data)))
        terms = np.array(family.unit_log_likelihoods(point, data))[: problem.unit_count]
    weights = np.asarray(problem.weight)[: problem.unit_count]
    if isinstance(model, StatedSystem):
        # A row that is predicted perfectly in every equation has no weight, and a term of zero.
        units, design = model.unit_of_row(), model.design
        terms = np.where(weights > 0, terms, 0.0) + np.bincount(units, design.log_jacobian)
        weights = np.bincount(units, design.weights) / np.bincount(units)
    # Two simulations of a likelihood differ by an error that grows with the root of the rows.
    room = 0.01 * (1 if approximation is None else np.linalg.norm(weights))
    if not abs(terms @ weights - fit.loglik) < room:
        raise EstimationError("The rows' log-likelihoods cannot be recomputed from the estimates.")
    return terms, weights


def _is_nested(first: Fit, second: Fit) -> bool:
    """As far as labels tell: those of two copulas are alike, though neither is in the other."""
    smaller, larger = sorted([first, second], key=lambda fit: fit.parameter_count)
    laws = [getattr(fit.model, "error_model", None) for fit in (first, second)]
    families = {(x.copula.family, x.copula.rotation) for x in laws if x and x.copula}
    fewer = smaller.parameter_count < larger.parameter_count
    return fewer and len(families) < 2 and set(smaller.kinds) - {"lambda"} <= set(larger.kinds)


def vuong(first: Fit, second: Fit) -> pd.Series:
    """Vuong's test that two models of the same rows are equally close to the truth.

    Returns:
        A Series. Its `statistic` is standard normal if they are, and positive values favour the
        first. `p_value` is two-sided. `aic_statistic` and `bic_statistic` penalise each model for
        its number of parameters.
    """
    _check_usable("first", first)
    _check_usable("second", second)
    fits = {"the first fit": first, "the second fit": second}
    check_comparable(fits)
    if len(sharing_units(fits)) < 2:
        raise OptionError("The two likelihoods do not split into the same rows, or groups of rows.")
    (own, weights), (other, _) = _unit_log_likelihoods(first), _unit_log_likelihoods(second)
    gaps, count = own - other, weights.sum()
    total = gaps @ weights
    spread = math.sqrt((gaps - total / count) ** 2 @ weights)
    if spread < _SAME * math.sqrt(count):
        raise OptionError(
            "The two fits give every row the same likelihood, as when both estimate independent "
            "errors, so there is nothing to test."
        )
    if _is_nested(first, second):
        message = "One model looks like a special case of the other. Vuong's statistic is then "
        warn(IdentificationWarning(message + "not normal: use js.lr_test."))
    extra = first.parameter_count - second.parameter_count
    return pd.Series(
        {
            "statistic": total / spread,
            "p_value": float(two_sided_p(total / spread)),
            "aic_statistic": (total - extra) / spread,
            "bic_statistic": (total - extra * math.log(count) / 2) / spread,
        }
    )
