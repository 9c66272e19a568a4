"""A panel's posterior as a density of the parameters and of *standardised* effects.

Given the effects themselves, their variances and the coefficients of what is constant in a group
can hardly move. So each group's effects are written as a centre plus a root times two standardised
numbers, where the centre and the root follow the parameters as the effects' conditional mean and
spread roughly do. That is a change of variables, so the posterior is exact however rough they
are; the closer they are, the less the standardised effects hold the parameters back.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsel.families.panel_prior import PanelPrior, split_point
from jaxsel.latent.indices import linear_indices
from jaxsel.latent.likelihood import row_log_likelihood
from jaxsel.latent.panel import PanelData
from jaxsel.numerics import linalg
from jaxsel.numerics.elementary import log, stored


class Conditional(NamedTuple):
    """A normal law for each group's effects: its mean, and the lower factor of its precision."""

    centre: Array
    factor: list[list[Array]]

    def effects(self, standard: Array) -> Array:
        return self.centre + jnp.stack(linalg.many_solves(self.factor, standard, transpose=True))

    def standardised(self, effects: Array) -> Array:
        (first,), (link, second) = self.factor
        gaps = effects - self.centre
        return jnp.stack([first * gaps[0] + link * gaps[1], second * gaps[1]])

    def log_jacobians(self) -> Array:
        """Of `effects`, by group."""
        return -log(self.factor[0][0] * self.factor[1][1])


def conditional_of(precision: Array, curvature: Array, pull: Array) -> Conditional:
    """From the precision of the effects' own law, and the quadratic of each group."""
    factor = linalg.many_choleskys(precision[..., None] + curvature)
    white = jnp.stack(linalg.many_solves(factor, pull))
    return Conditional(jnp.stack(linalg.many_solves(factor, white, transpose=True)), factor)


class Quadratics(NamedTuple):
    """Each group's log-likelihood, as a quadratic in its effects. Groups are along the last axis.

    Its gradient is about `pull + (pooled - anchor) @ slopes - curvature @ effects`, where `pooled`
    is the pooled system's point.
    """

    anchor: Array
    pull: Array
    slopes: Array
    curvature: Array

    def conditional(self, point: Array, data: PanelData) -> Conditional:
        pooled, law = split_point(point, data.rows.layout)
        pull = self.pull + jnp.tensordot(pooled - self.anchor, self.slopes, 1)
        return conditional_of(law.precision(), self.curvature, pull)


def _row_terms(pooled: Array, effects: Array, data: PanelData) -> Array:
    """Each row's log-likelihood, given the effects."""
    count = data.rows.layout.coefficient_count
    indices = linear_indices(pooled[:count], data.rows)
    shifted = [index + own[data.groups] for index, own in zip(indices, effects, strict=True)]
    return row_log_likelihood(shifted, pooled[count:], data.rows)


def group_log_densities(point: Array, effects: Array, data: PanelData) -> Array:
    """Of each group's effects and responses, up to a constant."""
    pooled, law = split_point(point, data.rows.layout)
    return data.by_group(stored(_row_terms(pooled, effects, data))) + law.log_kernels(effects)


def log_density(
    point: Array, standard: Array, quadratics: Quadratics, data: PanelData, prior: PanelPrior
) -> Array:
    """The log posterior of a point and standardised effects, up to a constant."""
    pooled, law = split_point(point, data.rows.layout)
    conditional = quadratics.conditional(point, data)
    effects = conditional.effects(standard)
    total = _row_terms(pooled, effects, data) @ data.rows.weight
    total += jnp.sum(law.log_kernels(effects) + conditional.log_jacobians())
    total += prior.log_kernel(point, data.rows.layout)
    return jnp.where(jnp.isnan(total), -jnp.inf, total)
