"""A scan over the correlations, for likelihoods with several maxima."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsel.latent.layout import Layout
from jaxsel.mle.maximize import hold
from jaxsel.mle.optimize import Box, Objective, Optimum, newton


def search_grid(layout: Layout, coarse: bool = False) -> np.ndarray:
    """Values of atanh(rho) to climb from, a row per start and a column per correlation."""
    count = len(layout.correlation_slots)
    if count == 0:
        return np.zeros((0, 0))
    if count == 1:
        return np.linspace(-2.4, 2.4, 5 if coarse else 9)[:, None]
    if count == 2:
        return np.array(list(product(np.linspace(-1.5, 1.5, 3 if coarse else 5), repeat=2)))
    return np.concatenate([1.2 * np.eye(count), -1.2 * np.eye(count)])


def search(
    objective: Objective,
    start: Array,
    box: Box,
    layout: Layout,
    grid: np.ndarray,
    climbs: int | Array | None = None,
    tolerance: float | Array = 1e-6,
    max_iterations: int | Array = 100,
) -> Optimum:
    """The ends of several climbs, stacked. The first is from `start` itself.

    Each other climb settles the remaining parameters with the correlations held at a row of
    `grid`, and then lets go. `climbs` may be traced, so one compiled program serves a full
    search and a single climb; the entries not climbed have value -inf.
    """
    slots = list(layout.correlation_slots.values())
    targets = jnp.asarray(np.concatenate([np.zeros((1, len(slots))), grid]), start.dtype)

    def stage(count: Array, carry: tuple[Array, Optimum]) -> tuple[Array, Optimum]:
        previous, ends = carry
        climb, settling = (count + 1) // 2, count % 2 == 1
        held = hold(box, slots, targets[climb]) if slots else box
        limits = jax.tree.map(lambda a, b: jnp.where(settling, a, b), held, box)
        origin = jnp.where(settling, start, previous)
        end = newton(objective, origin, limits, jnp.where(settling, 0.1, tolerance), max_iterations)
        return end.position, jax.tree.map(lambda all_, one: all_.at[climb].set(one), ends, end)

    total, size = len(targets), len(start)
    ends = Optimum(
        jnp.zeros((total, size), start.dtype),
        jnp.full(total, -jnp.inf, start.dtype),
        jnp.zeros((total, size, size), start.dtype),
        jnp.zeros((total, size), bool),
        jnp.zeros(total, bool),
        jnp.zeros(total, jnp.int32),
    )
    return lax.fori_loop(0, 2 * (total if climbs is None else climbs) - 1, stage, (start, ends))[1]


def highest(ends: Optimum) -> Optimum:
    """The best converged climb of a search, or the first if none converged."""
    best = jnp.argmax(jnp.where(ends.converged, ends.value, -jnp.inf))
    return jax.tree.map(lambda field: field[best], ends)
