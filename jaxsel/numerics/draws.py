"""Random variates, built on the vectorised special functions of this package."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsel.numerics import normal as normal_law
from jaxsel.numerics.elementary import as_float, log, stored
from jaxsel.numerics.philox import PHILOX

Shape = tuple[int, ...]


def make_key(seed: int | Array) -> Array:
    """A Philox key. Any JAX key works here; these are quick, and alike in every version of JAX."""
    return jax.random.key(seed, impl=PHILOX)


def uniform(key: Array, shape: Shape = (), dtype: DTypeLike = float) -> Array:
    """Uniform on the open interval (0, 1)."""
    draws = jax.random.uniform(key, shape, dtype)
    return stored(draws + jnp.finfo(draws.dtype).eps / 2)


def normal_from_uniform(u: Array) -> Array:
    """The standard normal quantile."""
    size = normal_law.upper_quantile(log(jnp.minimum(u, 1 - u)))
    return stored(jnp.where(u < 0.5, -size, size))


def normal(key: Array, shape: Shape = (), dtype: DTypeLike = float) -> Array:
    """Standard normal, by inversion."""
    return normal_from_uniform(uniform(key, shape, dtype))


def invert_upper_tail(log_tail: Array) -> Array:
    """The x with log Phi(-x) = `log_tail`, read from whichever side is the smaller."""
    left = log_tail > -math.log(2)
    other = log(jnp.maximum(1 - jnp.exp(log_tail), jnp.finfo(log_tail.dtype).eps))
    size = normal_law.upper_quantile(jnp.where(left, other, log_tail))
    return jnp.where(left, -size, size)


def normal_above(key: Array, lower: Array) -> Array:
    """Standard normal draws given that they exceed `lower`, however far out that is."""
    lower = as_float(lower)
    log_tail = normal_law.log_cdf(-lower) + log(uniform(key, lower.shape, lower.dtype))
    return stored(jnp.maximum(invert_upper_tail(log_tail), lower))


def truncated_normal(key: Array, lower: Array, upper: Array) -> Array:
    """Standard normal draws given that they lie between the bounds, which may be infinite."""
    lower, upper = jnp.broadcast_arrays(as_float(lower), as_float(upper))
    # Reflect so that the interval leans right, where survival probabilities are exact.
    flip = upper < -lower
    near, far = jnp.where(flip, -upper, lower), jnp.where(flip, -lower, upper)
    log_near, log_far = normal_law.log_cdf(-jnp.stack([near, far]))
    u = uniform(key, lower.shape, lower.dtype)
    log_tail = log_near + log(u + (1 - u) * jnp.exp(log_far - log_near))
    draws = jnp.clip(invert_upper_tail(log_tail), near, far)
    return stored(jnp.where(flip, -draws, draws))


def gamma(key: Array, shape: Array, size: Shape | None = None) -> Array:
    """Gamma draws of unit rate (Marsaglia and Tsang, 2000), rejected in whole-array rounds."""
    shape = as_float(shape)
    size = shape.shape if size is None else size
    boosted = shape < 1
    centre = jnp.where(boosted, shape + 1, shape) - 1 / 3
    step = lax.rsqrt(9 * centre)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempts, draws, pending = carry
        u = uniform(jax.random.fold_in(key, attempts), (2, *size), shape.dtype)
        x = normal_from_uniform(u[0])
        cube = (1 + step * x) ** 3
        logs = log(jnp.stack([u[1], jnp.abs(cube)]))
        # A NaN shape is not rejected, so it ends the loop and stays NaN.
        rejected = (cube <= 0) | (logs[0] >= x * x / 2 + centre * (1 - cube + logs[1]))
        return attempts + 1, jnp.where(pending, centre * cube, draws), pending & rejected

    start = (jnp.int32(1), jnp.zeros(size, shape.dtype), jnp.ones(size, bool))
    _, draws, _ = lax.while_loop(lambda carry: jnp.any(carry[2]), attempt, start)
    u = uniform(jax.random.fold_in(key, 0), size, shape.dtype)
    return stored(draws * jnp.exp(jnp.where(boosted, log(u) / shape, 0.0)))
