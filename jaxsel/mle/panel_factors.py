"""What a panel's variances and correlations make of a group's likelihood.

A group's outcomes are jointly normal, and given them so are its two effects. What is left is the
chance of its pattern of selection. There the selected rows depend on one combination of the
effects, which is the outer variable of `numerics.probit_products`. The unselected rows depend on
the selection effect, and the inner variable is the part of that which the outer leaves open. So a
group that is always selected, or never, has an integral in one dimension.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.mle.derivatives import expand, pair
from jaxsel.numerics.arrays import namespace
from jaxsel.numerics.normal import LOG_SQRT_2PI
from jaxsel.numerics.rowwise import rowwise

#: The entries of a position after the coefficients: three log sigmas, and two atanh rhos.
SPREADS = 5


class Factors(NamedTuple):
    """By group, all that depends on the spreads.

    With h a row's selection index, e the group's mean residual, and w a row's residual less e:

        selected row's index = selection h + within w + selected_mean e, with `selected_loading`
        unselected row's index = -h + unselected_mean e, with `outer_loading` and `inner_loading`
        outcomes' log density = constant + within_squares sum(w^2) + mean_square e^2
    """

    selection: Array
    within: Array
    selected_mean: Array
    selected_loading: Array
    unselected_mean: Array
    outer_loading: Array
    inner_loading: Array
    constant: Array
    within_squares: Array
    mean_square: Array


def _factors(spreads: list[Array], count: Array) -> Array:
    """`Factors`, stacked, for groups with `count` outcomes."""
    log_sigma, atanh_effects = spreads[2:4]
    selection_sd, outcome_sd, sigma = map(jnp.exp, spreads[:3])
    atanh_rho = jnp.where(count > 0, spreads[4], 0)
    stretch, tilt = jnp.cosh(atanh_rho), jnp.sinh(atanh_rho)
    variance = sigma**2 + count * outcome_sd**2  # Of the mean residual, times the count.
    root = jnp.sqrt(variance)

    # Given the outcomes, the selection effect loads on the outcome effect and on a part of its own.
    shared = selection_sd * jnp.tanh(atanh_effects)
    effect_mean = shared * outcome_sd * count / variance
    common, own = shared * sigma / root, selection_sd / jnp.cosh(atanh_effects)
    from_outcome = tilt * outcome_sd / root
    selected = stretch * common - from_outcome, stretch * own
    loading = jnp.sqrt(selected[0] ** 2 + selected[1] ** 2)
    factors = Factors(
        selection=stretch,
        within=tilt / sigma,
        selected_mean=stretch * effect_mean + tilt * sigma / variance,
        selected_loading=loading,
        unselected_mean=-effect_mean,
        outer_loading=-(common * selected[0] + own * selected[1]) / loading,
        inner_loading=own * from_outcome / loading,
        constant=(1 - count) * log_sigma - jnp.log(root) - count * LOG_SQRT_2PI,
        within_squares=-0.5 / sigma**2 + 0 * count,
        mean_square=-0.5 * count / variance,
    )
    return jnp.stack(factors)


def _values(spreads: list[Array], count: Array) -> list[Array]:
    return list(_factors(spreads, count))


def _expansion(spreads: list[Array], count: Array) -> list[Array]:
    value, slopes, curvature = expand(lambda at: _factors(at, count), spreads)
    return list(jnp.concatenate([value, *slopes, *curvature]))


def factor_values(position: Array, counts: Array) -> Array:
    """Indexed by factor, and then by count of outcomes."""
    return namespace(counts).asarray(rowwise(_values, list(position[-SPREADS:]), counts))


def factor_expansion(position: Array, counts: Array) -> tuple[Array, Array, Array]:
    """The same, and its derivatives, which have one and two more axes in front."""
    found = namespace(counts).asarray(rowwise(_expansion, list(position[-SPREADS:]), counts))
    found = found.reshape(-1, len(Factors._fields), len(counts))
    square = np.array([[pair(i, j) for j in range(SPREADS)] for i in range(SPREADS)])
    return found[0], found[1 : 1 + SPREADS], found[1 + SPREADS + square]
