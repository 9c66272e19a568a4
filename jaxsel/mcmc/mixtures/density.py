"""The normalised density of a mixture's parameters and data, over an unbounded space.

A *draw* holds the components that count: all those of a finite mixture, and the occupied ones of a
Dirichlet process. A discrete equation's coefficients and means are divided by the typical scale of
its components, which takes the free scale out of them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxsel.latent.components import component_rows
from jaxsel.latent.indices import linear_indices
from jaxsel.latent.system import Layout, SystemData
from jaxsel.mcmc.blocks.components import (
    component_priors,
    draw_slots,
    log_component_kernels,
    normal_components,
    relative_masses,
)
from jaxsel.mcmc.blocks.covariance import Covariance
from jaxsel.mcmc.blocks.cutpoints import cutpoints_of
from jaxsel.mcmc.laws.mixture import DirichletErrors, MixtureErrors
from jaxsel.mcmc.mixtures.coordinates import Coordinates, components_at, coordinates_of
from jaxsel.mcmc.mixtures.groups import intercept
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.numerics import draws, linalg

_QUADRATURE_POINTS = 4000


class Reported(NamedTuple):
    """A draw as it is reported, with what was taken out of it, all in the engine's units."""

    values: Array
    weights: Array
    means: Array
    covariances: Array
    origin: Array
    units: Array
    factor: Array


class Unbounded(NamedTuple):
    """A draw. `shared` is the coefficients, log gaps and log c_u.

    `own` has a row for each component: its log weight, and then its `Coordinates` in turn.
    """

    shared: Array
    own: Array


def parameter_count(law: MixtureErrors, layout: Layout, components: int) -> int:
    """The dimension of a draw."""
    own = 1 + 2 * (len(layout) - len(law.probits)) + len(layout.correlation_slots)
    gaps = sum(equation.rule.free_cutpoints for equation in layout.equations)
    return layout.coefficient_count + gaps + components * own


def _log_units(layout: Layout, law: MixtureErrors, weights: Array, at: Coordinates) -> list[Array]:
    return [
        (e.rule.discrete and j not in law.probits) * (weights @ at.log_scales[j])
        for j, e in enumerate(layout.equations)
    ]


def _by_coefficient(layout: Layout, values: list[Array]) -> Array:
    pairs = zip(layout.equations, values, strict=True)
    return jnp.concatenate([jnp.full(equation.size, value) for equation, value in pairs])


def _regressions(layout: Layout, mean: Array, matrix: Array) -> Covariance:
    links, variances = [], []
    for j, equation in enumerate(layout.equations):
        others = jnp.array(equation.links, int)
        slopes = linalg.solve_factored(
            linalg.cholesky(matrix[others][:, others]), matrix[others, j]
        )
        links.append(jnp.append(mean[j] - slopes @ mean[others], slopes))
        variances.append(matrix[j, j] - slopes @ matrix[others, j])
    return Covariance(tuple(links), jnp.stack(variances))


def unbounded(law: MixtureErrors, reported: Reported, data: SystemData) -> Unbounded:
    """Of each draw along the first axis."""
    layout = data.layout
    mixed = [j for j in range(len(layout)) if j not in law.probits]
    intercepts = jnp.stack([intercept(data, j) for j in range(len(layout))])

    def one(draw: Reported) -> Unbounded:
        means = draw.means * draw.units + draw.origin
        matrices = draw.covariances * jnp.outer(draw.units, draw.units)
        at = coordinates_of(layout, jax.vmap(_regressions, (None, 0, 0))(layout, means, matrices))
        weights = draw.weights / jnp.sum(draw.weights)
        units = [jnp.exp(x) for x in _log_units(layout, law, weights, at)]
        coefficients = draw.values[: layout.coefficient_count]
        coefficients *= _by_coefficient(layout, list(draw.units))
        coefficients -= draw.origin @ intercepts
        gaps = [
            jnp.diff(draw.values[part] * unit, prepend=0)
            for part, unit in zip(layout.cutpoint_slices, draw.units, strict=True)
        ]
        logs = jnp.log(jnp.concatenate([*gaps, draw.factor[None]]))
        own = [jnp.log(weights), *(at.means[j] / units[j] for j in mixed)]
        own += [*(at.log_scales[j] for j in mixed), *(x for row in at.angles for x in row)]
        shared = jnp.append(coefficients / _by_coefficient(layout, units), logs)
        return Unbounded(shared, jnp.stack(own, axis=1))

    return lax.map(one, reported)


def _coordinates(layout: Layout, law: MixtureErrors, own: Array) -> Coordinates:
    columns, zero = iter(own.T[1:]), jnp.zeros_like(own[:, 0])
    means = [zero if j in law.probits else next(columns) for j in range(len(layout))]
    log_scales = [zero if j in law.probits else next(columns) for j in range(len(layout))]
    angles = [[next(columns) for _ in equation.links] for equation in layout.equations]
    return Coordinates(means, log_scales, angles)


def _log_weight_constant(law: MixtureErrors, prior: SystemPrior, count: int, rows: Array) -> Array:
    """What the weights' prior lacks, for components that are taken in some one order.

    A Dirichlet process gives a partition of n rows into k parts the chance that it has under
    weights of density alpha^k B(alpha, n) / (w_1 ... w_k). Here alpha is integrated out.
    """
    own = prior.law
    if not isinstance(law, DirichletErrors):
        return math.lgamma(count + 1) + gammaln(count * own.weight) - count * gammaln(own.weight)
    shape, rate = own.concentration_shape, own.concentration_rate

    def log_integrand(x: Array) -> Array:
        log_beta = gammaln(jnp.exp(x) + 1) - x + gammaln(rows) - gammaln(jnp.exp(x) + rows)
        return (shape + count) * x - rate * jnp.exp(x) + log_beta

    # In log alpha: from far below the bulk, whose left tail falls at least as alpha^shape.
    power = shape + count - 1
    lowest = jnp.log(power / (rate + jnp.log(rows) + 1)) - 30 / power - 10 / jnp.sqrt(power)
    highest = jnp.log((power + 10 * jnp.sqrt(power) + 30) / rate)
    grid = jnp.linspace(lowest, highest, _QUADRATURE_POINTS)
    integral = jax.nn.logsumexp(log_integrand(grid)) + jnp.log(grid[1] - grid[0])
    return integral + shape * jnp.log(rate) - gammaln(shape)


def log_densities(
    law: MixtureErrors,
    seed: Array,
    points: Unbounded,
    data: SystemData,
    counted: Array,
    prior: SystemPrior,
) -> tuple[Array, Array]:
    """Of each draw, in the log ratios of its weights; and if new labels fill all its components."""
    layout, count = data.layout, points.own.shape[1]
    constant = _log_weight_constant(law, prior, count, jnp.sum(counted))
    weight_shape = 0.0 if isinstance(law, DirichletErrors) else prior.law.weight

    def one(item: tuple[Array, Unbounded]) -> tuple[Array, Array]:
        key, (shared, own) = item
        log_weights, at = jax.nn.log_softmax(own[:, 0]), _coordinates(layout, law, own)
        log_units = _log_units(layout, law, jnp.exp(log_weights), at)
        at = at._replace(means=[x * jnp.exp(u) for x, u in zip(at.means, log_units, strict=True)])
        stretches = _by_coefficient(layout, log_units)
        coefficients = shared[: layout.coefficient_count] * jnp.exp(stretches)
        log_gaps, log_factor = shared[layout.coefficient_count : -1], shared[-1]
        components, log_jacobians = components_at(layout, at, law.probits)

        priors = component_priors(prior, jnp.exp(log_factor))
        each = log_component_kernels(components, priors, law.probits) + log_jacobians
        each += sum(p.log_constant(True) for j, p in enumerate(priors) if j not in law.probits)
        each += weight_shape * log_weights + sum(log_units)
        total = constant + jnp.sum(each) + jnp.sum(stretches)
        total += prior.coefficients.log_density(coefficients) + prior.gaps.log_density(log_gaps)
        shape, ratio = prior.law.factor_shape, prior.law.factor_rate / jnp.exp(log_factor)
        total += shape * jnp.log(ratio) - ratio - gammaln(shape)

        values = jnp.zeros(layout.size, shared.dtype)
        for j, part in enumerate(layout.cutpoint_slices):
            values = values.at[part].set(cutpoints_of(layout, log_gaps, j))
        normals = jnp.exp(log_weights), *normal_components(layout, components)
        log_masses = component_rows(values, linear_indices(coefficients, data), normals, data)
        slots = draw_slots(key, relative_masses(log_masses))
        filled = jnp.all(jnp.any((slots == jnp.arange(count)[:, None]) & counted, axis=1))
        return total + jax.nn.logsumexp(log_masses, axis=0) @ data.weight, filled

    return lax.map(one, (jax.random.split(draws.make_key(seed), len(points.own)), points))
