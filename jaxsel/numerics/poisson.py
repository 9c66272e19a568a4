"""Poisson variates by an algorithm that is fixed here, since that of JAX changes between versions.

The use of keys and the single precision of the uniforms are those of `jax.random.poisson` in JAX
0.10.2. The arithmetic has the precision of the rates: in single precision, the compiler's rounding
of log-gamma would tip some acceptances, and so change the draws.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

_LEAST_FOR_REJECTION = 10
_IDLE_RATE = 1e5  # Given to the rows that the rejection sampler is not for: it is quickly done.


def _uniform(key: Array, like: Array) -> Array:
    return jax.random.uniform(key, like.shape, jnp.float32).astype(like.dtype)


def _by_arrivals(key: Array, rate: Array) -> Array:
    """The number of exponential waits that fit into `rate`."""

    def wait(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, clock, count = state
        key, own = jax.random.split(key)
        later = clock - jnp.log(_uniform(own, rate))
        return key, later, count + (later < rate)

    zeros = jnp.zeros_like(rate)
    return lax.while_loop(lambda state: jnp.any(state[1] < rate), wait, (key, zeros, zeros))[2]


def _by_rejection(key: Array, rate: Array) -> Array:
    """Algorithm PTRS of Hörmann (1993), in whole-array rounds. A row keeps its last success."""
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    a = -0.059 + 0.02483 * b
    hat_area = 1.1239 + 1.1328 / (b - 3.4)
    squeeze = 0.9277 - 3.6224 / (b - 2)
    log_rate = jnp.log(rate)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, first, second = jax.random.split(state[0], 3)
        u = _uniform(first, rate) - 0.5
        v = _uniform(second, rate)
        margin = 0.5 - jnp.abs(u)
        count = jnp.floor((2 * a / margin + b) * u + rate + 0.43)
        log_height = jnp.log(v * hat_area / (a / (margin * margin) + b))
        under = log_height <= -rate + count * log_rate - lax.lgamma(count + 1)
        possible = (count >= 0) & ((margin >= 0.013) | (v <= margin))
        accepted = ((margin >= 0.07) & (v <= squeeze)) | (possible & under)
        return key, jnp.where(accepted, count, state[1])

    pending = jnp.full_like(rate, -1)
    return lax.while_loop(lambda state: jnp.any(state[1] < 0), attempt, (key, pending))[1]


def poisson(key: Array, rate: Array) -> Array:
    """Counts, of the type of `rate`; NaN where that is not finite."""
    key = jax.random.wrap_key_data(jax.random.bits(key, (2,), "uint32"), impl="threefry2x32")
    known = jnp.isfinite(rate)
    large = known & (rate >= _LEAST_FOR_REJECTION)
    few = _by_arrivals(key, jnp.where(known & ~large, rate, 0))
    many = _by_rejection(key, jnp.where(large, rate, _IDLE_RATE))
    return jnp.where(known, jnp.where(large, many, few), jnp.nan).astype(rate.dtype)
