"""Rao-Blackwellised posterior ordinates from the Gibbs sweep, for normal errors.

They give Chib's (1995) marginal likelihood, and the generalised Savage-Dickey ratio (Verdinelli
and Wasserman, 1995) for uncorrelated errors. One compiled kernel serves every run they need.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.latent.likelihood import row_log_likelihood
from jaxsel.latent.parameters import position_of
from jaxsel.latent.system import SystemData
from jaxsel.mcmc.blocks import smooths
from jaxsel.mcmc.blocks.covariance import Covariance, covariance_conditional
from jaxsel.mcmc.chunks import run_in_chunks
from jaxsel.mcmc.driver import Kernel, Record, Run
from jaxsel.mcmc.evidence import log_mean
from jaxsel.mcmc.gibbs import Gibbs, GibbsState, SweepData
from jaxsel.mcmc.padding import padded_system
from jaxsel.mcmc.parameters import Parameters, discrete_scales, draw_prior, identified, indices
from jaxsel.mcmc.prior import RegressionPrior, SystemPrior
from jaxsel.numerics import linalg, normal
from jaxsel.numerics.arrays import choose, namespace
from jaxsel.numerics.draws import make_key
from jaxsel.runtime.programs import compiled

_SWEEP = Gibbs()


class Purpose(NamedTuple):
    """What a run is for.

    Attributes:
        prior: what it samples under.
        point: where ordinates are taken.
        hold: whether the variances are held there.
        stated: the model's own prior of the covariance.
    """

    prior: SystemPrior
    point: Parameters
    hold: bool | Array
    stated: tuple[RegressionPrior, ...]


def _log_covariance_density(
    laws: Sequence[RegressionPrior], covariance: Covariance, data: SystemData
) -> Array:
    """The density of links and log variances under normal-inverse-gamma or t laws."""
    total = jnp.zeros((), data.weight.dtype)
    for j, law in enumerate(laws):
        free = j in data.layout.scale_slots
        total += law.log_kernel(covariance.links[j], covariance.variances[j] if free else None)
        total += law.log_constant(free)
    return total


def _log_smoothness_density(
    point: Parameters, given: Parameters | None, data: SystemData, prior: SystemPrior
) -> Array:
    """The density of the point's log smoothness variances: given some functions, or their prior."""
    total = jnp.zeros((), data.weight.dtype)
    for k, term in enumerate(point.smooths):
        bends = None if given is None else given.smooths[k].bends
        law = smooths.variance_law(data.smooths[k], bends, prior.smooths[k])
        total += law.log_kernel(law.mean, term.variance) + law.log_constant(True)
    return total


def _dense_vector(point: Parameters, data: SystemData) -> Array:
    return smooths.join_dense(data.layout, point.coefficients, [t.bends for t in point.smooths])


def _log_density_of_no_links(laws: Sequence[RegressionPrior], variances: Array) -> Array:
    """The density of all links at zero, given the variances."""
    given = [
        law._replace(precision=law.precision / d) for law, d in zip(laws, variances, strict=True)
    ]
    return sum(law.log_kernel(0 * law.mean, None) + law.log_constant(False) for law in given)  # type: ignore[return-value]


@dataclass(frozen=True)
class _Ordinates(Kernel[SystemData, Purpose, SweepData, GibbsState]):
    """The sweep, reporting its conditional densities at one point."""

    def prepare(self, data: SystemData, purpose: Purpose) -> SweepData:
        return _SWEEP.prepare(data, purpose.prior)

    def init(self, key: Array, data: SweepData, purpose: Purpose) -> GibbsState:
        return _SWEEP.init(key, data, purpose.prior)

    def step(
        self, key: Array, state: GibbsState, data: SweepData, purpose: Purpose
    ) -> tuple[GibbsState, Record]:
        prior, point, hold, stated = purpose
        keys = jax.random.split(key, 6)
        state = _SWEEP.update_latent(keys[0], state, data, prior)
        current, layout = state.parameters, data.system.layout
        errors = _SWEEP.errors(state, data)
        laws = covariance_conditional(
            keys[1], layout, current.errors, errors, data.active, prior.regressions
        )
        info = {
            "variances": _log_covariance_density(laws, point.errors, data.system),
            "no_links": _log_density_of_no_links(laws, current.errors.variances),
            "prior_no_links": _log_density_of_no_links(stated, current.errors.variances),
        }
        state = _SWEEP.update_law(keys[2], state, data, prior)
        if prior.smooths:
            info["variances"] += _log_smoothness_density(point, current, data.system, prior)
            state = _SWEEP.update_smoothness(keys[4], state, data, prior)
            state = _SWEEP.update_long_terms(keys[5], state, data, prior)
        pairs = zip(state.parameters.smooths, point.smooths, strict=True)
        terms = tuple(own._replace(variance=fixed.variance) for own, fixed in pairs)
        held = state.parameters._replace(errors=point.errors, smooths=terms)
        state = state._replace(parameters=choose(jnp.asarray(hold), held, state.parameters))
        precision, shift = _SWEEP.coefficient_law(state, data, prior)
        factor = linalg.cholesky(precision)
        gap = _dense_vector(point, data.system) @ factor - linalg.solve_lower(factor, shift)
        info["means"] = linalg.half_log_determinant(factor) + jnp.sum(normal.log_pdf(gap))
        return _SWEEP.update_coefficients(keys[3], state, data, prior), info

    def report(self, kept: GibbsState, data: SweepData, purpose: Purpose) -> Record:
        return {str(k): leaf for k, leaf in enumerate(jax.tree.leaves(kept.parameters))}


def _any_point(data: SystemData, prior: SystemPrior) -> Parameters:
    """Valid parameters, for a run that does not use its ordinates at them."""
    draw = partial(draw_prior, law=_SWEEP.law, layout=data.layout, prior=prior)
    shapes = jax.eval_shape(lambda: draw(make_key(0)))
    return jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes)


def _seeds(key: Array, count: int) -> list[int]:
    words = np.asarray(jax.random.key_data(key))
    return np.random.SeedSequence(words.tolist()).generate_state(count).tolist()


def _sweep(
    seed: int,
    data: SystemData,
    purpose: Purpose,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    thin: int = 1,
) -> Run:
    return run_in_chunks(
        _Ordinates(), seed, data, purpose, draws=draws, warmup=warmup, chains=chains, thin=thin
    )


def _padded(data: SystemData, prior: SystemPrior) -> tuple[SystemData, SystemPrior]:
    """Spare coefficients keep their prior, and so leave a marginal likelihood as it is."""
    padded = padded_system(*jax.tree.map(np.asarray, (data, prior)))
    return padded.data, padded.prior


@compiled
def _log_joint(point: Parameters, data: SystemData, prior: SystemPrior) -> Array:
    """Log likelihood plus log prior, in the sweep's own parameters."""
    layout, law = data.layout, _SWEEP.law
    rest = position_of(layout, identified(law, point, data))[layout.coefficient_count :]
    means = jnp.stack(indices(point, data)) / discrete_scales(law, point, layout)[:, None]
    total = row_log_likelihood(list(means), rest, data) @ data.weight
    dense = smooths.dense_prior(layout, prior, point.smooths)
    total += dense.log_kernel(_dense_vector(point, data)) + dense.log_constant()
    total += _log_smoothness_density(point, None, data, prior)
    return total + _log_covariance_density(prior.regressions, point.errors, data)


def chib(key: Array, data: SystemData, prior: SystemPrior, **settings: int) -> tuple[Array, Array]:
    """Chib's log marginal likelihood and its standard error. `settings` are those of `run`.

    One run finds a central point, one averages the variances' ordinate there, and a reduced one
    that of the coefficients. The layout must have a likelihood, no free cutpoints, and no long
    smooth terms.
    """
    seeds = _seeds(key, 3)
    data, prior = _padded(data, prior)
    purpose = Purpose(prior, _any_point(data, prior), False, prior.regressions)
    pilot = _sweep(seeds[0], data, purpose, **settings).draws
    means = [pilot[str(k)].mean(axis=(0, 1)) for k in range(len(pilot))]
    purpose = purpose._replace(point=jax.tree.unflatten(jax.tree.structure(purpose.point), means))
    first = log_mean(_sweep(seeds[1], data, purpose, **settings).info["variances"])
    reduced = _sweep(seeds[2], data, purpose._replace(hold=True), **settings)
    second = log_mean(reduced.info["means"])
    value = _log_joint(purpose.point, data, prior) - first[0] - second[0]
    return value, (first[1] + second[1]) ** 0.5


def _without_links(own: RegressionPrior) -> RegressionPrior:
    """A prior that pins the links at zero, and leaves that of the variance as it is."""
    pinned = 1e16 * namespace(own).eye(len(own.mean), dtype=own.mean.dtype)
    return own._replace(mean=0 * own.mean, precision=pinned, df=own.df + np.inf)


def savage_dickey(
    key: Array, data: SystemData, prior: SystemPrior, **settings: int
) -> tuple[Array, Array]:
    """The log Bayes factor for uncorrelated errors, and its standard error.

    It is the posterior density of the links at zero, over their prior density there. That prior
    depends on the variances, so it is averaged over their posterior under the null.
    """
    seeds = _seeds(key, 2)
    data, prior = _padded(data, prior)
    purpose = Purpose(prior, _any_point(data, prior), False, prior.regressions)
    above = log_mean(_sweep(seeds[0], data, purpose, **settings).info["no_links"])
    null = prior._replace(regressions=tuple(map(_without_links, prior.regressions)))
    under_null = _sweep(seeds[1], data, purpose._replace(prior=null), **settings)
    below = log_mean(under_null.info["prior_no_links"])
    return above[0] - below[0], (above[1] + below[1]) ** 0.5
