"""The posterior of a system with its latent data integrated out, under the sweep's prior.

It is a density over a *point*: the position of `jaxsel.latent.parameters`, in which the
posterior is close to normal, with log(nu - minimum) in place of 1 / nu (and nothing if nu is
fixed), so that every real vector is valid.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsel.latent.likelihood import log_likelihood
from jaxsel.latent.parameters import correlation_factor, dot, error_parameters, natural, position_of
from jaxsel.latent.system import Layout, SystemData
from jaxsel.mcmc.blocks.covariance import Covariance
from jaxsel.mcmc.blocks.cutpoints import gap_slice
from jaxsel.mcmc.blocks.latent import simulates_missing
from jaxsel.mcmc.gibbs import Gibbs, GibbsState, SweepData
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.laws.normal import NormalErrors
from jaxsel.mcmc.laws.student import StudentErrors, StudentState
from jaxsel.mcmc.parameters import Parameters, identified
from jaxsel.mcmc.prior import RegressionPrior, SystemPrior
from jaxsel.mcmc.target import Target
from jaxsel.mle.derivatives import Derivatives, plain_derivatives
from jaxsel.mle.maximize import full_box
from jaxsel.mle.optimize import Box, Objective, Optimum
from jaxsel.mle.search import search, search_grid
from jaxsel.mle.system import system_likelihood
from jaxsel.mle.twostep import rough_position

_MOST_EQUATIONS = 4  # Beyond this the likelihood's graph compiles too slowly to pay.


def supports(layout: Layout) -> bool:
    """Whether the marginal kernels can sample a layout."""
    return layout.has_likelihood and len(layout) <= _MOST_EQUATIONS


def samples_nu(law: ErrorLaw) -> bool:
    return isinstance(law, StudentErrors) and not law.fixed_nu


def position_at(law: ErrorLaw, point: Array, prior: SystemPrior) -> Array:
    """The likelihood's position at a point."""
    if samples_nu(law):
        return point.at[-1].set(1 / (prior.law.minimum + jnp.exp(point[-1])))
    return jnp.append(point, 1 / prior.law.minimum) if isinstance(law, StudentErrors) else point


def point_at(law: ErrorLaw, position: Array, prior: SystemPrior) -> Array:
    """The inverse of `position_at`."""
    if samples_nu(law):
        excess = 1 / position[-1] - prior.law.minimum
        return position.at[-1].set(jnp.log(jnp.where(excess > 0, excess, 1.0)))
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
    scales: list[Any] = []
    links, variances, coefficients, gaps = [], [], [], []
    log_jacobian = jnp.zeros((), point.dtype)
    all_gaps = position[layout.cutpoint_slices[0].start :]
    for j, equation in enumerate(layout.equations):
        *factor, (*loadings, left) = correlation_factor(errors.correlation, (*equation.links, j))
        scale = 1 / left if equation.rule.discrete else errors.scales[j]
        slopes: list[Any] = []
        for place in reversed(range(len(loadings))):
            below = [row[place] for row in factor[place + 1 :]]
            slopes.insert(0, (loadings[place] - dot(below, slopes)) / factor[place][-1])
        for place, k in enumerate(equation.links):
            room = 1 - dot(loadings[:place], loadings)
            stretch = (room - loadings[place] ** 2) / room**0.5
            log_jacobian += jnp.log(stretch * scale / (scales[k] * factor[place][-1]))
        unit = scale if equation.rule.discrete else 1.0
        log_jacobian += equation.size * jnp.log(unit) - 2 * jnp.log(left)
        log_jacobian += 0.0 if equation.rule.discrete else math.log(2)
        rescaled = [a * scale / scales[k] for a, k in zip(slopes, equation.links, strict=True)]
        links.append(jnp.array(rescaled, point.dtype))
        scales.append(scale)
        variances.append(1.0 if equation.rule.discrete else (scale * left) ** 2)
        coefficients.append(position[layout.coefficient_slices[j]] * unit)
        gaps.append(all_gaps[gap_slice(layout, j)] + jnp.log(unit))
    state: Any = Covariance(tuple(links), jnp.array(variances, point.dtype))
    if isinstance(law, StudentErrors):
        state = StudentState(state, 1 / position[-1], None)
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


def log_posterior(law: ErrorLaw, point: Array, data: SystemData, prior: SystemPrior) -> Array:
    """Log likelihood plus `log_prior`."""
    total = log_likelihood(position_at(law, point, prior), data)
    total += log_prior(law, data.layout, point, prior)
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def posterior_objective(law: ErrorLaw, data: SystemData, prior: SystemPrior) -> Objective:
    """The log posterior, with derivatives built on those of the likelihood."""

    def expansion(point: Array) -> Derivatives:
        centre = position_at(law, point, prior)
        value, gradient, hessian = system_likelihood(data).derivatives(centre)

        def local(at: Array) -> Array:
            step = position_at(law, at, prior) - centre
            quadratic = value + step @ (gradient + 0.5 * hessian @ step)
            return quadratic + log_prior(law, data.layout, at, prior)

        return plain_derivatives(local, point)

    return Objective(partial(log_posterior, law, data=data, prior=prior), expansion)


@dataclass(frozen=True)
class SystemPosterior(Target):
    """That posterior, for the marginal kernels."""

    law: ErrorLaw = field(default_factory=NormalErrors)

    def log_density(self, point: Array, data: SystemData, prior: SystemPrior) -> Array:
        return log_posterior(self.law, point, data, prior)

    def modes(self, data: SystemData, prior: SystemPrior) -> Optimum:
        start = point_at(self.law, rough_position(data), prior)
        box = Box(*(limit[: len(start)] for limit in full_box(data.layout, start)))
        if samples_nu(self.law):
            box = Box(box.lower.at[-1].set(-20.0), box.upper.at[-1].set(20.0))
        objective = posterior_objective(self.law, data, prior)
        slots = list(data.layout.correlation_slots.values())
        return search(objective, start, box, slots, search_grid(len(slots), True), True, 1e-3, 50)

    def values(self, point: Array, data: SystemData, prior: SystemPrior) -> Array:
        return natural(data.layout, position_at(self.law, point, prior))

    def prepare_sweep(self, data: SystemData, prior: SystemPrior) -> SweepData | None:
        """A sweep may follow a marginal move only if one pass draws the latent data exactly."""
        layout = data.layout
        filled = any(simulates_missing(layout, j, False) for j in range(len(layout)))
        exact = layout.directly_observed and layout.intervals_per_row <= 1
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
