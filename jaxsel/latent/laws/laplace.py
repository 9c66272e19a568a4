"""Laplace errors, for one equation: the density is exp(-|e| / sigma) / (2 sigma)."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxsel.latent.laws.elliptical import Elliptical, LogCdf, RowTerms
from jaxsel.latent.system import Own
from jaxsel.numerics import draws
from jaxsel.numerics.elementary import log, log1p


def _size(x: Array) -> Array:
    """Not abs(), whose derivative at zero would lose the curvature there."""
    return jnp.where(x < 0, -x, x)


def _log_cdf(x: Array) -> Array:
    return jnp.where(x < 0, x - math.log(2), log1p(-jnp.exp(-_size(x)) / 2))


@dataclass(frozen=True)
class Laplace(Elliptical):
    """A normal error whose variance is exponential with mean two."""

    def given_exact(self, row: RowTerms, most_exact: int) -> tuple[Array, LogCdf]:
        apart = row.distance > 0
        size = jnp.where(apart, jnp.sqrt(jnp.where(apart, row.distance, 1.0)), 0.0)
        return -size - row.exact_count * math.log(2), _log_cdf

    def mills_ratio(self, x: Array, own: Own) -> Array:
        tail = jnp.exp(-_size(x))
        return jnp.where(x < 0, 1 - x, (1 + x) * tail / (2 - tail))

    def between(self, lower: Array, upper: Array, own: Own) -> tuple[Array, Array]:
        # Reflect so that the interval leans right, and measure its tails from where it starts.
        sign = jnp.where(upper < -lower, -1.0, 1.0)
        near, far = jnp.minimum(sign * lower, sign * upper), jnp.maximum(sign * lower, sign * upper)
        start = jnp.maximum(near, 0)
        first, second = jnp.exp(start - _size(near)) / 2, jnp.exp(start - far) / 2
        chance = jnp.where(near < 0, 1 - first, first) - second
        total = (1 + _size(near)) * first - (1 + far) * second
        return chance * jnp.exp(-start), sign * total / chance

    def stretches(self, key: Array, own: Own, rows: int) -> Array:
        return jnp.sqrt(-2 * log(draws.uniform(key, (rows,))))
