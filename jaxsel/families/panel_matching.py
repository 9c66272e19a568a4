"""Quadratics under which each group's effects have about their true mean and covariance.

A group that is always or never selected has skewed effects, whose mode and curvature say little of
where they lie. So the likelihood's gradient is regressed on the effects, over nodes that are
weighted by the group's posterior. By Stein's identity that matches the first two moments.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsel.families.panel_effects import Quadratics, conditional_of
from jaxsel.families.panel_prior import PanelPrior, split_point
from jaxsel.latent.indices import linear_indices
from jaxsel.latent.likelihood import row_log_likelihood
from jaxsel.latent.panel import PanelData
from jaxsel.runtime.programs import compiled

# A Fibonacci lattice, so that each effect takes 21 values, stretched to a wide logistic law.
_LATTICE = (np.arange(-10, 11)[:, None] * np.array([1, 13]) / 21 + 0.5) % 1
_LOGISTIC_SCALE = 0.85
_NODES = _LOGISTIC_SCALE * np.log(_LATTICE / (1 - _LATTICE))
_LOG_HEIGHTS = np.log(_LATTICE * (1 - _LATTICE) / _LOGISTIC_SCALE).sum(axis=1, keepdims=True)
_ROUNDS, _TYPICAL = 5, 4
#: Every node has this much weight, so that no regression is singular.
_LEAST_WEIGHT = 1e-5


class Matched(NamedTuple):
    """What is found at one point.

    Attributes:
        typical: a few standardised effects for each group, spread as its posterior is.
        log_posterior: of the point, roughly and up to a constant, with the effects integrated out.
    """

    quadratics: Quadratics
    typical: Array
    log_posterior: Array


class _Round(NamedTuple):
    """Each group's quadratic, and what it was fitted to, by node."""

    pull: Array
    curvature: Array
    effects: Array
    log_weights: Array
    row_slopes: Array
    regression: Array


def _regression(effects: Array, weights: Array) -> tuple[Array, Array]:
    """Each group's mean effects, and by node what a value counts for in its slopes on them."""
    mean = jnp.sum(weights[:, None] * effects, axis=0)
    first, second = jnp.moveaxis(effects - mean, 1, 0)
    aa, ab, bb = jnp.sum(weights * jnp.stack([first**2, first * second, second**2]), axis=1)
    shares = jnp.stack([bb * first - ab * second, aa * second - ab * first], axis=1)
    return mean, weights[:, None] * shares / (aa * bb - ab**2)


def _semidefinite(matrices: Array) -> Array:
    """Close to these 2 x 2 ones, so that every law of the effects leaves a proper conditional."""
    first, second = jnp.maximum(matrices[0, 0], 0), jnp.maximum(matrices[1, 1], 0)
    most = jnp.sqrt(first * second)
    between = jnp.clip((matrices[0, 1] + matrices[1, 0]) / 2, -most, most)
    return jnp.array([[first, between], [between, second]])


def _resampled(effects: Array, log_weights: Array) -> Array:
    """Evenly by weight, from a start that differs between groups, so that their errors cancel."""
    starts = jnp.arange(effects.shape[-1], dtype=effects.dtype) * (math.sqrt(5) - 1) / 2 % 1
    levels = (jnp.arange(_TYPICAL, dtype=effects.dtype)[:, None] + starts) / _TYPICAL
    edges = jnp.cumsum(jax.nn.softmax(log_weights, axis=0), axis=0)[:-1]
    return jnp.take_along_axis(effects, jnp.sum(levels[:, None] > edges, axis=1)[:, None], axis=0)


@compiled
def matched_at(point: Array, data: PanelData, prior: PanelPrior) -> Matched:
    rows, count = data.rows, data.rows.layout.coefficient_count
    pooled, law = split_point(point, rows.layout)
    indices, rest = jnp.stack(linear_indices(pooled[:count], rows)), pooled[count:]
    nodes, log_heights = _NODES.astype(point.dtype), _LOG_HEIGHTS.astype(point.dtype)

    def at_node(effects: Array) -> tuple[Array, Array]:
        """By group, the log-likelihood and its gradient; by row, all of its slopes."""

        def shifted(step: Array) -> Array:
            moved = indices + effects[:, data.groups] + step[:2, None]
            return row_log_likelihood(list(moved), rest + step[2:], rows)

        basis = jnp.eye(2 + len(rest), dtype=point.dtype)
        along = jax.vmap(lambda step: jax.jvp(shifted, [0 * basis[0]], [step]), out_axes=(None, 0))
        values, slopes = along(basis)
        return data.by_group(jnp.concatenate([values[None], slopes[:2]])), slopes

    def refit(number: Array, pull: Array, curvature: Array) -> _Round:
        conditional = conditional_of(law.precision(), curvature, pull)
        effects = jax.vmap(conditional.effects)(nodes)
        sums, row_slopes = lax.map(at_node, effects)
        heights = sums[:, 0] + jax.vmap(law.log_kernels)(effects) + conditional.log_jacobians()
        # The first nodes are as wide as the effects' own law, and one might take all the weight.
        heights = jnp.where(number == 0, -jnp.sum(nodes**2, axis=1, keepdims=True) / 2, heights)
        log_weights = heights - log_heights
        weights = jax.nn.softmax(log_weights, axis=0) + _LEAST_WEIGHT
        weights /= jnp.sum(weights, axis=0)
        (mean, regression), gradients = _regression(effects, weights), sums[:, 1:]
        curvature = _semidefinite(-jnp.sum(regression[:, None] * gradients[:, :, None], axis=0))
        pull = jnp.sum(weights[:, None] * gradients, axis=0) + jnp.sum(curvature * mean, axis=1)
        return _Round(pull, curvature, effects, log_weights, row_slopes, regression)

    flat = jnp.zeros((2, 2, len(data.weight)), point.dtype)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(refit, 0, flat[0], flat))
    last = lax.fori_loop(0, _ROUNDS, lambda number, old: refit(number, *old[:2]), blank)

    # How the mean of the effects follows a parameter is their covariance with its score.
    by_row = jnp.sum(last.row_slopes[:, :, None] * last.regression[:, None, :, data.groups], axis=0)
    of_coefficients = [design[:, None] * by_row[j] for j, design in enumerate(rows.designs)]
    slopes = data.by_group(jnp.concatenate([*of_coefficients, by_row[2:]]))
    conditional = conditional_of(law.precision(), last.curvature, last.pull)
    return Matched(
        Quadratics(pooled, last.pull, slopes, last.curvature),
        jax.vmap(conditional.standardised)(_resampled(last.effects, last.log_weights)),
        jnp.sum(jax.nn.logsumexp(last.log_weights, axis=0)) + prior.log_kernel(point, rows.layout),
    )
