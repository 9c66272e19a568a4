"""Maximum simulated likelihood: more paths a row, until the estimates settle."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsel.estimators.maxima import Climber, tolerance
from jaxsel.exceptions import ConvergenceWarning
from jaxsel.mle.optimize import Box, Optimum, newton, unclimbed
from jaxsel.mle.search import highest
from jaxsel.mle.status import Status
from jaxsel.numerics import ghk
from jaxsel.numerics.arrays import item, stacked
from jaxsel.problem import Data, Report
from jaxsel.results.cautions import Caution

_GROWTH, _ROUNDING = 4, 1e-10
#: The most paths on which to climb, and the same while there is no maximum inside the limits.
_MOST_CLIMBED, _MOST_IN_VAIN = 4096, 256
#: Estimates have settled if more paths move none, and no standard error, by this share of one.
_SETTLED = 0.05
#: The simulation error of a log-likelihood of up to 1,000 rows: the aim, and cause for a warning.
_LOGLIK_AIM, _LOGLIK_LIMIT = 0.01, 0.1


class Accuracy(NamedTuple):
    """How far a fit depends on its simulation.

    Attributes:
        paths: the number a row behind the estimates.
        shift: the most that an estimate or its standard error differs from that on fewer paths, in
            standard errors.
        loglik_error: the standard deviation of the log-likelihood over simulations.
        rows: their number.
    """

    paths: int
    shift: float
    loglik_error: float
    rows: int

    def describe(self, loglik_scale: float) -> str:
        fewer = f"no estimate moves by over {self.shift:.2g} standard errors"
        return (
            f"The likelihood is simulated (GHK, {self.paths:,} paths a row). With a quarter as "
            f"many, {'there is no maximum' if math.isnan(self.shift) else fewer}. The "
            f"log-likelihood's simulation error is about {loglik_scale * self.loglik_error:.1g}."
        )

    def cautions(self) -> list[Caution]:
        if self.shift <= _SETTLED and self.loglik_error <= _LOGLIK_LIMIT * _allowance(self.rows):
            return []
        message = f"The simulated likelihood has not settled at {self.paths:,} paths a row, so "
        message += "the estimates and standard errors are rough. The errors' covariance is "
        message += "probably close to singular. Use sample(), which has no simulation error, or "
        message += "hold some of the covariance with fixed=."
        return [Caution("simulation", ConvergenceWarning, message)]


def _allowance(rows: int) -> float:
    """A log-likelihood's errors grow with the root of its rows, those of sampling included."""
    return math.sqrt(max(rows / 1000, 1))


def with_paths(data: Data, count: int, series: int = 0) -> Data:
    return data._replace(paths=ghk.paths_for(data.weight, count, series))  # type: ignore[attr-defined]


def _climbed_again(climber: Climber, ends: Optimum, start: Array, box: Box) -> Optimum:
    """From the start, and from each maximum that it did not lead to.

    Near a singular covariance few paths make false maxima, which would hold a climb begun there.
    """
    others = climber.distinct(ends, box, by_height=False)[int(ends.converged[0]) :]
    settings = box, tolerance(start), climber.max_iterations
    origins = [start, *(end.position for end in others)]
    found = [newton(climber.objective, origin, *settings) for origin in origins]
    return climber.on_plane(stacked(found + [unclimbed(start)] * (len(ends.value) - len(found))))


def _estimates(climber: Climber, ends: Optimum, box: Box, report: Report) -> np.ndarray:
    """The values at the highest end, above their standard errors: NaN if there are none."""
    best = highest(ends)
    natural, jacobian = climber.family.at_maximum(best.position, climber.data, box)
    jacobian = report.jacobian(natural) @ jacobian
    variances = np.diagonal(jacobian @ climber.assess(best, box).covariance @ jacobian.T)
    return np.stack(
        [report.values(natural), np.where(best.converged, abs(variances), np.nan) ** 0.5]
    )


def _shift(before: np.ndarray, after: np.ndarray) -> float:
    """The largest change in those, in standard errors."""
    values, errors = after
    estimated = ~(errors <= _ROUNDING * abs(values))
    return float(np.max(abs(after - before)[:, estimated] / errors[estimated], initial=0))


def _loglik_error(climber: Climber, position: Array, count: int) -> float:
    """From the gaps between two independent simulations of each row."""
    family, data = climber.family, climber.data
    first, second = (
        family.unit_log_likelihoods(position, with_paths(data, count, series)) for series in (0, 1)
    )
    return float(np.linalg.norm((first - second) * data.weight)) / math.sqrt(2)


def _with_heights(climber: Climber, ends: Optimum) -> Optimum:
    value = climber.objective.value
    pairs = zip(ends.position, ends.value, strict=True)
    return ends._replace(value=np.array([value(x) if np.isfinite(y) else y for x, y in pairs]))  # type: ignore[arg-type]


def refined(
    climber: Climber, ends: Optimum, plans: Sequence[tuple[Array, Box]], report: Report
) -> tuple[Optimum, Accuracy]:
    """Repeat searches made on few paths. Each has a start and a box, and the model's is first."""

    def on(count: int) -> Climber:
        return replace(climber, data=with_paths(climber.data, count))

    searches, box = [item(ends, k) for k in range(len(plans))], plans[0][1]
    found = _estimates(climber, searches[0], box, report)
    paths, shift, most = ghk.FEW_PATHS, math.inf, _MOST_CLIMBED
    while not shift <= _SETTLED and paths < most:
        paths, before = _GROWTH * paths, found
        searches = [_climbed_again(on(paths), searches[k], *plan) for k, plan in enumerate(plans)]
        found = _estimates(climber, searches[0], box, report)
        shift = _shift(before, found)
        inside = climber.assess(highest(searches[0]), box).status == Status.CONVERGED
        most = _MOST_CLIMBED if inside else _MOST_IN_VAIN

    # The log-likelihood needs more paths than the estimates do, but no derivatives.
    position, rows, count = highest(searches[0]).position, len(climber.data.weight), paths
    error = _loglik_error(climber, position, count)
    while error > _LOGLIK_AIM * _allowance(rows) and count < ghk.MOST_PATHS:
        count *= _GROWTH
        error = _loglik_error(climber, position, count)
    ends = stacked([_with_heights(on(count), own) for own in searches])
    return ends, Accuracy(paths, shift, error, rows)
