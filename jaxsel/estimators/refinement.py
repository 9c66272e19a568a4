"""Maxima of a likelihood that is not exact: its precision is raised until the estimates settle."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsel.estimators.maxima import Climber, filled, tolerance
from jaxsel.exceptions import ConvergenceWarning
from jaxsel.families.approximation import Approximation
from jaxsel.mle.maximize import Maximum
from jaxsel.mle.optimize import Box, Optimum, newton
from jaxsel.mle.search import highest
from jaxsel.mle.status import Status
from jaxsel.numerics.arrays import item, namespace, on_host, stacked
from jaxsel.problem import Data, Problem, Report
from jaxsel.results.cautions import Caution

_ROUNDING = 1e-10


class Accuracy(NamedTuple):
    """How far a fit depends on the precision of its likelihood.

    Attributes:
        level: the one behind the estimates.
        shift: the most that an estimate or its standard error differs from that at the level
            below, in standard errors.
    """

    approximation: Approximation
    level: int
    shift: float
    loglik_error: float

    def describe(self, loglik_scale: float) -> str:
        fewer = f"no estimate moves by over {self.shift:.2g} standard errors"
        fewer = "there is no maximum" if math.isnan(self.shift) else fewer
        return self.approximation.describe(self.level, fewer, loglik_scale * self.loglik_error)

    def cautions(self) -> list[Caution]:
        own = self.approximation
        if self.shift <= own.settled and self.loglik_error <= own.loglik_limit * own.allowance:
            return []
        return [Caution(own.name, ConvergenceWarning, own.unsettled(self.level))]


class Refined(NamedTuple):
    """The ends of the searches, and the problem at their precision."""

    ends: Optimum
    problem: Problem
    accuracy: Accuracy | None = None


def _adjustable(problem: Problem) -> Approximation | None:
    """None if the likelihood is exact, or traced."""
    assert problem.family is not None
    return problem.family.approximation(problem.data) if on_host(problem.data) else None


def for_search(problem: Problem[Data]) -> Problem[Data]:
    """At the lowest precision."""
    approximation = _adjustable(problem)
    return problem if approximation is None else replace(problem, data=approximation.at(0))


def _climbed_again(
    climber: Climber, ends: Optimum, start: Array, box: Box, from_start: bool
) -> Optimum:
    """From the start or the maximum that it led to, and from each other maximum."""
    others = climber.distinct(ends, box, by_height=False)[int(ends.converged[0]) :]
    first = start if from_start or not ends.converged[0] else ends.position[0]
    objective, settings = climber.objective, (box, tolerance(start), climber.max_iterations)
    origins = [first, *(end.position for end in others)]
    found = [newton(objective, origin, *settings) for origin in origins]
    return climber.on_plane(filled(found, len(ends.value)))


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


def _with_heights(climber: Climber, ends: Optimum) -> Optimum:
    value = climber.objective.value
    pairs = zip(ends.position, ends.value, strict=True)
    return ends._replace(value=np.array([value(x) if np.isfinite(y) else y for x, y in pairs]))  # type: ignore[arg-type]


def refined(
    problem: Problem, climber: Climber, ends: Optimum, plans: Sequence[tuple[Array, Box]]
) -> Refined:
    """Repeat searches made on `for_search`. Each has a start and a box. The model's is first."""
    own = _adjustable(problem)
    if own is None:
        return Refined(ends, problem)

    searches, box = [item(ends, k) for k in range(len(plans))], plans[0][1]
    found = _estimates(climber, searches[0], box, problem.report)
    level, shift, most = 0, math.inf, own.most_climbed
    while not shift <= own.settled and level < most:
        level, before = level + 1, found
        climber = replace(climber, data=own.at(level))
        searches = [
            _climbed_again(climber, search, *plan, from_start=own.misleads)
            for search, plan in zip(searches, plans, strict=True)
        ]
        found = _estimates(climber, searches[0], box, problem.report)
        shift = _shift(before, found)
        inside = climber.assess(highest(searches[0]), box).status == Status.CONVERGED
        most = own.most_climbed if inside else own.most_in_vain

    # The log-likelihood may need more precision than the estimates do, but no derivatives.
    terms, finest = (
        partial(climber.family.unit_log_likelihoods, highest(searches[0]).position),
        level,
    )
    error = own.loglik_error(terms, finest)
    while error > own.loglik_aim * own.allowance and finest < own.most:
        finest += 1
        error = own.loglik_error(terms, finest)
    ends = stacked([_with_heights(replace(climber, data=own.at(finest)), x) for x in searches])
    return Refined(ends, replace(problem, data=climber.data), Accuracy(own, level, shift, error))


def checked(maximum: Maximum, climber: Climber) -> Maximum:
    """A traced maximum has not converged if the precision that it was found at is too low."""
    own = None if on_host(climber.data) else climber.family.approximation(climber.data)
    if own is None:
        return maximum
    enough = own.usual_is_enough(partial(climber.family.unit_log_likelihoods, maximum.position))
    least = namespace(maximum).where(enough, Status.CONVERGED, Status.NOT_CONVERGED)
    return maximum._replace(status=maximum.status.clip(min=least))
