"""Functions of numbers that are held as logarithms, with two derivatives that stay finite.

Where there are two branches, each is given an argument that is safe for it: reverse-mode
differentiation would carry a NaN out of the branch that is not taken.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.numerics.elementary import log, log1p, log_given_excess, polynomial

#: Below this logarithm, a number is lost when added to one.
_NEGLIGIBLE = -37.0
#: Of log(sinh(x / 2) / (x / 2)), in x^2.
_SINH_SERIES = (
    *(0.0, 1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800, 1 / 479001600),
    *(-691 / 15692092416000, 1 / 1046139494400),
)
#: Of log(1 + x) / x, for x below the limit.
_QUOTIENT_SERIES, _QUOTIENT_LIMIT = tuple((-1.0) ** k / (k + 1) for k in range(14)), 0.05


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def series(coefficients: tuple[float, ...], x: Array) -> Array:
    """A polynomial whose derivative is one more polynomial, which is less code than autodiff's."""
    return polynomial(coefficients, x)


@series.defjvp
def _series_jvp(coefficients: tuple[float, ...], primals: tuple, tangents: tuple) -> tuple:
    slopes = tuple(power * term for power, term in enumerate(coefficients))[1:]
    return series(coefficients, *primals), series(slopes, *primals) * tangents[0]


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    return jnp.maximum(x, 0.0) + log1p(jnp.exp(-jnp.abs(x)))


@softplus.defjvp
def _softplus_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return softplus(*primals), jax.nn.sigmoid(*primals) * tangents[0]


def log_softplus(x: Array) -> Array:
    """log(log(1 + exp(x)))."""
    far = x < _NEGLIGIBLE
    return jnp.where(far, x, log(softplus(jnp.where(far, 0.0, x))))


@jax.custom_jvp
def _log_one_minus_exp(x: Array) -> Array:
    return log_given_excess(-jnp.expm1(-x), -jnp.exp(-x))


@_log_one_minus_exp.defjvp
def _log_one_minus_exp_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = _log_one_minus_exp(*primals)
    return value, jnp.exp(-primals[0] - value) * tangents[0]


def log_one_minus_exp(x: Array, log_x: Array) -> Array:
    """log(1 - exp(-x)) for a positive x, which may have underflowed."""
    far = log_x < _NEGLIGIBLE
    return jnp.where(far, log_x, _log_one_minus_exp(jnp.where(far, 1.0, x)))


def log_minus_log(log_chance: Array, log_complement: Array) -> Array:
    """log(-log(p)), from log(p) and log(1 - p)."""
    far = log_complement < _NEGLIGIBLE
    return jnp.where(far, log_complement, log(-jnp.where(far, -1.0, log_chance)))


@jax.custom_jvp
def log_expm1_quotient(x: Array) -> Array:
    """log((exp(x) - 1) / x), smooth through zero."""
    size = jnp.abs(x)
    tiny = size < math.exp(_NEGLIGIBLE)
    return jnp.maximum(x, 0.0) + log(jnp.where(tiny, 1.0, -jnp.expm1(-size) / size))


@log_expm1_quotient.defjvp
def _log_expm1_quotient_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x,) = primals
    small = jnp.abs(x) < 0.5
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    slopes = tuple(2 * power * term for power, term in enumerate(_SINH_SERIES))[1:]
    odd = jnp.where(small, near * series(slopes, near * near), 0.5 / jnp.tanh(far / 2) - 1 / far)
    return log_expm1_quotient(x), (0.5 + odd) * tangents[0]


def log_scaled_log1p(log_x: Array, scale: Array, log_whole: Array) -> Array:
    """log(log(1 + scale x) / scale), smooth through a scale of zero.

    `log_whole` is log(1 + scale x), by a formula that is accurate where that is not small.
    """
    small = (scale == 0) | (jnp.abs(scale) * jnp.exp(log_x) < _QUOTIENT_LIMIT)
    product = scale * jnp.exp(jnp.where(small, log_x, 0.0))
    near = series(_QUOTIENT_SERIES, jnp.where(small, product, 0.0))
    far = log_whole / jnp.where(small, 1.0, scale)
    return jnp.where(small, log_x, 0.0) + log(jnp.where(small, near, far))
