"""The maximum-likelihood estimator of a system."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsel.latent.layout import Layout, SystemData
from jaxsel.latent.likelihood import log_likelihood
from jaxsel.latent.parameters import position_limits
from jaxsel.mle.derivatives import derivatives
from jaxsel.mle.optimize import Box, Objective, Optimum, newton
from jaxsel.mle.status import Status
from jaxsel.numerics import linalg
from jaxsel.numerics.blocks import sum_over_blocks

# A latent index this uncertain, in squared standard deviations summed over rows per
# coefficient, means that the data separate and the likelihood has no maximum.
_FLAT = 1e4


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
    return Box(*(jnp.asarray(limit, like.dtype) for limit in position_limits(layout)))


def hold(box: Box, slots: Sequence[int], values: Array | float) -> Box:
    """Fix some entries of the position."""
    places = jnp.asarray(slots, int)
    return Box(box.lower.at[places].set(values), box.upper.at[places].set(values))


def likelihood_objective(data: SystemData) -> Objective:
    def in_blocks(function: Callable) -> Callable:
        return lambda position: sum_over_blocks(partial(function, position), data)

    return Objective(in_blocks(log_likelihood), in_blocks(derivatives))


def _is_flat(covariance: Array, data: SystemData | None) -> Array:
    flat = ~jnp.isfinite(jnp.sum(covariance))
    if data is None:
        return flat
    for j, part in enumerate(data.layout.coefficient_slices):
        if data.layout.equations[j].rule.discrete:
            products = linalg.gram(data.designs[j], data.weight * data.observed[j])
            flat |= jnp.sum(covariance[part, part] * products) > _FLAT * len(products)
    return flat


def assess(optimum: Optimum, data: SystemData | None, box: Box) -> Maximum:
    """Add the covariance and a status to the end of a maximisation, of a system or not."""
    free = optimum.free
    covariance = jnp.where(jnp.outer(free, free), linalg.inverse(optimum.information), 0)
    flat = _is_flat(covariance, data)
    status = jnp.where(jnp.any(~free & (box.lower < box.upper)), Status.BOUNDARY, Status.CONVERGED)
    status = jnp.where(flat, Status.SINGULAR, status)
    status = jnp.where(optimum.converged, status, Status.NOT_CONVERGED)
    status = jnp.where(jnp.isfinite(optimum.value + optimum.position.sum()), status, Status.FAILED)
    covariance = jnp.where(flat, jnp.nan, covariance)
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
    box = full_box(data.layout, start) if box is None else box
    optimum = newton(likelihood_objective(data), start, box, tolerance, max_iterations)
    return assess(optimum, data, box)
