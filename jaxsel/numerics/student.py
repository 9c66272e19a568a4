"""The Student t log density and log-CDF, twice differentiable in x and nu.

The work is done in `tail` = 1 / nu, so the normal law is the ordinary point tail = 0. With
y = |x| sqrt(1 + tail), the function Q in

    T(-|x|) = (1 + tail x^2)^((1 - nu) / 2) Q / (y + c)

is smooth and bounded for all x and all nu > 0, in u = (y - c) / (y + c) and v = 1 / (1 + nu).
Q and its derivatives in the tail are tabulated by quadrature at first use. The v axis collapses
once per value of nu, and a row then costs one polynomial in u. As T(0) = 1/2, the same
quadrature gives the density's constant, where a difference of log-gammas would cancel.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev

from jaxsel.numerics.elementary import (
    as_float,
    chebyshev_nodes,
    chebyshev_series,
    largest_argument,
    log1p,
    log_given_excess,
    polynomial,
    power_series,
    stored,
)

_PIVOT = 2.5
_U_TERMS, _V_TERMS = 30, 40
_LOG_SERIES = tuple((-1.0) ** power / (power + 1) for power in range(12))

#: A function's value, then its derivatives up to some order.
Jet = tuple[Array, ...]


def _slope(values: np.ndarray) -> np.ndarray:
    """The derivative along the first axis of values taken at Chebyshev nodes."""
    series = chebyshev.chebder(chebyshev_series(values))
    return chebyshev.chebvander(chebyshev_nodes(len(values)), len(series) - 1) @ series


@cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    """Series in 2v - 1 of Q's coefficients in u, and of the log peak, each to second order."""
    u = np.append(chebyshev_nodes(_U_TERMS), -1.0)
    v = (chebyshev_nodes(_V_TERMS) + 1) / 2
    y, nu = (_PIVOT * (1 + u) / (1 - u))[:, None, None], (1 / v - 1)[:, None]
    # Euler's integral for the hypergeometric form of T, by the trapezoid rule in log r.
    step = 0.25
    r = np.exp(np.arange(-75, 4, step))
    spread = -(1 + nu) * np.expm1(-2 * r / nu)
    ratio = ((y + _PIVOT) / np.sqrt(y**2 + spread)) @ (step * r * np.exp(-r))
    stretched_peak = _PIVOT / (2 * ratio[-1])
    u, rest = u[:-1, None], 1 - v
    surfaces, peaks = [ratio[:-1] * stretched_peak], [np.log(stretched_peak)]
    for _ in range(2):
        # The derivative of Q / (y + c) in the tail at fixed x, in terms of u and v.
        last = surfaces[-1]
        across = rest * (1 + u) / 4 * ((1 - u) * _slope(last) - last)
        surfaces.append(2 * rest**2 * _slope(last.T).T + across)
        peaks.append(2 * rest**2 * _slope(peaks[-1]))
    powers = np.stack([power_series(surface).T for surface in surfaces], axis=1)
    return chebyshev_series(powers.reshape(_V_TERMS, -1)), chebyshev_series(np.stack(peaks, axis=1))


def _collapse(table: np.ndarray, tail: Array) -> Array:
    angle = 2 * jnp.arctan2(1.0, jnp.sqrt(tail))  # The arc cosine of 2v - 1.
    basis = jnp.cos(angle[..., None] * np.arange(len(table), dtype=tail.dtype))
    return jnp.matmul(basis, table.astype(tail.dtype), precision="highest")


def _pick(options: Array, law: Array | None) -> Array:
    """options[law], as selects: a gather would stop vectorisation."""
    if law is None:
        return options
    picked = options[0]
    for index in range(1, len(options)):
        picked = jnp.where(law == index, options[index], picked)
    return picked


def _from_jet(jet: Callable[[int, Array], Jet]) -> Callable[[Array], Array]:
    """A function that autodiff differentiates by one call of `jet(order, x)`."""

    @partial(jax.custom_jvp, nondiff_argnums=(0,))
    def up_to(order: int, x: Array) -> Jet:
        return jet(order, x)

    @up_to.defjvp
    def _(order: int, primals: tuple, tangents: tuple) -> tuple[Jet, Jet]:
        values = up_to(order + 1, *primals)
        return values[:-1], tuple(value * tangents[0] for value in values[1:])

    return lambda x: up_to(0, x)[0]


def _peak_jet(order: int, tail: Array) -> Jet:
    series, rest = _collapse(_tables()[1], tail), 1 / (1 + tail)
    stretch = (-0.5 * jnp.log1p(tail), -0.5 * rest, 0.5 * rest**2)
    return tuple(series[..., k] + stretch[k] for k in range(order + 1))


def _log_quotient_jet(order: int, a: Array) -> Jet:
    """log(1 + a) / a. Near zero the recursion for derivatives cancels, and a series takes over."""
    small = a < 0.05
    divisor, values = jnp.where(small, 1.0, a), []  # type: ignore[var-annotated]
    for k in range(order + 1):
        series = polynomial(np.polynomial.polynomial.polyder(_LOG_SERIES, k).tolist(), a)
        if k == 0:
            numerator = log1p(a)
        else:
            numerator = math.factorial(k - 1) * (-1) ** (k - 1) / (1 + a) ** k - k * values[-1]
        values.append(jnp.where(small, series, numerator) / divisor)
    return tuple(values)


#: The log density at zero, as a function of the tail.
log_peak = _from_jet(_peak_jet)
_log_quotient = _from_jet(_log_quotient_jet)


def conditional_log_peaks(tail: Array, count: int) -> Array:
    """Terms whose first d sum to the log density at zero of a d-variate t, for d <= count."""
    growth = jnp.arange(count, dtype=tail.dtype) * tail
    return log_peak(tail / (1 + growth)) + 0.5 * jnp.log1p(growth)


def scaled_log1p(square: Array, tail: Array) -> Array:
    """log(1 + tail square) / tail, which tends smoothly to `square` at tail = 0."""
    return square * _log_quotient(square * tail)


@partial(jax.jit, static_argnums=0)
def _cdf_jet(order: int, x: Array, tails: Array, law: Array | None) -> Jet:
    """The log-CDF f; then f_x and f_tail; then f_xx, f_x,tail and f_tail,tail."""
    tail, left = _pick(tails, law), x < 0
    size = stored(jnp.minimum(jnp.abs(x), largest_argument(x) ** (0.5 if order else 1)))
    square, y = size * size, size * _pick(jnp.sqrt(1 + tails), law)
    u = (y - _PIVOT) / (y + _PIVOT)
    terms = _collapse(_tables()[0][:, : (order + 1) * _U_TERMS], tails)
    if law is not None:
        terms = terms.reshape(len(tails), *(1,) * u.ndim, -1)
    columns = [lax.index_in_dim(terms, k, -1, False) for k in range(terms.shape[-1])]
    surface = [
        _pick(stored(polynomial(columns[start : start + _U_TERMS], u)), law)
        for start in range(0, len(columns), _U_TERMS)
    ]
    quotient = _log_quotient_jet(order, square * tail)
    exponent = -0.5 * (1 - tail) * square * quotient[0]
    kernel = jnp.exp(jnp.where(left, 0.0, exponent))
    mass = kernel * surface[0] / (y + _PIVOT)
    share = jnp.where(left, mass, 1 - mass)
    value = log_given_excess(share, jnp.where(left, mass - 1, -mass)) + jnp.where(left, exponent, 0)
    if order == 0:
        return (value,)

    peak, spread = _peak_jet(1, tails), 1 + tail * square
    in_x = _pick(jnp.exp(peak[0]), law) * kernel / (spread * share)
    relative = surface[1] / surface[0]
    drift = relative + 0.5 * square * (quotient[0] - (1 - tail) * square * quotient[1])
    odds = jnp.where(left, 1.0, -mass) / jnp.where(left, 1.0, share)
    in_tail = stored(odds * drift)
    if order == 1:
        return value, in_x, in_tail

    bend = square * (square * quotient[1] - 0.5 * (1 - tail) * square * (square * quotient[2]))
    bend += surface[2] / surface[0] - relative**2 + (1 - odds) * drift**2
    density_drift = -0.5 * square * (quotient[0] + (1 + tail) * square * quotient[1])
    twice_x = -in_x * (in_x + (1 + tail) * x / spread)
    mixed = in_x * (_pick(peak[1], law) + density_drift - in_tail)
    return value, in_x, in_tail, stored(twice_x), stored(mixed), stored(odds * bend)


@jax.custom_jvp
def _value_and_slopes(x: Array, tails: Array, law: Array | None) -> Jet:
    return _cdf_jet(1, x, tails, law)


@_value_and_slopes.defjvp
def _slopes_jvp(primals: tuple, tangents: tuple) -> tuple[Jet, Jet]:
    x_dot, tail_dot = tangents[0], _pick(tangents[1], primals[2])
    value, in_x, in_tail, twice_x, mixed, twice_tail = _cdf_jet(2, *primals)
    pairs = (in_x, in_tail), (twice_x, mixed), (mixed, twice_tail)
    return (value, in_x, in_tail), tuple(a * x_dot + b * tail_dot for a, b in pairs)


@jax.custom_jvp
def log_cdf_by_tail(x: Array, tails: Array, law: Array | None) -> Array:
    """log T(x; 1 / tail). Each row uses `tails[law]`; if `law` is None, `tails` broadcasts."""
    return _cdf_jet(0, x, tails, law)[0]


@log_cdf_by_tail.defjvp
def _log_cdf_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, in_x, in_tail = _value_and_slopes(*primals)
    return value, in_x * tangents[0] + in_tail * _pick(tangents[1], primals[2])


def log_pdf_by_tail(x: Array, tail: Array) -> Array:
    """log t(x; 1 / tail)."""
    return log_peak(tail) - 0.5 * (1 + tail) * scaled_log1p(x * x, tail)


def mills_ratio_by_tail(x: Array, tail: Array) -> Array:
    """E(e | e > -x) for a standard t variable e; infinite, as are its slopes, where nu <= 1."""
    # The log-CDF's own slope would do, but could be differentiated only once more.
    hazard = jnp.exp(log_pdf_by_tail(x, tail) - log_cdf_by_tail(x, tail, None))
    return (1 + tail * x * x) * hazard / jnp.where(tail < 1, 1 - tail, 0.0)


def _expm1_quotient(x: Array) -> Array:
    """(exp(x) - 1) / x, smooth through zero."""
    small = jnp.abs(x) < 0.05
    series = polynomial([1 / math.factorial(power + 1) for power in range(9)], x)
    divisor = jnp.where(small, 1.0, x)
    return jnp.where(small, series, jnp.expm1(divisor) / divisor)


def between_by_tail(lower: Array, upper: Array, tail: Array) -> tuple[Array, Array]:
    """The chance that a standard t variable lies between finite limits, and its mean if it does.

    Both exist for every nu > 0.
    """
    # Reflected into the left tail, where the CDF keeps its relative accuracy.
    reflect = lower + upper > 0
    ends = jnp.where(reflect, jnp.stack([-upper, -lower]), jnp.stack([lower, upper]))
    log_far, log_near = log_cdf_by_tail(ends, tail, None)
    far, near = scaled_log1p(ends * ends, tail) / 2
    share = -jnp.expm1(log_far - log_near)
    # The integral of e t(e) is -exp(log_peak - (1 - tail) scaled_log1p(e^2) / 2) / (1 - tail).
    height = jnp.exp(log_peak(tail) - (1 - tail) * near - log_near)
    mean = height * (near - far) * _expm1_quotient((1 - tail) * (near - far)) / share
    return jnp.exp(log_near) * share, jnp.where(reflect, -mean, mean)


def quantile_by_tail(probability: Array, tail: Array, guess: ArrayLike) -> Array:
    """The x with T(x; 1 / tail) = `probability`, by Newton's method from a nearby `guess`."""
    sign = jnp.where(probability < 0.5, 1.0, -1.0)
    target = jnp.log(jnp.minimum(probability, 1 - probability))

    def improve(_: int, x: Array) -> Array:
        value, slope = _value_and_slopes(x, tail, None)[:2]
        return jnp.minimum(x - (value - target) / slope, 1e-3)

    return sign * lax.fori_loop(0, 12, improve, sign * jnp.asarray(guess))


def _with_tail(x: ArrayLike, nu: ArrayLike) -> tuple[Array, Array]:
    point = as_float(x)
    return point, 1 / jnp.asarray(nu, point.dtype)


def log_cdf(x: ArrayLike, nu: ArrayLike) -> Array:
    """log T(x; nu), for any nu > 0, infinity included."""
    point, tail = _with_tail(x, nu)
    return jnp.where(point == -jnp.inf, -jnp.inf, log_cdf_by_tail(point, tail, None))


def log_pdf(x: ArrayLike, nu: ArrayLike) -> Array:
    """log t(x; nu), for any nu > 0, infinity included."""
    return log_pdf_by_tail(*_with_tail(x, nu))
