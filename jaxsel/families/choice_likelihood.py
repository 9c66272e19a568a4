"""The simulated likelihood of the multinomial probit, on the scale that is reported.

A position holds the coefficients, the log sigma of each utility after the first, and the atanh of
the partial correlations, as that of a system does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.families.approximation import Simulation
from jaxsel.families.base import BlockFamily
from jaxsel.families.multinomial import ChoiceData, ChoicePrior, choice_region
from jaxsel.latent.blocks import Block, Exp
from jaxsel.latent.parameters import Correlations
from jaxsel.mle.derivatives import Argument, Derivatives, RowLikelihood
from jaxsel.mle.optimize import Box, Objective, Optimum, newton, unclimbed
from jaxsel.mle.slopes import expand_slopes
from jaxsel.numerics import ghk
from jaxsel.numerics.arrays import fori_loop, namespace

#: Where an optimiser stops and reports a boundary: |rho| = 0.999, or one sigma 150 times another.
_ATANH_RHO_LIMIT, _LOG_SIGMA_LIMIT = 3.8, 5.0
#: A larger variance of either kind of entry means that the data do not identify it.
_FLAT = 100.0
TETHERS = 1e6, 30.0, 2.0


def covariance_root(log_sigmas: Array, partials: Array) -> Array:
    """The lower Cholesky factor. Both arguments may have a last axis over the rows."""
    size, rows = len(log_sigmas), log_sigmas.shape[1:]
    entries = jnp.zeros((size, size, *rows), log_sigmas.dtype)
    entries = entries.at[np.tril_indices(size, -1)].set(partials)
    # Each partial correlation takes its share of the variance left by those before it.
    taken = jnp.log(jnp.cosh(entries))
    left = jnp.exp(log_sigmas[:, None] + taken - jnp.cumsum(taken, axis=1))
    return left * jnp.tanh(entries).at[np.diag_indices(size)].set(1)


@dataclass(frozen=True)
class _RowFunction:
    """Of each utility's mean, and then of the entries of the covariance."""

    size: int

    def __call__(self, values: list[Array], rows: tuple[Array, tuple, ghk.Paths]) -> Array:
        (choice, rivals, paths), size = rows, self.size
        entries = jnp.stack([jnp.zeros_like(values[-1]), *values[size:]])
        root = covariance_root(entries[:size], entries[size:])
        covariance = jnp.sum(root[:, None] * root[None], axis=2)
        region = choice_region(jnp.stack(values[:size]), covariance, choice, rivals)
        return ghk.log_chance(region, paths)


def _by_utility(data: ChoiceData) -> tuple[RowLikelihood, np.ndarray]:
    """The likelihood if the utilities shared no coefficient, and the matrix to its position."""
    xp, (size, common, _), own = namespace(data), data.varying.shape, len(data.person)
    entries = size * (size + 1) // 2 - 1
    arguments = [Argument(xp.vstack([data.person, part]), None) for part in data.varying]
    arguments += [Argument(None, None)] * entries
    rows = data.response, data.rivals, data.paths or ghk.paths_for(data.weight)
    places = [np.r_[j * own : (j + 1) * own, size * own + np.arange(common)] for j in range(size)]
    places.append(data.coefficient_count + np.arange(entries))
    copies = np.eye(data.coefficient_count + entries, dtype=data.weight.dtype)
    likelihood = RowLikelihood(_RowFunction(size), arguments, rows, data.weight, expand_slopes)
    return likelihood, copies[np.concatenate(places)]


def independent_position(data: ChoiceData) -> Array:
    """Alike, independent alternatives: the partial correlations are 1/2, 1/3, and so on."""
    size = len(data.varying)
    partials = np.arctanh(1 / (2 + np.tril_indices(size, -1)[1]))
    position = np.append(np.zeros(data.coefficient_count + size - 1), partials)
    return namespace(data).asarray(position, data.weight.dtype)


def tethered_climb(
    objective: Objective, start: Array, data: ChoiceData, tethers: Sequence[float] = TETHERS
) -> Optimum:
    """Climbs in which the covariance is drawn to its start, with each of these precisions in turn.

    The objective is concave in the coefficients alone. With poor ones, a free covariance runs off
    to a singular matrix.
    """
    xp = namespace(start)
    tied = (np.arange(len(start)) >= data.coefficient_count).astype(start.dtype)
    box = Box(xp.full_like(start, -xp.inf), xp.full_like(start, xp.inf))

    def climb(stage: Array, last: Optimum) -> Optimum:
        precision = xp.asarray(tethers, start.dtype)[stage] * tied

        def derivatives(at: Array) -> Derivatives:
            (value, gradient, hessian), pull = objective.derivatives(at), precision * (at - start)
            value = value - pull @ (at - start) / 2
            return Derivatives(value, gradient - pull, hessian - xp.diag(precision))

        penalised = Objective(lambda at: derivatives(at).value, derivatives)
        return newton(penalised, last.position, box, 1e-2, 30)

    return fori_loop(len(tethers), climb, unclimbed(start))


@dataclass(frozen=True)
class ChoiceLikelihood(BlockFamily[ChoiceData, ChoicePrior]):
    by_row: ClassVar[bool] = True

    def blocks(self, data: ChoiceData) -> tuple[Block, ...]:
        size, coefficients = len(data.varying), Block("outcome", size=data.coefficient_count)
        if size == 1:
            return (coefficients,)
        sigmas = Exp(reaches_zero=False), (-_LOG_SIGMA_LIMIT, _LOG_SIGMA_LIMIT)
        links = tuple(tuple(range(j)) for j in range(size))
        rhos = Correlations(links), (-_ATANH_RHO_LIMIT, _ATANH_RHO_LIMIT)
        return (
            coefficients,
            Block("sigma", "sigma", size - 1, *sigmas),
            Block("rho", "rho", size * (size - 1) // 2, *rhos),
        )

    def start(self, data: ChoiceData) -> Array:
        return tethered_climb(self.objective(data), independent_position(data), data).position

    def unit_log_likelihoods(self, point: Array, data: ChoiceData) -> Array:
        likelihood, copies = _by_utility(data)
        return likelihood.terms(copies @ point)

    def objective(self, data: ChoiceData) -> Objective:
        likelihood, copies = _by_utility(data)

        def derivatives(point: Array) -> Derivatives:
            value, gradient, hessian = likelihood.derivatives(copies @ point)
            return Derivatives(value, gradient @ copies, copies.T @ hessian @ copies)

        return Objective(lambda point: likelihood.value(copies @ point), derivatives)

    def scores(self, point: Array, data: ChoiceData) -> Array:
        likelihood, copies = _by_utility(data)
        return copies.T @ likelihood.scores(copies @ point)

    def approximation(self, data: ChoiceData) -> Simulation[ChoiceData] | None:
        return Simulation(data) if len(data.varying) > 1 else None

    def is_flat(self, covariance: Array, data: ChoiceData) -> Array:
        return (covariance.diagonal()[data.coefficient_count :] > _FLAT).any()
