"""Where a panel's posterior has its mass, roughly: to start chains and to shape their moves.

This is the EM algorithm, with the standardised effects as the missing data. They hold little of the
information, so it takes few rounds, and its Hessian is that of the density that chains move on.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsel.families import panel_effects
from jaxsel.families.panel_matching import Matched, matched_at
from jaxsel.families.panel_prior import EffectLaw, PanelPrior, joined_point
from jaxsel.latent.panel import PanelData
from jaxsel.latent.parameters import ATANH_RHO_LIMIT
from jaxsel.mle.derivatives import Derivatives
from jaxsel.mle.optimize import Box, Objective, Optimum, hold, newton, unclimbed
from jaxsel.mle.twostep import rough_position
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import (
    choose,
    fori_loop,
    map_stack,
    namespace,
    replaced,
    stacked,
    while_loop,
)
from jaxsel.runtime.programs import compiled

#: The climbs begin with atanh rho held at these.
_STARTS = (0.0, -1.0, 1.0)
_MOST_ROUNDS, _MOST_ITERATIONS = 10, 30
#: A squared distance, in standard errors, that is too small to matter.
_CLOSE = 0.25
#: A mode with this many log units less mass than the best is left out, or chains would start in it.
_NEGLIGIBLE = 4.0
_DIRECTIONS = 4  # Of the Hessian at a time, which bounds the memory.


def _expected(point: Array, matched: Matched, data: PanelData, prior: PanelPrior) -> Array:
    def density(standard: Array) -> Array:
        return panel_effects.log_density(point, standard, matched.quadratics, data, prior)

    return jnp.mean(jax.vmap(density)(matched.typical))


@compiled
def _derivatives(point: Array, matched: Matched, data: PanelData, prior: PanelPrior) -> Derivatives:
    slope = jax.value_and_grad(partial(_expected, matched=matched, data=data, prior=prior))
    size = len(point)
    directions = jnp.eye(size + -size % _DIRECTIONS, size, dtype=point.dtype)
    (values, gradients), (_, hessian) = lax.map(
        lambda direction: jax.jvp(slope, [point], [direction]), directions, batch_size=_DIRECTIONS
    )
    return Derivatives(values[0], gradients[0], hessian[:size])


def rough_point(data: PanelData) -> Array:
    """From least squares, with half of each equation's variance between groups."""
    layout, xp = data.rows.layout, namespace(data)
    pooled, half = rough_position(data.rows), float(np.log(0.5) / 2)
    log_sigmas = xp.zeros(2, pooled.dtype)
    for j, slot in layout.scale_slots.items():
        pooled = replaced(pooled, slot, pooled[slot] + half)
        log_sigmas = replaced(log_sigmas, j, pooled[slot])
    return joined_point(pooled, EffectLaw(log_sigmas, 0 * pooled[-1]), layout)


def _climb(start: Array, box: Box, rounds: Array, data: PanelData, prior: PanelPrior) -> Optimum:
    """Its value is the marginal log posterior where the last round began."""
    xp = namespace(start)

    def one_round(state: tuple[Array, Optimum]) -> tuple[Array, Optimum]:
        left, here = state[0], xp.clip(state[1].position, *box)
        matched = matched_at(here, data, prior)
        given = matched, data, prior
        objective = Objective(lambda at: _expected(at, *given), lambda at: _derivatives(at, *given))
        end = newton(objective, here, box, _CLOSE, _MOST_ITERATIONS)
        step = end.position - here
        far = step @ end.information @ step > _CLOSE
        return (left - 1) * far, end._replace(value=matched.log_posterior)

    return while_loop(lambda state: state[0] > 0, one_round, (rounds, unclimbed(start)))[1]


def modes(start: Array, data: PanelData, prior: PanelPrior) -> Optimum:
    """The ends of climbs from several values of rho, stacked. Each goes on from the last."""
    xp, size = namespace(start), len(start)
    upper = replaced(xp.full_like(start, xp.inf), slice(-2, None), ATANH_RHO_LIMIT)
    free = Box(-upper, upper)

    def stage(number: Array, state: tuple[Array, Optimum]) -> tuple[Array, Optimum]:
        (here, ends), place, held = state, number // 2, number % 2 == 0
        box = choose(held, hold(free, [size - 1], xp.asarray(_STARTS, start.dtype)[place]), free)
        end = _climb(here, box, xp.where(held, 1, _MOST_ROUNDS), data, prior)
        ends = jax.tree.map(lambda stack, own: replaced(stack, place, own), ends, end)
        return xp.where(xp.isfinite(end.position.sum()), end.position, start), ends

    blank = stacked([unclimbed(start)] * len(_STARTS))
    ends = fori_loop(2 * len(_STARTS), stage, (start, blank))[1]
    factors = map_stack(linalg.cholesky, ends.information)
    masses = ends.value - map_stack(linalg.half_log_determinant, factors)
    masses = xp.where(ends.converged & xp.isfinite(masses), masses, -xp.inf)
    return ends._replace(converged=masses > masses.max() - _NEGLIGIBLE)
