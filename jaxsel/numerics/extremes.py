"""The means of a logit's Gumbel shocks, and of normal transforms of them, given the choice.

Each function takes an alternative's log odds, log(P / (1 - P)), and whether it was chosen. Both
tails of P are then within reach, and the values and their derivatives stay accurate in them.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebder

from jaxsel.numerics import normal
from jaxsel.numerics.elementary import chebyshev_nodes, chebyshev_series, log1p, stored
from jaxsel.numerics.logspace import log_expm1_quotient, softplus

#: These map -log(P), from zero to infinity, onto the interval of the Chebyshev series.
_SHIFT, _PIVOT = 8.0, 2.5
_TERMS = 48


def gumbel_mean(log_odds: Array, chosen: Array) -> Array:
    """Of the shock less Euler's constant: -log(P) if chosen, and else P log(P) / (1 - P)."""
    surprise = softplus(-log_odds)
    return jnp.where(chosen, surprise, -jnp.exp(-log_expm1_quotient(surprise)))


def _integrated_maximum(surprise: np.ndarray) -> np.ndarray:
    """M(P) at P = exp(-surprise), by the trapezoid rule over a standard Gumbel variable."""
    from scipy.special import erfcx, ndtri_exp

    step = 1 / 8
    nodes = np.arange(-4, 45, step)[:, None]
    weights, shock = step * np.exp(-nodes - np.exp(-nodes)), nodes + surprise
    z = np.where(shock < 40, ndtri_exp(-np.exp(-np.minimum(shock, 40))), -ndtri_exp(-shock.clip(1)))
    # Near P = 1 the mean of z cancels. By parts, it is (1 / P - 1) times that of its Mills ratio.
    mills = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
    terms = np.where(surprise < 1, np.expm1(np.minimum(surprise, 1)) * mills, z)
    return np.sum(weights * terms, axis=0)


@cache
def _maximum_series() -> tuple[float, ...]:
    u = chebyshev_nodes(_TERMS)
    # Past 45 the function is constant to rounding.
    surprise = _SHIFT * np.expm1(np.minimum(_PIVOT * (1 + u) / (1 - u), 45))
    values = _integrated_maximum(surprise) / surprise * np.sqrt(surprise + _SHIFT)
    return tuple(chebyshev_series(values).tolist())


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _chebyshev(series: tuple[float, ...], u: Array) -> Array:
    """By Clenshaw's recurrence. In powers of u, this series would lose half of single precision."""
    last = before = jnp.zeros_like(u)
    for term in series[:0:-1]:
        last, before = 2 * u * last + (term - before), last
    return stored(u * last + (series[0] - before))


@_chebyshev.defjvp
def _chebyshev_jvp(series: tuple[float, ...], primals: tuple, tangents: tuple) -> tuple:
    slopes = tuple(chebder(series).tolist())
    return _chebyshev(series, *primals), _chebyshev(slopes, *primals) * tangents[0]


def normal_mean(log_odds: Array, chosen: Array) -> Array:
    """Of the shock made standard normal: M(P) if chosen, and else M(P) P / (P - 1).

    M(P) is the expected maximum of 1 / P standard normal draws. Its ratio to -log(P) is smooth.
    """
    surprise = softplus(-log_odds)
    stretched = log1p(surprise / _SHIFT)
    scaled = _chebyshev(_maximum_series(), stored((stretched - _PIVOT) / (stretched + _PIVOT)))
    return gumbel_mean(log_odds, chosen) * scaled / jnp.sqrt(surprise + _SHIFT)


@jax.custom_jvp
def normal_from_log_odds(log_odds: Array) -> Array:
    """The normal quantile of P."""
    return jnp.sign(log_odds) * normal.upper_quantile(-softplus(jnp.abs(log_odds)))


@normal_from_log_odds.defjvp
def _quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = normal_from_log_odds(*primals)
    side = jnp.where(primals[0] < 0, -1, 1)
    return z, jax.nn.sigmoid(side * primals[0]) / normal.mills_ratio(-side * z) * tangents[0]


def lee_mean(log_odds: Array, chosen: Array) -> Array:
    """Of the best rival's advantage, made standard normal.

    With z the normal quantile of P, it is -phi(z) / P if chosen, and else phi(z) / (1 - P).
    """
    side = jnp.where(chosen, 1, -1)
    likely = side * log_odds > 0
    # The two means differ by the factor of the odds, and the larger is the better conditioned.
    long_odds = jnp.where(likely, -side, side) * log_odds
    larger = normal.mills_ratio(normal_from_log_odds(long_odds))
    return -side * larger * jnp.exp(jnp.where(likely, long_odds, 0))
