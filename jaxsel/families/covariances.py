"""A free covariance matrix as part of a point: the links, then the log variances, of its chain.

The chain of regressions, its prior and its update are those of a system of continuous equations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.latent.blocks import Transform
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.responses import Continuous
from jaxsel.latent.system import Equation, Layout
from jaxsel.mcmc.blocks.coefficients import link_matrix
from jaxsel.mcmc.blocks.covariance import Covariance, draw_regressions, scatter, update_regression
from jaxsel.mcmc.prior import RegressionPrior
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import namespace

Prior = Sequence[RegressionPrior]


@cache
def chain_layout(size: int) -> Layout:
    equations = tuple(Equation(Continuous(), 0, links=tuple(range(j))) for j in range(size))
    return Layout(equations, Normal())


def entry_count(size: int) -> int:
    return size * (size + 1) // 2


def unpack(entries: Array, size: int) -> Covariance:
    links = tuple(entries[entry_count(j - 1) : entry_count(j)] for j in range(size))
    return Covariance(links, jnp.exp(entries[-size:]))


def pack(covariance: Covariance) -> Array:
    return jnp.concatenate([*covariance.links, jnp.log(covariance.variances)])


def matrix(entries: Array, size: int) -> Array:
    return unpack(entries, size).matrix(chain_layout(size))


def precision(entries: Array, size: int) -> Array:
    links, variances = unpack(entries, size)
    unit = link_matrix(chain_layout(size), links).astype(variances.dtype)
    return (unit.T / variances) @ unit


def sigmas_and_rhos(entries: Array, size: int) -> Array:
    """The standard deviations, then the correlations below the diagonal, row by row."""
    covariance = matrix(entries, size)
    sigmas = jnp.sqrt(jnp.diagonal(covariance))
    return jnp.append(sigmas, (covariance / jnp.outer(sigmas, sigmas))[np.tril_indices(size, -1)])


def reported_matrix(values: Array, size: int) -> Array:
    """The covariance matrix, from what `sigmas_and_rhos` gives."""
    below = jnp.zeros((size, size), values.dtype).at[np.tril_indices(size, -1)].set(values[size:])
    correlation = below + below.T + jnp.eye(size, dtype=values.dtype)
    return correlation * jnp.outer(values[:size], values[:size])


def entries_of(covariance: Array) -> Array:
    return entries_at_root(linalg.cholesky(covariance))


def entries_at_root(factor: Array) -> Array:
    """From the covariance's lower Cholesky factor."""
    xp = namespace(factor)
    roots = xp.diagonal(factor)
    links = -linalg.solve_lower(factor / roots, xp.eye(len(roots), dtype=roots.dtype))
    return xp.append(links[np.tril_indices(len(roots), -1)], 2 * xp.log(roots))


@dataclass(frozen=True)
class Spread(Transform):
    """To the standard deviations and correlations of so many variables."""

    size: int

    def forward(self, entries: Array) -> Array:
        return sigmas_and_rhos(entries, self.size)

    def inverse(self, values: Array) -> Array:
        covariance = reported_matrix(jnp.nan_to_num(values), self.size)
        # A maximum on the boundary has a singular matrix, and so no entries of its own.
        singular = ~jnp.all(jnp.isfinite(entries_of(covariance)))
        return entries_of(
            covariance + jnp.diag(singular * 1e-10 * (jnp.diagonal(covariance) + 1e-20))
        )

    def limiting(self, entries: Array, stopped: Array) -> Array:
        """A variable whose variance given the earlier ones is at its limit has none of its own."""
        dropped = jnp.where(stopped[-self.size :] < 0, jnp.exp(entries[-self.size :]), 0)
        covariance = matrix(entries, self.size)
        variances = jnp.diagonal(covariance) - dropped
        sigmas = jnp.sqrt(jnp.where(variances > dropped, variances, 0))
        scales = jnp.outer(sigmas, sigmas)
        rhos = jnp.where(scales > 0, jnp.clip(covariance / scales, -1, 1), jnp.nan)
        return jnp.append(sigmas, rhos[np.tril_indices(self.size, -1)])


def log_prior(entries: Array, prior: Prior) -> Array:
    links, variances = unpack(entries, len(prior))
    terms = [
        p.log_kernel(links[j], variances[j]) + p.log_constant(True) for j, p in enumerate(prior)
    ]
    return sum(terms[1:], terms[0])


def draw(key: Array, laws: Prior) -> Array:
    return pack(draw_regressions(key, laws, [True] * len(laws)))


def conditional(prior: Prior, columns: Sequence[Array] | Array) -> list[RegressionPrior]:
    """The posterior, given independent draws of the variables as equally long columns."""
    ones = jnp.ones_like(columns[0])
    products = scatter(list(columns), ones)
    count = jnp.asarray(len(ones), ones.dtype)
    return [update_regression(p, products[: j + 1, : j + 1], count) for j, p in enumerate(prior)]
