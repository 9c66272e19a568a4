"""The Poisson-lognormal response: a count whose log rate is the latent variable."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsel.latent.responses import Rule
from jaxsel.numerics.arrays import SameKind, namespace
from jaxsel.numerics.elementary import inverse_sqrt, log, stored
from jaxsel.numerics.poisson import poisson

_LARGEST_LOG_RATE = 20.0  # Of simulated counts, which must fit an integer.


@dataclass(frozen=True)
class Count(Rule):
    """A count y is encoded as log(y + 1/2): a guess at its log rate, good for starts and priors."""

    noisy: ClassVar[bool] = True

    def encode(self, values: SameKind) -> tuple[SameKind, SameKind]:
        return namespace(values).log(values + 0.5), 0 * values

    def observe(self, latent: Array, cutpoints: Array, key: Array | None = None) -> Array:
        assert key is not None
        return poisson(key, jnp.exp(jnp.minimum(latent, _LARGEST_LOG_RATE)))


def decode(response: Array) -> Array:
    """The count behind an encoded response."""
    return stored(jnp.round(jnp.exp(response) - 0.5))


def log_rate_mode(count: Array, mean: Array, spread: Array | float) -> tuple[Array, Array]:
    """The mode and Laplace standard deviation of a N(mean, spread^2) log rate, given its count."""
    variance = jnp.asarray(spread * spread)
    # With w = log(variance) + mode, the first-order condition is exp(w) + w = level.
    level = log(variance) + mean + variance * count
    w = jnp.where(level < 1, level, log(jnp.maximum(level, 1)))
    for _ in range(4):
        w = stored(w - (jnp.exp(w) + w - level) / (jnp.exp(w) + 1))
    return w - log(variance), spread * inverse_sqrt(1 + jnp.exp(w))
