"""Latent data: which rows need them, and their truncated normal draws."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent import counts
from jaxsel.latent.responses import MISSING
from jaxsel.latent.system import Layout, SystemData
from jaxsel.mcmc.blocks.rows import RowErrors, own_precision, pull
from jaxsel.numerics import draws
from jaxsel.numerics.elementary import inverse_sqrt, log, stored

Mask = TypeVar("Mask", bool, Array)


def _with_dependents(layout: Layout, observed: Sequence[Mask]) -> list[Mask]:
    active = list(observed)
    for j in reversed(range(len(layout))):
        for k in layout.equations[j].links:
            active[k] = active[k] | active[j]
    return active


def active_rows(data: SystemData, augment: bool) -> tuple[Array, ...]:
    """One where an equation's error takes part in the sweep, and zero elsewhere.

    A missing response that no other equation of its row is linked to integrates out of the
    chain of regressions (Chib, Greenberg and Jeliazkov, 2009). Any other is simulated.
    """
    layout = data.layout
    masks = [data.weight > 0] * len(layout) if augment else _with_dependents(layout, data.observed)
    return tuple(mask.astype(data.weight.dtype) for mask in masks)


def simulates_missing(layout: Layout, j: int, augment: bool) -> bool:
    """Whether equation j is ever active on a row where it is not observed."""
    return any(
        pattern[j] == MISSING
        and (augment or _with_dependents(layout, [kind != MISSING for kind in pattern])[j])
        for pattern in layout.patterns
    )


def conditional(
    layout: Layout,
    law: RowErrors,
    active: Sequence[Array],
    latent: Sequence[Array],
    indices: Sequence[Array],
    j: int,
) -> tuple[Array, Array]:
    """The mean and standard deviation of z_j given the other latent variables of its row."""
    errors = [z - index for z, index in zip(latent, indices, strict=True)]
    errors[j] = 0 * errors[j]
    spread = inverse_sqrt(own_precision(layout, law, active, j) + (1 - active[j]))
    return stored(indices[j] - pull(layout, law, active, errors, j) * spread**2), spread


def draw_latent(
    key: Array, data: SystemData, j: int, mean: Array, spread: Array, cutpoints: Array
) -> Array:
    """Equation j's latent variables, within the bounds that its data set."""
    rule, observed = data.layout.equations[j].rule, data.observed[j]
    response, side = data.responses[j], data.sides[j]
    if data.layout.always_exact(j):
        noise = draws.normal(key, mean.shape, mean.dtype)
    elif rule.two_sided:
        lower, upper = rule.bounds(response, side, cutpoints)
        lower, upper = jnp.where(observed, lower, -jnp.inf), jnp.where(observed, upper, jnp.inf)
        noise = draws.truncated_normal(key, (lower - mean) / spread, (upper - mean) / spread)
    else:
        sign = jnp.where(side < 0, -1, 1).astype(mean.dtype)
        lower = jnp.where(side == 0, -jnp.inf, sign * (response - mean) / spread)
        noise = sign * draws.normal_above(key, lower)
    return stored(jnp.where(observed & (side == 0), response, mean + spread * noise))


def draw_log_rates(
    key: Array, data: SystemData, j: int, mean: Array, spread: Array, current: Array
) -> Array:
    """A Metropolis step for each count's log rate, with a logistic proposal at its mode."""
    count = counts.decode(data.responses[j])
    centre, width = counts.log_rate_mode(count, mean, spread)
    u = draws.uniform(key, (2, len(mean)), mean.dtype)
    width *= 0.6  # The logistic of about the same shape.
    proposed = stored(centre + width * log(u[0] / (1 - u[0])))

    def log_weight(z: Array) -> Array:
        gap = jnp.abs(z - centre) / width
        target = count * z - jnp.exp(z) - 0.5 * ((z - mean) / spread) ** 2
        return target + gap + 2 * log(1 + jnp.exp(-gap))

    weights = jax.vmap(log_weight)(jnp.stack([proposed, current]))
    moved = jnp.where(log(u[1]) < weights[0] - weights[1], proposed, current)
    free = mean + spread * draws.normal_from_uniform(u[0])
    return stored(jnp.where(data.observed[j], moved, free))
