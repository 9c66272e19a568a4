"""The posterior of the multinomial probit, for moves given the GHK uniforms.

A point holds the coefficients over a typical standard deviation of the errors, each utility's log
sigma on the prior's free scale, and the atanh of the partial correlations. So the direction that
the likelihood does not see is a straight line, and no one alternative sets the coefficients' unit.
"""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.families import covariances
from jaxsel.families.choice_likelihood import (
    TETHERS,
    ChoiceLikelihood,
    covariance_root,
    independent_position,
    tethered_climb,
)
from jaxsel.families.multinomial import (
    FREE_SCALE,
    ChoiceData,
    ChoicePrior,
    Multinomial,
    UtilitySweep,
    choice_region,
    mean_utilities,
)
from jaxsel.mcmc.driver import Kernel, Record
from jaxsel.mcmc.ghk import PathTarget
from jaxsel.mle.derivatives import Derivatives, plain_derivatives
from jaxsel.mle.optimize import Objective, Optimum
from jaxsel.numerics import ghk
from jaxsel.numerics.arrays import Values, namespace
from jaxsel.runtime.programs import compiled

#: The sweep is cheap and mixes slowly, so in place of these moves a step makes several.
_SWEEPS = 10


def _parts(point: Array, prior: ChoicePrior) -> list[Array]:
    """The relative coefficients, the log sigmas and the partial correlations."""
    count = len(prior.coefficients.mean)
    return jnp.split(point, [count, count + len(prior.covariance)])


def _unit(root: Array) -> Array:
    """The root mean variance of the difference between two alternatives' errors."""
    size = len(root)
    return jnp.sqrt(2 * (jnp.sum(root**2) - jnp.sum(root.sum(axis=0) ** 2) / (size + 1)) / size)


@compiled
def _position(point: Array, prior: ChoicePrior) -> Array:
    """That of `ChoiceLikelihood`."""
    relative, log_sigmas, partials = _parts(point, prior)
    unit = _unit(covariance_root(log_sigmas - log_sigmas[0], partials))
    return jnp.concatenate([relative * unit, log_sigmas[1:] - log_sigmas[0], partials])


def _point(values: Array, scale: Array, data: ChoiceData) -> Array:
    """At the reported values and the free scale."""
    count, size = data.coefficient_count, len(data.varying)
    position = ChoiceLikelihood().point_at(values, data)
    coefficients, log_sigmas, partials = jnp.split(position, [count, count + size - 1])
    log_sigmas = jnp.insert(log_sigmas, 0, 0)
    relative = coefficients / _unit(covariance_root(log_sigmas, partials))
    return jnp.concatenate([relative, log_sigmas + jnp.log(scale), partials])


@compiled
def points_at(values: Array, scales: Values, data: ChoiceData) -> Array:
    """Of draws by chain."""
    return jax.vmap(jax.vmap(partial(_point, data=data)))(values, jnp.asarray(scales))


def _log_prior(point: Array, prior: ChoicePrior) -> Array:
    """Normalised. The Jacobian is that to coefficients, links and log variances, row by row."""
    relative, log_sigmas, partials = _parts(point, prior)
    root, size = covariance_root(log_sigmas, partials), len(log_sigmas)
    unit, powers = _unit(root), (2 * np.arange(size) - size + 1).astype(point.dtype)
    stretches = (1 + np.tril_indices(size, -1)[1]).astype(point.dtype)
    log_jacobian = powers @ jnp.log(root.diagonal()) + stretches @ jnp.log(jnp.cosh(partials))
    log_jacobian += len(relative) * jnp.log(unit) + size * math.log(2)
    own = covariances.log_prior(covariances.entries_at_root(root), prior.covariance)
    return prior.coefficients.log_density(relative * unit) + own + log_jacobian


@compiled
def _with_prior(point: Array, likelihood: Derivatives, prior: ChoicePrior) -> Derivatives:
    """The log posterior's derivatives in the point, from the likelihood's in the position."""

    def local(at: Array) -> Array:
        step = _position(at, prior) - _position(point, prior)
        return likelihood.quadratic(step) + _log_prior(at, prior)

    return plain_derivatives(local, point)


@dataclass(frozen=True)
class ChoicePaths(PathTarget[ChoiceData, ChoicePrior]):
    def split_density(
        self, point: Array, data: ChoiceData, prior: ChoicePrior
    ) -> tuple[Array, ghk.Region]:
        relative, log_sigmas, partials = _parts(point, prior)
        root = covariance_root(log_sigmas, partials)
        means, root = mean_utilities(relative, data.person, data.varying), root / _unit(root)
        region = choice_region(means, root @ root.T, data.response, data.rivals)
        return _log_prior(point, prior), region

    def log_density(self, point: Array, data: ChoiceData, prior: ChoicePrior) -> Array:
        rest, region = self.split_density(point, data, prior)
        return rest + ghk.log_chance(region, data.paths) @ data.weight

    def modes(self, data: ChoiceData, prior: ChoicePrior) -> Optimum:
        few = data._replace(paths=ghk.paths_for(data.weight, ghk.FEW_PATHS))
        likelihood = ChoiceLikelihood().objective(few)

        def derivatives(point: Array) -> Derivatives:
            found = likelihood.derivatives(_position(point, prior))
            return _with_prior(point, found, prior)

        start = namespace(data).insert(independent_position(data), data.coefficient_count, 0)
        objective = Objective(lambda point: derivatives(point).value, derivatives)
        end = tethered_climb(objective, start, data, (TETHERS[0], 0.0))
        return jax.tree.map(lambda field: field[None], end)

    def modes_on_host(self, data: ChoiceData, prior: ChoicePrior) -> Optimum:
        return self.modes(data, prior)

    def parameters(self, point: Array, data: ChoiceData, prior: ChoicePrior) -> Array:
        """The point of `Multinomial`."""
        relative, log_sigmas, partials = _parts(point, prior)
        root = covariance_root(log_sigmas, partials)
        return jnp.append(relative * _unit(root), covariances.entries_at_root(root))

    def point_of(self, parameters: Array, data: ChoiceData, prior: ChoicePrior) -> Array:
        scale = jnp.exp(parameters[-len(data.varying)] / 2)
        return _point(Multinomial().natural(parameters, data), scale, data)

    def values(self, point: Array, data: ChoiceData, prior: ChoicePrior) -> Array:
        return Multinomial().natural(self.parameters(point, data, prior), data)

    def record(self, point: Array, data: ChoiceData, prior: ChoicePrior) -> Record:
        scale = jnp.exp(point[data.coefficient_count])
        return super().record(point, data, prior) | {FREE_SCALE: scale}

    def plain_sweep(self) -> Kernel:
        return UtilitySweep(Multinomial(), _SWEEPS)
