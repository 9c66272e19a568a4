"""The maximum-likelihood estimator of a system."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jax import Array

from jaxsel.latent.parameters import position_limits
from jaxsel.latent.responses import Interval
from jaxsel.latent.system import Layout, SystemData
from jaxsel.mle.optimize import Box, Objective, Optimum, newton
from jaxsel.mle.status import Status
from jaxsel.mle.system import system_likelihood
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import namespace

# A latent index this uncertain, in squared standard deviations summed over rows per
# coefficient, means that the data separate and the likelihood has no maximum.
FLAT = 1e4
# So does this variance of a log sigma, where the regressors put every row inside its own band.
_FLAT_LOG_SIGMA = 25.0


class Maximum(NamedTuple):
    """A maximum of the likelihood.

    Attributes:
        position, loglik: the point, and the log-likelihood there.
        covariance: the inverse information of the position; zero for entries not `free`.
        free: entries that were estimated and lie inside their range.
        status: a `Status` code.
        iterations: Newton iterations.
    """

    position: Array
    loglik: Array
    covariance: Array
    free: Array
    status: Array
    iterations: Array


def full_box(layout: Layout, like: Array) -> Box:
    """The whole range of every parameter, in the precision of `like`."""
    return Box(*(namespace(like).asarray(limit, like.dtype) for limit in position_limits(layout)))


def likelihood_objective(data: SystemData) -> Objective:
    likelihood = system_likelihood(data)
    return Objective(likelihood.value, likelihood.derivatives)


def is_flat(covariance: Array, data: SystemData) -> Array:
    """Whether a discrete equation's index, or a sigma, is too uncertain for a maximum to exist."""
    xp = namespace(covariance)
    flat = xp.array(False)
    for j, part in enumerate(data.layout.coefficient_slices):
        if data.layout.equations[j].rule.discrete:
            products = linalg.gram(data.designs[j], data.weight * data.observed[j])
            flat |= xp.sum(covariance[part, part] * products) > FLAT * len(products)
        elif isinstance(data.layout.equations[j].rule, Interval):
            slot = data.layout.scale_slots[j]
            flat |= covariance[slot, slot] > _FLAT_LOG_SIGMA
    return flat


def assess(optimum: Optimum, box: Box, flat: Callable[[Array], Array | bool]) -> Maximum:
    """Add the covariance and a status to the end of a climb. `flat` judges the covariance."""
    xp, free = namespace(optimum), optimum.free
    covariance = xp.where(xp.outer(free, free), linalg.inverse(optimum.information), 0)
    singular = ~xp.isfinite(xp.sum(covariance)) | flat(covariance)
    status = xp.where(xp.any(~free & (box.lower < box.upper)), Status.BOUNDARY, Status.CONVERGED)
    status = xp.where(singular, Status.SINGULAR, status)
    status = xp.where(optimum.converged, status, Status.NOT_CONVERGED)
    status = xp.where(xp.isfinite(optimum.value + optimum.position.sum()), status, Status.FAILED)
    covariance = xp.where(singular, xp.nan, covariance)
    return Maximum(optimum.position, optimum.value, covariance, free, status, optimum.iterations)


def maximize(
    data: SystemData,
    start: Array,
    box: Box | None = None,
    tolerance: float | Array = 1e-6,
    max_iterations: int | Array = 100,
) -> Maximum:
    """Climb from a starting position to the nearest maximum of the likelihood.

    Args:
        data: the data set. Its layout must have a likelihood (`Layout.has_likelihood`).
        start: a position, such as `start_position(data)`.
        box: limits, from `full_box` and `hold`; by default every parameter is estimated.
        tolerance: the squared distance to the maximum, in standard errors, at which to stop.
        max_iterations: the most Newton iterations.
    """
    start = namespace(data, start).asarray(start)
    box = full_box(data.layout, start) if box is None else box
    optimum = newton(likelihood_objective(data), start, box, tolerance, max_iterations)
    return assess(optimum, box, partial(is_flat, data=data))
