"""Normalising constants from posterior draws, for any model with a computable density.

Each estimator returns the log constant and its numerical standard error. Draws have leading axes
(chain, draw), and errors allow for their autocorrelation by batch means.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsel.mcmc.proposal import Proposal, normal_mixture
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import fori_loop, namespace

LogDensity = Callable[[Array], Array]
_BATCHES = 32


def log_mean(log_terms: Array) -> tuple[Array, Array]:
    """The log of the mean of exp(`log_terms`), and the variance of that estimate."""
    xp = namespace(log_terms)
    chains, length = log_terms.shape
    batches = min(math.ceil(_BATCHES / chains), length)
    top = xp.max(log_terms)
    terms = xp.exp(log_terms - top)
    means = terms[:, : length // batches * batches].reshape(chains * batches, -1).mean(axis=1)
    mean = xp.mean(terms)
    return top + xp.log(mean), xp.var(means, ddof=1) / len(means) / mean**2


def fitted_proposal(points: Array) -> Proposal:
    flat = points.reshape(-1, points.shape[-1])
    precision = linalg.inverse(jnp.atleast_2d(jnp.cov(flat.T)))
    return normal_mixture(jnp.ones(1, flat.dtype), jnp.mean(flat, axis=0)[None], precision[None])


def _log_weights(key: Array, log_density: LogDensity, points: Array) -> tuple[Array, Array, Array]:
    """log(density / proposal) at posterior draws, at proposed points, and at the mean.

    The proposal is fitted to the first half of each chain and used with the second, because
    fitting and using it on the same draws would bias the result.
    """
    chains, length, size = points.shape
    proposal, used = fitted_proposal(points[:, : length // 2]), points[:, length // 2 :]
    used = used.reshape(-1, size)
    proposed = jax.vmap(proposal.draw)(jax.random.split(key, 2 * len(used)))
    everywhere = jnp.concatenate([used, proposed, proposal.means])
    weights = lax.map(lambda at: log_density(at) - proposal.log_density(at), everywhere)
    weights = jnp.where(jnp.isnan(weights), -jnp.inf, weights)
    own, other = weights[: len(used)], weights[len(used) : -1]
    return own.reshape(chains, -1), other.reshape(chains, -1), weights[-1]


def bridge_sampling(key: Array, log_density: LogDensity, points: Array) -> tuple[Array, Array]:
    """Meng and Wong's (1996) optimal bridge between the posterior and a normal fitted to it.

    Args:
        key: the random key.
        log_density: the log of likelihood times normalised prior, on an unbounded space.
        points: posterior draws in that space, of shape (chain, draw, parameter).
    """
    return optimal_bridge(*_log_weights(key, log_density, points)[:2])


def optimal_bridge(own: Array, other: Array) -> tuple[Array, Array]:
    """That estimate, from log(density / proposal) at posterior draws and at proposed points."""
    xp, odds = namespace(own, other), math.log(other.size / own.size)

    def improve(_: Array, estimate: tuple[Array, Array]) -> tuple[Array, Array]:
        above, above_variance = log_mean(other - xp.logaddexp(other, estimate[0] + odds))
        below, below_variance = log_mean(-xp.logaddexp(own, estimate[0] + odds))
        return above - below, xp.sqrt(above_variance + below_variance)

    return fori_loop(50, improve, (xp.median(own), 0 * own[0, 0]))


def chib_jeliazkov(key: Array, log_density: LogDensity, points: Array) -> tuple[Array, Array]:
    """Chib and Jeliazkov's (2001) estimate, for a one-block independence Metropolis step.

    The posterior ordinate at the mean is the flow into it from posterior draws, over the chance
    of leaving it. Arguments are as for `bridge_sampling`.
    """
    own, other, centre = _log_weights(key, log_density, points)
    inward, inward_variance = log_mean(jnp.minimum(centre - own, 0))
    outward, outward_variance = log_mean(jnp.minimum(other - centre, 0))
    return centre - inward + outward, jnp.sqrt(inward_variance + outward_variance)


FROM_DRAWS = {"bridge": bridge_sampling, "chib_jeliazkov": chib_jeliazkov}
