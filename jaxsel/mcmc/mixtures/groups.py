"""Moves along the directions in which the likelihood is flat (Liu and Sabatti, 2000).

An intercept trades off with the components' means, and a discrete equation has no scale. Only the
prior limits either, while given the latent data the sweep can hardly move them. The moves leave
the empty components out, so those must be drawn next.
"""

import jax.numpy as jnp
from jax import Array

from jaxsel.latent.system import Layout, SystemData
from jaxsel.mcmc.blocks.components import component_priors, errors_in, log_component_kernels
from jaxsel.mcmc.blocks.covariance import Covariance
from jaxsel.mcmc.blocks.cutpoints import gap_slice
from jaxsel.mcmc.blocks.metropolis import slice_step
from jaxsel.mcmc.blocks.rows import innovation, own_precision, pull
from jaxsel.mcmc.blocks.smooths import SmoothState
from jaxsel.mcmc.gibbs import GibbsState
from jaxsel.mcmc.padding import padded_least_squares
from jaxsel.mcmc.parameters import Parameters
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.numerics import draws

_LOG_SCALE_WIDTH = 2.0


def intercept(data: SystemData, j: int) -> Array:
    """The coefficients of all equations that add one to index j; zeros if there are none."""
    weight = data.weight * data.observed[j]
    own = padded_least_squares(data.designs[j], jnp.ones_like(weight), weight)
    miss = (own @ data.designs[j] - 1) ** 2 @ weight
    exact = miss < jnp.finfo(weight.dtype).eps * jnp.sum(weight)
    whole = jnp.zeros(data.layout.coefficient_count, weight.dtype)
    return whole.at[data.layout.coefficient_slices[j]].set(jnp.where(exact, own, 0))


def draw_location(
    key: Array, state: GibbsState, data: SystemData, prior: SystemPrior, j: int, direction: Array
) -> GibbsState:
    """Add to equation j's `intercept` what is taken from its errors' means: an exact draw."""
    layout, parameters, mixture = data.layout, state.parameters, state.parameters.errors
    law = errors_in(mixture.components, lambda values: values)
    zeros = [jnp.zeros_like(mixture.counts)] * len(layout)
    held = [(mixture.counts > 0) / prior.law.spread] * len(layout)
    slope = prior.coefficients.precision @ direction
    precision = slope @ direction + jnp.sum(own_precision(layout, law, held, j))
    shift = slope @ (prior.coefficients.mean - parameters.coefficients)
    shift -= jnp.sum(pull(layout, law, held, zeros, j))
    step = (shift + jnp.sqrt(precision) * draws.normal(key, (), shift.dtype)) / precision
    step = jnp.where(jnp.any(direction != 0), step, 0)

    errors = [step * (k == j) + zero for k, zero in enumerate(zeros)]
    links = tuple(
        own.at[:, 0].set(-innovation(layout, law, errors, k))
        for k, own in enumerate(mixture.components.links)
    )
    parameters = parameters._replace(
        coefficients=parameters.coefficients + step * direction,
        errors=mixture._replace(components=mixture.components._replace(links=links)),
    )
    # Where a missing response is simulated, the regressors may be blank, the constant too.
    lag = step * (direction[layout.coefficient_slices[j]] @ data.designs[j] - 1)
    latent = state.latent[j] + jnp.where(data.observed[j], 0, lag)
    return GibbsState(parameters, (*state.latent[:j], latent, *state.latent[j + 1 :]))


def _own_coefficients(layout: Layout, prior: SystemPrior, j: int) -> Array:
    """One for equation j's coefficients, but for the spare ones."""
    own = jnp.zeros_like(prior.coefficients.mean).at[layout.coefficient_slices[j]].set(1)
    return own if prior.real is None else own * prior.real


def _rescaled(
    parameters: Parameters, layout: Layout, prior: SystemPrior, j: int, log_factor: Array
) -> Parameters:
    factor, mixture = jnp.exp(log_factor), parameters.errors
    links = list(mixture.components.links)
    links[j] *= factor
    for later, equation in enumerate(layout.equations):
        if j in equation.links:
            links[later] = links[later].at[:, 1 + equation.links.index(j)].divide(factor)
    variances = mixture.components.variances.at[:, j].multiply(factor**2)
    return Parameters(
        parameters.coefficients * jnp.where(_own_coefficients(layout, prior, j) > 0, factor, 1),
        parameters.log_gaps.at[gap_slice(layout, j)].add(log_factor),
        mixture._replace(components=Covariance(tuple(links), variances)),
        tuple(
            SmoothState(own.bends * factor, own.variance * factor**2) if term.equation == j else own
            for term, own in zip(layout.smooths, parameters.smooths, strict=True)
        ),
    )


def draw_scale(
    key: Array, state: GibbsState, layout: Layout, prior: SystemPrior, j: int
) -> GibbsState:
    """Multiply all of discrete equation j by one factor: a slice step in its log."""
    mixture = state.parameters.errors
    occupied, priors = mixture.counts > 0, component_priors(prior, mixture.factor)
    dependents = sum(j in equation.links for equation in layout.equations)
    # The Jacobians of the latent data and of any bends cancel with their densities' heights.
    power = jnp.sum(occupied) * (1 + len(layout.equations[j].links) - dependents)
    power += jnp.sum(_own_coefficients(layout, prior, j))

    def log_density(log_factor: Array) -> Array:
        moved = _rescaled(state.parameters, layout, prior, j, log_factor)
        kernels = log_component_kernels(moved.errors.components, priors, ())
        total = power * log_factor + jnp.sum(jnp.where(occupied, kernels, 0))
        total += prior.coefficients.log_kernel(moved.coefficients)
        total += prior.gaps.log_kernel(moved.log_gaps)
        for own, term in zip(prior.smooths, moved.smooths, strict=True):
            squares = own.rate + (term.bends - own.mean) ** 2 @ (0.5 / own.bend_variances)
            total -= own.shape * jnp.log(term.variance) + squares / term.variance
        return total

    log_factor = slice_step(key, jnp.zeros_like(mixture.factor), log_density, _LOG_SCALE_WIDTH)
    latent = (*state.latent[:j], state.latent[j] * jnp.exp(log_factor), *state.latent[j + 1 :])
    return GibbsState(_rescaled(state.parameters, layout, prior, j, log_factor), latent)
