"""The random bits behind every draw: Philox 4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).

JAX has this generator too, but its versions make 64 bits out of a block's four words in different
ways. As a kind of key of our own, it gives one stream under all of them, also to other libraries
and to a user's simulator. The stream is that of "philox4x32" in JAX 0.10.2.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

_ROUNDS = 10
_MULTIPLIERS = np.uint32(0xD2511F53), np.uint32(0xCD9E8D57)
_KEY_STEPS = np.uint32(0x9E3779B9), np.uint32(0xBB67AE85)

Words = tuple[Array, Array, Array, Array]


@jax.jit
def block(key: Array, counter: Words) -> Words:
    """Four random words, from a key of two and a counter of four. All have 32 bits."""
    first, second = key[0], key[1]
    a, b, c, d = counter
    for _ in range(_ROUNDS):
        a, b, c, d = (
            lax.mulhi(_MULTIPLIERS[1], c) ^ b ^ first,
            lax.mul(_MULTIPLIERS[1], c),
            lax.mulhi(_MULTIPLIERS[0], a) ^ d ^ second,
            lax.mul(_MULTIPLIERS[0], a),
        )
        first += _KEY_STEPS[0]
        second += _KEY_STEPS[1]
    return a, b, c, d


def _halves(number: Array) -> tuple[Array, Array]:
    """The high and the low word of a whole number."""
    low = number.astype(np.uint32)
    if number.dtype.itemsize <= 4:
        return jnp.zeros_like(low), low
    return (number >> 32).astype(np.uint32), low


def _places(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Each entry's place in an array, as two words."""
    size = math.prod(shape)
    return _halves(lax.iota(np.uint32 if size <= 2**32 else np.uint64, size).reshape(shape))


@jax.jit
def _seed(seed: Array) -> Array:
    zero = jnp.uint32(0)
    return jnp.stack(block(jnp.zeros(2, np.uint32), (*_halves(seed), zero, zero))[:2])


@partial(jax.jit, static_argnums=1)
def _split(key: Array, shape: tuple[int, ...]) -> Array:
    zeros = jnp.zeros(shape, np.uint32)
    return jnp.stack(block(key, (zeros, zeros, *_places(shape)))[:2], axis=-1)


@jax.jit
def _fold_in(key: Array, number: Array) -> Array:
    zero = jnp.uint32(0)
    return jnp.stack(block(key, (zero, zero, zero, number.astype(np.uint32)))[:2])


@partial(jax.jit, static_argnums=(1, 2))
def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    zeros = jnp.zeros(shape, np.uint32)
    a, b, c, d = block(key, (*_places(shape), zeros, zeros))
    if width == 64:
        return a.astype(np.uint64) << 32 | b.astype(np.uint64)
    return (a ^ b ^ c ^ d).astype(f"uint{width}")


#: For `impl=` in `jax.random.key`.
PHILOX = define_prng_impl(
    key_shape=(2,),
    seed=_seed,
    split=_split,
    random_bits=_bits,
    fold_in=_fold_in,
    name="jaxsel_philox",
    tag="jsphx",
)
