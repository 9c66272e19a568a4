"""The standard normal log-CDF, Mills ratio and quantile, accurate in both tails.

Each rests on one polynomial, fitted at first use to a smooth function on the whole half
line, so there is no tail branch.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsel.numerics.elementary import (
    as_float,
    interpolant,
    largest_argument,
    log,
    log_given_excess,
    polynomial,
    stored,
)

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_CDF_PIVOT = 4.0
_QUANTILE_PIVOT = 2.5
_LOG_RADIUS_AT_MEDIAN = 0.5 * math.log(2 * math.log(2))


@cache
def _tail_coefficients() -> tuple[float, ...]:
    from scipy.special import erfcx

    def target(u: np.ndarray) -> np.ndarray:
        x = _CDF_PIVOT * (1 + u) / (1 - u)
        return (x + _CDF_PIVOT) * erfcx(x / math.sqrt(2)) / 2

    return interpolant(target, 22)


@jax.jit
def _tail_parts(x: Array) -> tuple[Array, Array, Array]:
    """Phi(-|x|) as the product of its two last results; the first is -x^2 / 2."""
    size = jnp.minimum(jnp.abs(x), largest_argument(x))
    shifted = size + _CDF_PIVOT
    ratio = polynomial(_tail_coefficients(), (size - _CDF_PIVOT) / shifted) / shifted
    exponent = -0.5 * x * x
    return exponent, jnp.exp(exponent), ratio


def log_pdf(x: ArrayLike) -> Array:
    """The log density."""
    return -0.5 * jnp.square(x) - LOG_SQRT_2PI


@jax.custom_jvp
def _log_cdf(x: Array) -> Array:
    exponent, kernel, ratio = _tail_parts(x)
    left, tail = x < 0, kernel * ratio
    logged = log_given_excess(jnp.where(left, ratio, 1 - tail), jnp.where(left, ratio - 1, -tail))
    return logged + jnp.where(left, exponent, 0.0)


@jax.custom_jvp
def _mills_ratio(x: Array) -> Array:
    _, kernel, ratio = _tail_parts(x)
    left = x < 0
    mass = jnp.where(left, ratio, 1 - kernel * ratio)
    return jnp.where(left, 1.0, kernel) * math.exp(-LOG_SQRT_2PI) / mass


@_log_cdf.defjvp
def _log_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _log_cdf(*primals), _mills_ratio(*primals) * tangents[0]


@_mills_ratio.defjvp
def _mills_ratio_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    ratio = _mills_ratio(x)
    # Far left, x + ratio cancels, so its asymptotic series takes over.
    far = x < (-60 if x.dtype == jnp.float64 else -10)
    inverse = -1 / jnp.where(far, x, -1.0)
    series = inverse * polynomial((1.0, -2.0, 10.0, -74.0, 706.0), inverse * inverse)
    return ratio, -ratio * jnp.where(far, series, x + ratio) * tangents[0]


def log_cdf(x: ArrayLike) -> Array:
    """log Phi(x)."""
    return _log_cdf(as_float(x))


def mills_ratio(x: ArrayLike) -> Array:
    """phi(x) / Phi(x): the inverse Mills ratio of the selection literature."""
    return _mills_ratio(as_float(x))


@jax.custom_jvp
def split_cdf(x: Array) -> tuple[Array, Array]:
    """Phi(x) as exp(first) * second, which saves a logarithm and cannot underflow.

    The first result counts as a constant, so the second carries all of the derivative.
    """
    exponent, kernel, ratio = _tail_parts(x)
    return jnp.where(x < 0, exponent, 0.0), jnp.where(x < 0, ratio, 1 - kernel * ratio)


@split_cdf.defjvp
def _split_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    (x,) = primals
    exponent, factor = split_cdf(x)
    anchor = jax.lax.stop_gradient(jnp.minimum(x, 0))
    slope = jnp.exp(-0.5 * (x - anchor) * (x + anchor) - LOG_SQRT_2PI)
    return (exponent, factor), (jnp.zeros_like(x), slope * tangents[0])


@cache
def _quantile_coefficients() -> tuple[float, ...]:
    from scipy.special import erfcx, ndtri_exp

    def target(u: np.ndarray) -> np.ndarray:
        # Past a log radius of 25 the function is constant to rounding.
        log_radius = np.minimum(_LOG_RADIUS_AT_MEDIAN + _QUANTILE_PIVOT * (1 + u) / (1 - u), 25)
        radius = np.exp(log_radius)
        x = -ndtri_exp(-0.5 * radius**2)
        half_gap = -np.log(erfcx(x / math.sqrt(2)) / 2)  # (radius^2 - x^2) / 2, not cancelling
        return 2 * half_gap * radius / (radius + x) - log_radius

    return interpolant(target, 40)


@jax.jit
def upper_quantile(log_tail: Array) -> Array:
    """The x >= 0 with log Phi(-x) = `log_tail`, which is at most log(1/2)."""
    square = -2 * log_tail
    log_radius = 0.5 * log(square)
    offset = log_radius - _LOG_RADIUS_AT_MEDIAN
    u = (offset - _QUANTILE_PIVOT) / (offset + _QUANTILE_PIVOT)
    gap = log_radius + polynomial(_quantile_coefficients(), u)
    return (square - gap) / stored(jnp.sqrt(square))
