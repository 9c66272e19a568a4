"""The posterior of a system with its latent data integrated out, under the sweep's prior.

It is a density over a *point*: the position of `jaxsel.latent.parameters`, in which the
posterior is close to normal, with log(nu - minimum) in place of 1 / nu (and nothing if nu is
fixed), so that every real vector is valid.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsel.latent.likelihood import log_likelihood
from jaxsel.latent.parameters import correlation_factor, dot, error_parameters, natural, position_of
from jaxsel.latent.system import Layout, Scalar, SystemData
from jaxsel.mcmc.blocks.covariance import Covariance
from jaxsel.mcmc.blocks.cutpoints import gap_slice
from jaxsel.mcmc.blocks.latent import simulates_missing
from jaxsel.mcmc.gibbs import Gibbs, GibbsState, SweepData
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.laws.normal import NormalErrors
from jaxsel.mcmc.laws.student import StudentErrors, StudentState
from jaxsel.mcmc.padding import COARSE, PaddedPosterior, padded_system
from jaxsel.mcmc.parameters import Parameters, identified, rescales_an_offset
from jaxsel.mcmc.prior import RegressionPrior, SystemPrior
from jaxsel.mcmc.target import Ridges, Target
from jaxsel.mle.derivatives import Derivatives, RowLikelihood, plain_derivatives
from jaxsel.mle.maximize import full_box
from jaxsel.mle.optimize import Box, Objective, Optimum
from jaxsel.mle.search import search, search_grid
from jaxsel.mle.system import system_likelihood
from jaxsel.mle.twostep import rough_position
from jaxsel.numerics.arrays import item, namespace, on_host, replaced, roomy_size
from jaxsel.runtime.programs import run_compiled

_MOST_EQUATIONS = 4  # Beyond this the likelihood's graph compiles too slowly to pay.
_BLOCK_ROWS = 256  # For a group of points, these stay in a processor's cache.
_LEAST_ROWS = 4096


def supports(layout: Layout) -> bool:
    """Whether the marginal kernels can sample a layout."""
    return layout.has_likelihood and len(layout) <= _MOST_EQUATIONS


def samples_nu(law: ErrorLaw) -> bool:
    return isinstance(law, StudentErrors) and not law.fixed_nu


def position_at(law: ErrorLaw, point: Array, prior: SystemPrior) -> Array:
    """The likelihood's position at a point."""
    xp = namespace(point, prior.law)
    if samples_nu(law):
        return replaced(point, -1, 1 / (prior.law.minimum + xp.exp(point[-1])))
    return xp.append(point, 1 / prior.law.minimum) if isinstance(law, StudentErrors) else point


def point_at(law: ErrorLaw, position: Array, prior: SystemPrior) -> Array:
    """The inverse of `position_at`."""
    if samples_nu(law):
        excess = 1 / position[-1] - prior.law.minimum
        xp = namespace(excess)
        return replaced(position, -1, xp.log(xp.where(excess > 0, excess, 1.0)))
    return position[:-1] if isinstance(law, StudentErrors) else position


def point_of(law: ErrorLaw, parameters: Parameters, data: SystemData, prior: SystemPrior) -> Array:
    """The point at the sweep's parameters."""
    return point_at(law, position_of(data.layout, identified(law, parameters, data)), prior)


def sweep_parameters(
    law: ErrorLaw, layout: Layout, point: Array, prior: SystemPrior
) -> tuple[Parameters, Array]:
    """The sweep's parameters at a point, and the log Jacobian of the map.

    The Jacobian is that to coefficients, links, log variances and log gaps. It is block
    triangular, since an equation's regression depends only on the equations before it.
    """
    position = position_at(law, point, prior)
    errors = error_parameters(layout, position[layout.coefficient_count :])
    scales: list[Scalar] = []
    links, variances, coefficients, gaps = [], [], [], []
    log_jacobian = jnp.zeros((), point.dtype)
    all_gaps = position[layout.cutpoint_slices[0].start :]
    for j, equation in enumerate(layout.equations):
        *factor, (*loadings, left) = correlation_factor(errors.correlation, (*equation.links, j))
        scale = 1 / left if equation.rule.discrete else errors.scales[j]
        slopes: list[Scalar] = []
        for place in reversed(range(len(loadings))):
            below = [row[place] for row in factor[place + 1 :]]
            slopes.insert(0, (loadings[place] - dot(below, slopes)) / factor[place][-1])
        for place, k in enumerate(equation.links):
            room = 1 - dot(loadings[:place], loadings)
            stretch = (room - loadings[place] ** 2) / room**0.5
            log_jacobian += jnp.log(stretch * scale / (scales[k] * factor[place][-1]))
        unit = scale if equation.rule.discrete else 1.0
        part = layout.coefficient_slices[j]
        size = equation.size if prior.real is None else jnp.sum(prior.real[part])
        log_jacobian += size * jnp.log(unit) - 2 * jnp.log(left)
        log_jacobian += 0.0 if equation.rule.discrete else math.log(2)
        rescaled = [a * scale / scales[k] for a, k in zip(slopes, equation.links, strict=True)]
        links.append(jnp.array(rescaled, point.dtype))
        scales.append(scale)
        variances.append(1.0 if equation.rule.discrete else (scale * left) ** 2)
        coefficients.append(position[part] * unit)
        gaps.append(all_gaps[gap_slice(layout, j)] + jnp.log(unit))
    covariance = Covariance(tuple(links), jnp.array(variances, point.dtype))
    state: Covariance | StudentState = covariance
    if isinstance(law, StudentErrors):
        state = StudentState(covariance, 1 / position[-1], None)
    return Parameters(jnp.concatenate(coefficients), jnp.concatenate(gaps), state), log_jacobian


def log_prior(law: ErrorLaw, layout: Layout, point: Array, prior: SystemPrior) -> Array:
    """The log prior density of a point, less `log_prior_constant`."""
    parameters, total = sweep_parameters(law, layout, point, prior)
    total += prior.coefficients.log_kernel(parameters.coefficients)
    total += prior.gaps.log_kernel(parameters.log_gaps) if len(parameters.log_gaps) else 0.0
    total += prior.law.log_kernel(point[-1]) if samples_nu(law) else 0.0
    links, variances = (
        parameters.errors.covariance if isinstance(law, StudentErrors) else parameters.errors
    )
    for j, regression in enumerate(prior.regressions):
        total += regression.log_kernel(links[j], variances[j] if j in layout.scale_slots else None)
    return total


def log_prior_constant(law: ErrorLaw, layout: Layout, prior: SystemPrior) -> Array:
    """What normalises the prior. Samplers do without it, and marginal likelihoods need it."""
    total = prior.coefficients.log_constant() + prior.gaps.log_constant()
    total += prior.law.log_constant() if samples_nu(law) else 0.0
    free = [j in layout.scale_slots for j in range(len(layout))]
    return total + sum(map(RegressionPrior.log_constant, prior.regressions, free))


def _with_prior(
    target: "SystemPosterior",
    layout: Layout,
    point: Array,
    likelihood: Derivatives,
    prior: SystemPrior,
) -> Derivatives:
    """The log posterior's derivatives in the point, from the likelihood's in the position."""
    centre = target.position_at(point, layout, prior)

    def local(at: Array) -> Array:
        step = target.position_at(at, layout, prior) - centre
        return likelihood.quadratic(step) + target.log_prior(at, layout, prior)

    return plain_derivatives(local, point)


def posterior_objective(
    target: "SystemPosterior", data: SystemData, prior: SystemPrior
) -> Objective:
    """The log posterior, with derivatives built on those of the likelihood."""
    likelihood = target.likelihood(data)
    value = partial(target.log_density, data=data, prior=prior)

    def traced(point: Array) -> Derivatives:
        found = likelihood.derivatives(target.position_at(point, data.layout, prior))
        return _with_prior(target, data.layout, point, found, prior)

    if not on_host(data, prior):
        return Objective(value, traced)
    padded = padded_system(
        data._replace(designs=tuple(x[:, :0] for x in data.designs)), prior, COARSE
    )
    spare = padded.spare

    def from_host(point: Array) -> Derivatives:
        position = target.position_at(point, data.layout, prior)
        found = spare.insert_derivatives(likelihood.derivatives(position))
        arguments = target, padded.data.layout, spare.insert(point), found, padded.prior
        return spare.remove_derivatives(run_compiled(_with_prior, *arguments))

    return Objective(value, from_host)


@dataclass(frozen=True)
class SystemPosterior(Target[SystemData, SystemPrior]):
    """That posterior, for the marginal kernels."""

    law: ErrorLaw = field(default_factory=NormalErrors)

    def position_at(self, point: Array, layout: Layout, prior: SystemPrior) -> Array:
        return position_at(self.law, point, prior)

    def point_at(self, position: Array, layout: Layout, prior: SystemPrior) -> Array:
        return point_at(self.law, position, prior)

    def likelihood(self, data: SystemData) -> RowLikelihood:
        return system_likelihood(data)

    def rough_position(self, data: SystemData) -> Array:
        return rough_position(data)

    def log_prior(self, point: Array, layout: Layout, prior: SystemPrior) -> Array:
        return log_prior(self.law, layout, point, prior)

    def log_prior_constant(self, layout: Layout, prior: SystemPrior) -> Array:
        return log_prior_constant(self.law, layout, prior)

    def log_density(self, point: Array, data: SystemData, prior: SystemPrior) -> Array:
        total = log_likelihood(self.position_at(point, data.layout, prior), data)
        total += self.log_prior(point, data.layout, prior)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def box(self, layout: Layout, start: Array) -> Box:
        box = Box(*(limit[: len(start)] for limit in full_box(layout, start)))
        if samples_nu(self.law):
            return Box(replaced(box.lower, -1, -20.0), replaced(box.upper, -1, 20.0))
        return box

    def modes(self, data: SystemData, prior: SystemPrior) -> Optimum:
        start = self.point_at(self.rough_position(data), data.layout, prior)
        box = self.box(data.layout, start)
        objective = posterior_objective(self, data, prior)
        slots = list(data.layout.correlation_slots.values())
        return search(objective, start, box, slots, search_grid(len(slots), True), True, 1e-3, 50)

    def modes_on_host(self, data: SystemData, prior: SystemPrior) -> Optimum:
        return self.modes(data, prior)

    def ridge_entries(self, layout: Layout, size: int) -> list[int]:
        """In a point of this size."""
        entries = list(layout.correlation_slots.values())
        return [*entries, size - 1] if samples_nu(self.law) else entries

    def ridges(self, centre: Array, data: SystemData, prior: SystemPrior) -> Ridges:
        objective = posterior_objective(self, data, prior)
        entries = self.ridge_entries(data.layout, len(centre))
        return Ridges(objective, self.box(data.layout, centre), entries)

    def padded_posterior(
        self, data: SystemData, prior: SystemPrior, multiple: int
    ) -> PaddedPosterior[SystemData, SystemPrior]:
        return padded_system(data, prior, multiple)

    def for_batches(self, data: SystemData) -> SystemData:
        """Blocks of rows along a first axis. There is room for more, and it costs no time."""
        rows = len(data.weight)
        extra = roomy_size(rows, _LEAST_ROWS) - rows

        def in_blocks(array: np.ndarray) -> np.ndarray:
            grown = np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, extra)])
            return np.moveaxis(grown.reshape(*array.shape[:-1], -1, _BLOCK_ROWS), -2, 0)

        return jax.tree.map(in_blocks, data)

    def log_densities(self, points: Array, data: SystemData, prior: SystemPrior) -> Array:
        if data.weight.ndim == 1:
            return super().log_densities(points, data, prior)
        positions = jax.vmap(partial(self.position_at, layout=data.layout, prior=prior))(points)

        def add_block(number: Array, totals: Array) -> Array:
            return totals + jax.vmap(log_likelihood, (0, None))(positions, item(data, number))

        used = jnp.max(jnp.any(data.weight > 0, axis=1) * jnp.arange(1, len(data.weight) + 1))
        priors = jax.vmap(partial(self.log_prior, layout=data.layout, prior=prior))(points)
        totals = lax.fori_loop(0, used, add_block, priors)
        return jnp.where(jnp.isnan(totals), -jnp.inf, totals)

    def values(self, point: Array, data: SystemData, prior: SystemPrior) -> Array:
        return natural(data.layout, self.position_at(point, data.layout, prior))

    def prepare_sweep(self, data: SystemData, prior: SystemPrior) -> SweepData | None:
        """A sweep may follow a marginal move only if one pass draws the latent data exactly."""
        layout = data.layout
        filled = any(simulates_missing(layout, j, False) for j in range(len(layout)))
        exact = layout.directly_observed and layout.intervals_per_row <= 1
        exact &= not rescales_an_offset(self.law, data)
        return (
            Gibbs(self.law).prepare(data, prior)
            if exact and isinstance(self.law, NormalErrors) and not filled
            else None
        )

    def sweep(self, key: Array, point: Array, prepared: SweepData, prior: SystemPrior) -> Array:
        data = prepared.system
        before = GibbsState(self.parameters(point, data, prior), data.responses)
        after, _ = Gibbs(self.law).step(key, before, prepared, prior)
        return self.point_of(after.parameters, data, prior)

    def point_of(self, parameters: Parameters, data: SystemData, prior: SystemPrior) -> Array:
        return point_of(self.law, parameters, data, prior)

    def parameters(self, point: Array, data: SystemData, prior: SystemPrior) -> Parameters:
        return sweep_parameters(self.law, data.layout, point, prior)[0]
