"""Polynomials and a logarithm that XLA can vectorise.

On CPU, XLA calls the C library once per element for a float64 `log`. The version here is
plain arithmetic, so it runs in SIMD lanes and fuses with its neighbours.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev

_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ATANH_SERIES = tuple(2.0 / (2 * power + 1) for power in range(11))


def as_float(x: ArrayLike) -> Array:
    """`x` as an array of its own floating type, or of the default one."""
    return jnp.asarray(x, dtype=jnp.result_type(x, float))


def stored(x: Array) -> Array:
    """`x`, computed once and kept in memory.

    On CPU, XLA copies a chain of cheap operations into each of its consumers, however long
    the chain, but it never copies a division. This one is by ones that XLA cannot see to be
    ones, while the code generator after it can, so it costs nothing.
    """
    if x.ndim == 0:
        return x
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), f"int{8 * x.dtype.itemsize}")
    return lax.div(x, ((bits | 1) & 1).astype(x.dtype))


def inverse_sqrt(x: Array) -> Array:
    """1 / sqrt(x). XLA's own float64 `rsqrt` is five times slower on CPU."""
    return 1 / stored(jnp.sqrt(x))


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Horner's rule, lowest power first, in two independent chains to hide latency."""
    square = x * x
    chains = []
    for terms in (coefficients[0::2], coefficients[1::2]):
        total = terms[-1]
        for term in terms[-2::-1]:
            total = total * square + term
        chains.append(total)
    return chains[0] + x * chains[1]


def chebyshev_nodes(count: int) -> np.ndarray:
    """The points of (-1, 1) at which `count` Chebyshev terms are fitted."""
    return chebyshev.chebpts1(count)


def chebyshev_series(values: np.ndarray) -> np.ndarray:
    """Chebyshev coefficients, along the first axis, of values taken at `chebyshev_nodes`."""
    count = len(values)
    series = chebyshev.chebvander(chebyshev_nodes(count), count - 1).T @ values * (2.0 / count)
    series[0] /= 2
    return series


def power_series(values: np.ndarray) -> np.ndarray:
    """Power coefficients, along the first axis, of values taken at `chebyshev_nodes`."""
    count = len(values)
    powers = np.eye(count)
    for degree in range(2, count):
        powers[:, degree] = 2 * np.roll(powers[:, degree - 1], 1) - powers[:, degree - 2]
    return powers @ chebyshev_series(values)


def interpolant(function: Callable[[np.ndarray], np.ndarray], terms: int) -> tuple[float, ...]:
    """Coefficients for `polynomial` that approximate `function` on [-1, 1]."""
    return tuple(power_series(function(chebyshev_nodes(terms))).tolist())


@jax.custom_jvp
@jax.jit
def log_given_excess(x: Array, excess: Array) -> Array:
    """log(x), using `excess` = x - 1 near one, where the caller knows it more exactly."""
    if x.dtype != jnp.float64:
        # XLA vectorises its own `log` in single precision, but not its `log1p`.
        ratio = excess / (excess + 2)
        near_one = ratio * polynomial(_ATANH_SERIES[:5], ratio * ratio)
        return jnp.where(jnp.abs(excess) < 0.3, near_one, jnp.log(x))
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    above = jnp.where(exponent == 0, excess, mantissa - 1)
    total = above + 2
    ratio = above / total
    scaled = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) * total
    scaled += above * polynomial(_ATANH_SERIES, ratio * ratio)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    # Ending on a division stops XLA from recomputing the series in every consumer.
    return jnp.where((x > 0) & (x < jnp.inf), scaled, edge) / total


@log_given_excess.defjvp
def _log_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return log_given_excess(*primals), tangents[0] * (1 / primals[0])


def log(x: Array) -> Array:
    """The natural logarithm."""
    return log_given_excess(x, x - 1)


def log1p(x: Array) -> Array:
    """log(1 + x), accurate for small x."""
    return log_given_excess(1 + x, x)


def log_difference(larger: Array, smaller: Array) -> Array:
    """log(exp(larger) - exp(smaller))."""
    return larger + log(-jnp.expm1(jnp.minimum(smaller - larger, 0.0)))


def largest_argument(x: Array) -> float:
    """A stand-in for infinity whose square is still finite in the precision of `x`."""
    return math.sqrt(float(jnp.finfo(x.dtype).max)) * 1e-4
