"""Corrections for selection among the alternatives of a multinomial logit.

Each takes an outcome's error to be linear in a shock for every alternative. Its terms are then the
means of those shocks given the choice, which depend on the alternatives' log odds alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.numerics import extremes
from jaxsel.numerics.arrays import namespace
from jaxsel.numerics.elementary import stored
from jaxsel.numerics.rowwise import rowwise

#: The utility of an alternative that a row cannot choose. Unlike infinity, it has derivatives.
UNAVAILABLE = -1e30


def _no_shock(log_odds: Array, chosen: Array) -> Array:
    return 0 * log_odds


#: By name, from log odds and whether an alternative was chosen to the mean of its shock.
SHOCK_MEANS: dict[str, Callable[[Array, Array], Array]] = {
    "dmf1": extremes.gumbel_mean,
    "dmf2": extremes.normal_mean,
    "dmf": extremes.gumbel_mean,
    "lee": extremes.lee_mean,
    "none": _no_shock,
}


def log_odds_of(utilities: Array) -> Array:
    """log(P / (1 - P)) of each alternative, along the first axis, without cancellation."""
    xp = namespace(utilities)
    best = xp.arange(len(utilities))[:, None] == xp.argmax(utilities, axis=0)
    rivals = xp.where(best, -xp.inf, utilities)
    first, second = xp.sum(xp.where(best, utilities, 0), axis=0), xp.max(rivals, axis=0)
    shares = xp.exp(rivals - second)
    total = xp.sum(shares, axis=0)
    # The best alternative's rivals are measured from the second best, and all others' from it.
    others = xp.where(best, total, 1 + xp.exp(second - first) * (total - shares))
    return utilities - xp.where(best, second, first) - xp.log(others)


def log_expit(log_odds: Array) -> Array:
    """log(P)."""
    return -namespace(log_odds).logaddexp(0, -log_odds)


def _mean_and_slope(name: str, log_odds: Array, chosen: Array) -> tuple[Array, Array]:
    return jax.jvp(
        lambda at: SHOCK_MEANS[name](at, chosen), (log_odds,), (jnp.ones_like(log_odds),)
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def shock_means(name: str, log_odds: Array, chosen: Array) -> Array:
    """Those of `SHOCK_MEANS`, with a slope that is computed once for any number of directions."""
    return stored(SHOCK_MEANS[name](log_odds, chosen))


@shock_means.defjvp
def _shock_means_jvp(name: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    means, slopes = map(stored, _mean_and_slope(name, *primals))
    return means, slopes * tangents[0]


@dataclass(frozen=True)
class Correction:
    """One of `SHOCK_MEANS`, for a choice among `count` alternatives."""

    name: str
    count: int

    def alternatives(self, regime: int) -> list[int]:
        """Those that have a term in the equation of a regime."""
        everyone = list(range(self.count))
        others = [place for place in everyone if place != regime]
        return {"lee": [regime], "dmf": others, "none": []}.get(self.name, everyone)

    def basis(self, regime: int) -> np.ndarray:
        """The matrix from the shocks' means to those terms."""
        basis = np.eye(self.count, dtype=np.int8)[self.alternatives(regime)]
        if self.name == "dmf":  # The loadings sum to zero.
            basis[:, regime] = -1
        return basis

    def means_and_slopes(self, log_odds: Array, chosen: Array) -> tuple[Array, Array]:
        """Each shock's mean, and its derivative in the log odds, as (alternative, row).

        Alternatives are taken as further rows, so one program serves any number of them.
        """
        means, slopes = rowwise(_mean_and_slope, self.name, log_odds.ravel(), chosen.ravel())
        return means.reshape(log_odds.shape), slopes.reshape(log_odds.shape)
