"""Rao-Blackwellised posterior ordinates from the Gibbs sweep, for normal errors.

They give Chib's (1995) marginal likelihood, and the generalised Savage-Dickey ratio (Verdinelli
and Wasserman, 1995) for uncorrelated errors. One compiled kernel serves every run they need.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.likelihood import row_log_likelihood
from jaxsel.latent.parameters import position_of
from jaxsel.latent.system import SystemData
from jaxsel.mcmc.blocks import smooths
from jaxsel.mcmc.blocks.covariance import Covariance, covariance_conditional
from jaxsel.mcmc.blocks.metropolis import choose
from jaxsel.mcmc.driver import Record, run
from jaxsel.mcmc.evidence import log_mean
from jaxsel.mcmc.gibbs import Gibbs, GibbsState, SweepData
from jaxsel.mcmc.parameters import Parameters, discrete_scales, draw_prior, identified, indices
from jaxsel.mcmc.prior import RegressionPrior, SystemPrior
from jaxsel.numerics import linalg, normal


class Target(NamedTuple):
    """A prior, the point at which ordinates are taken, and whether variances are held there."""

    prior: SystemPrior
    point: Parameters
    hold: Any


def _log_covariance_density(laws: Any, covariance: Covariance, data: SystemData) -> Array:
    """The density of links and log variances under normal-inverse-gamma or t laws."""
    total = jnp.zeros((), data.weight.dtype)
    for j, law in enumerate(laws):
        free = j in data.layout.scale_slots
        total += law.log_kernel(covariance.links[j], covariance.variances[j] if free else None)
        total += law.log_constant(free)
    return total


def _log_smoothness_density(
    point: Parameters, given: Parameters | None, data: SystemData, prior: SystemPrior
) -> Any:
    """The density of the point's log smoothness variances: given some functions, or their prior."""
    total = 0.0
    for k, term in enumerate(point.smooths):
        bends = None if given is None else given.smooths[k].bends
        law = smooths.variance_law(data.smooths[k], bends, prior.smooths[k])
        total += law.log_kernel(law.mean, term.variance) + law.log_constant(True)  # type: ignore[assignment]
    return total


def _dense_vector(point: Parameters, data: SystemData) -> Array:
    return smooths.join_dense(data.layout, point.coefficients, [t.bends for t in point.smooths])


def _log_density_of_no_links(laws: Any, variances: Array) -> Array:
    """The density of all links at zero, given the variances."""
    given = [
        law._replace(precision=law.precision / d) for law, d in zip(laws, variances, strict=True)
    ]
    return sum(law.log_kernel(0 * law.mean, None) + law.log_constant(False) for law in given)  # type: ignore[return-value]


@dataclass(frozen=True)
class _Ordinates(Gibbs):
    """The sweep, reporting its conditional densities at the target's point."""

    def prepare(self, data: SystemData, prior: Any) -> SweepData:
        return super().prepare(data, prior.prior)

    def init(self, key: Array, data: SweepData, prior: Any) -> GibbsState:
        return super().init(key, data, prior.prior)

    def step(
        self, key: Array, state: GibbsState, data: SweepData, prior: Any
    ) -> tuple[GibbsState, Record]:
        (prior, point, hold), keys = prior, jax.random.split(key, 6)
        state = self.update_latent(keys[0], state, data, prior)
        current, layout = state.parameters, data.system.layout
        errors = self.errors(state, data)
        laws = covariance_conditional(
            keys[1], layout, current.errors, errors, data.active, prior.regressions
        )
        info = {
            "variances": _log_covariance_density(laws, point.errors, data.system),
            "no_links": _log_density_of_no_links(laws, current.errors.variances),
        }
        state = self.update_law(keys[2], state, data, prior)
        if prior.smooths:
            info["variances"] += _log_smoothness_density(point, current, data.system, prior)
            state = self.update_smoothness(keys[4], state, data, prior)
            state = self.update_long_terms(keys[5], state, data, prior)
        pairs = zip(state.parameters.smooths, point.smooths, strict=True)
        terms = tuple(own._replace(variance=fixed.variance) for own, fixed in pairs)
        held = state.parameters._replace(errors=point.errors, smooths=terms)
        state = state._replace(parameters=choose(hold, held, state.parameters))
        precision, shift = self.coefficient_law(state, data, prior)
        factor = linalg.cholesky(precision)
        gap = _dense_vector(point, data.system) @ factor - linalg.solve_lower(factor, shift)
        info["means"] = linalg.half_log_determinant(factor) + jnp.sum(normal.log_pdf(gap))
        return self.update_coefficients(keys[3], state, data, prior), info

    def report(self, kept: GibbsState, data: SweepData, prior: Any) -> Record:
        return {}


@jax.jit
def _any_point(key: Array, data: SystemData, prior: SystemPrior) -> Parameters:
    return draw_prior(key, Gibbs().law, data.layout, prior)


@jax.jit
def _log_joint(point: Parameters, data: SystemData, prior: SystemPrior) -> Array:
    """Log likelihood plus log prior, in the sweep's own parameters."""
    layout, law = data.layout, Gibbs().law
    rest = position_of(layout, identified(law, point, data))[layout.coefficient_count :]
    means = jnp.stack(indices(point, data)) / discrete_scales(law, point, layout)[:, None]
    total = row_log_likelihood(list(means), rest, data) @ data.weight
    dense = smooths.dense_prior(layout, prior, point.smooths)
    total += dense.log_kernel(_dense_vector(point, data)) + dense.log_constant()
    total += _log_smoothness_density(point, None, data, prior)
    return total + _log_covariance_density(prior.regressions, point.errors, data)


def chib(key: Array, data: SystemData, prior: SystemPrior, **settings: Any) -> tuple[Array, Array]:
    """Chib's log marginal likelihood and its standard error. `settings` are those of `run`.

    One run finds a central point, one averages the variances' ordinate there, and a reduced one
    that of the coefficients. The layout must have a likelihood, no free cutpoints, and no long
    smooth terms.
    """
    keys, sweep = jax.random.split(key, 3), partial(run, _Ordinates(), **settings)
    pilot = sweep(keys[0], data, Target(prior, _any_point(key, data, prior), False))
    point = jax.tree.map(lambda kept: jnp.mean(kept, axis=(0, 1)), pilot.kept.parameters)
    first = log_mean(sweep(keys[1], data, Target(prior, point, False)).info["variances"])
    second = log_mean(sweep(keys[2], data, Target(prior, point, True)).info["means"])
    return _log_joint(point, data, prior) - first[0] - second[0], jnp.sqrt(first[1] + second[1])


def _without_links(own: RegressionPrior) -> RegressionPrior:
    """A prior that pins the links at zero, and leaves that of the variance as it is."""
    pinned = 1e16 * jnp.eye(len(own.mean), dtype=own.mean.dtype)
    return own._replace(mean=0 * own.mean, precision=pinned, df=own.df + jnp.inf)


def savage_dickey(
    key: Array, data: SystemData, prior: SystemPrior, **settings: Any
) -> tuple[Array, Array]:
    """The log Bayes factor for uncorrelated errors, and its standard error.

    It is the posterior density of the links at zero, over their prior density there. That prior
    depends on the variances, so it is averaged over their posterior under the null.
    """
    keys, sweep = jax.random.split(key), partial(run, _Ordinates(), **settings)
    point = _any_point(key, data, prior)
    above = log_mean(sweep(keys[0], data, Target(prior, point, False)).info["no_links"])
    null = prior._replace(regressions=tuple(map(_without_links, prior.regressions)))
    variances = sweep(keys[1], data, Target(null, point, False)).kept.parameters.errors.variances
    below = log_mean(_prior_ordinates(prior.regressions, variances))
    return above[0] - below[0], jnp.sqrt(above[1] + below[1])


_prior_ordinates = jax.jit(jax.vmap(jax.vmap(_log_density_of_no_links, (None, 0)), (None, 0)))
