"""The posterior of a system with smooth terms, for the marginal kernels.

A point is that of the widened system (`smooth_basis`), and then a score for each term's variance. A
direction's coordinate is held less its prior mean, and divided by about its posterior standard
deviation at that variance. Otherwise the two would form a funnel, which no normal proposal fits.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.latent.system import Layout, SystemData
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.padding import COARSE, PaddedPosterior
from jaxsel.mcmc.posterior import SystemPosterior, point_at, posterior_objective, sweep_parameters
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.mcmc.smooth_basis import Widened
from jaxsel.mcmc.target import Ridges, Target
from jaxsel.mle.derivatives import Derivatives, plain_derivatives
from jaxsel.mle.optimize import Box, Objective, Optimum, hold, newton
from jaxsel.mle.search import search, search_grid
from jaxsel.mle.twostep import rough_position
from jaxsel.numerics.arrays import namespace, on_host, replaced
from jaxsel.runtime.programs import run_compiled

#: At these scores a variance is 1e-8 and 1e28 times what its prior expects.
_SCORE_LIMITS = -1e4, 8.0


class Smoothing(NamedTuple):
    """The prior, with what the change of coordinates needs.

    Attributes:
        system: the widened system's prior.
        members: by term and coefficient, one if that is a coordinate of the term.
        information, centres: by coefficient, a direction's information and prior mean.
        shapes, rates: of each variance's inverse gamma prior.
        start: a rough point.
    """

    system: SystemPrior
    members: Array
    information: Array
    centres: Array
    shapes: Array
    rates: Array
    start: Array


def _scores(ratios: Array) -> Array:
    """Of variances over their prior's rate / shape. An inverse gamma's score is close to normal.

    Its log has a long right tail, in which an independence sampler would stick.
    """
    xp = namespace(ratios)
    root = xp.sqrt(xp.log1p(ratios))
    return root - 1 / root


def _log_ratios(scores: Array) -> tuple[Array, Array]:
    """The logs of the ratios that have these scores, and the logs of their derivatives."""
    square = jnp.exp(2 * jnp.arcsinh(scores / 2))
    log_share = jnp.log(-jnp.expm1(-square))
    return square + log_share, jnp.log(2 * square) - log_share - jnp.log(scores**2 + 4) / 2


def smoothing(law: ErrorLaw, data: SystemData, prior: SystemPrior, wide: Widened) -> Smoothing:
    """On the host, from a system as it was stated and as it was widened."""
    count, linear = wide.data.layout.coefficient_count, len(wide.linear)
    members = np.zeros((len(wide.places), count))
    information, centres, coefficients = np.zeros((3, count))
    for k, (own, place) in enumerate(zip(wide.directions, wide.places, strict=True)):
        members[k, place], information[place] = 1, own.information
        stated = prior.smooths[k]
        centres[place] = own.basis @ (stated.mean / np.sqrt(stated.bend_variances))
    shapes, rates = np.array([(own.shape, own.rate) for own in prior.smooths]).T
    rough = point_at(law, rough_position(data), prior)
    coefficients[wide.linear] = rough[:linear]
    start = np.concatenate([coefficients, rough[linear:], _scores(np.ones_like(rates))])
    return Smoothing(wide.prior, members, information, centres, shapes, rates, start)  # type: ignore[arg-type]


def units_at(law: ErrorLaw, layout: Layout, plain: Array, prior: Smoothing) -> tuple[Array, Array]:
    """By coefficient and by term, the scale that the prior is stated on, in reported units."""
    ones = plain.at[: layout.coefficient_count].set(1)
    units = sweep_parameters(law, layout, ones, prior.system)[0].coefficients
    return units, prior.members @ units / prior.members.sum(axis=1)


def _log_spreads(log_variances: Array, prior: Smoothing) -> tuple[Array, Array]:
    """Each coordinate's log standard deviation: in the prior, and about that in the posterior."""
    logs = log_variances @ prior.members
    return logs / 2, (logs - jnp.log1p(prior.information * jnp.exp(logs))) / 2


class Unfolded(NamedTuple):
    """The widened system's point, what its log density lacks of ours, and the variances."""

    plain: Array
    log_prior: Array
    variances: Array


def unfolded(law: ErrorLaw, layout: Layout, point: Array, prior: Smoothing) -> Unfolded:
    plain, scores = jnp.split(point, [len(point) - len(prior.shapes)])
    logs, log_slopes = _log_ratios(scores)
    logs += jnp.log(prior.rates / prior.shapes)
    held, smooth = plain[: layout.coefficient_count], prior.members.sum(axis=0)
    units, term_units = units_at(law, layout, plain, prior)
    before, after = _log_spreads(logs, prior)
    coefficients = jnp.where(smooth > 0, (prior.centres + jnp.exp(after) * held) / units, held)
    total = smooth @ (after - before - jnp.log(units) - (jnp.exp(after - before) * held) ** 2 / 2)
    total += log_slopes.sum() - prior.shapes @ logs - prior.rates @ jnp.exp(-logs)
    return Unfolded(plain.at[: len(held)].set(coefficients), total, jnp.exp(logs) / term_units**2)


def folded(
    law: ErrorLaw, layout: Layout, plain: Array, variances: Array, prior: Smoothing
) -> Array:
    """The inverse of `unfolded`."""
    units, term_units = units_at(law, layout, plain, prior)
    logs, coefficients = jnp.log(variances * term_units**2), plain[: layout.coefficient_count]
    held = (coefficients * units - prior.centres) * jnp.exp(-_log_spreads(logs, prior)[1])
    held = jnp.where(prior.members.sum(axis=0) > 0, held, coefficients)
    scores = _scores(jnp.exp(logs) * prior.shapes / prior.rates)
    return jnp.concatenate([held, plain[len(held) :], scores])


def _chained(
    law: ErrorLaw, layout: Layout, point: Array, found: Derivatives, prior: Smoothing
) -> Derivatives:
    """The log posterior's derivatives in the point, from the widened system's in its own."""
    centre = unfolded(law, layout, point, prior).plain

    def local(at: Array) -> Array:
        plain, log_prior, _ = unfolded(law, layout, at, prior)
        return found.quadratic(plain - centre) + log_prior

    return plain_derivatives(local, point)


@dataclass(frozen=True)
class SmoothPosterior(Target[SystemData, Smoothing]):
    """Its values are those of the widened system, and then the smoothness variances."""

    system: SystemPosterior = field(default_factory=SystemPosterior)

    def _unfolded(self, point: Array, data: SystemData, prior: Smoothing) -> Unfolded:
        return unfolded(self.system.law, data.layout, point, prior)

    def log_density(self, point: Array, data: SystemData, prior: Smoothing) -> Array:
        plain, log_prior, _ = self._unfolded(point, data, prior)
        total = self.system.log_density(plain, data, prior.system) + log_prior
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def log_densities(self, points: Array, data: SystemData, prior: Smoothing) -> Array:
        plain, log_priors, _ = jax.vmap(partial(self._unfolded, data=data, prior=prior))(points)
        totals = self.system.log_densities(plain, data, prior.system) + log_priors
        return jnp.where(jnp.isnan(totals), -jnp.inf, totals)

    def values(self, point: Array, data: SystemData, prior: Smoothing) -> Array:
        plain, _, variances = self._unfolded(point, data, prior)
        return jnp.concatenate([self.system.values(plain, data, prior.system), variances])

    def for_batches(self, data: SystemData) -> SystemData:
        return self.system.for_batches(data)

    def padded_posterior(
        self, data: SystemData, prior: Smoothing, multiple: int
    ) -> PaddedPosterior[SystemData, Smoothing]:
        padded = self.system.padded_posterior(data, prior.system, multiple)
        names = "members", "information", "centres", "start"
        grown = {name: padded.spare.insert(getattr(prior, name)) for name in names}
        return PaddedPosterior(
            padded.data, prior._replace(system=padded.prior, **grown), padded.spare
        )

    def _objective(self, data: SystemData, prior: Smoothing) -> Objective:
        law, value = self.system.law, partial(self.log_density, data=data, prior=prior)
        plain = posterior_objective(self.system, data, prior.system)

        def traced(point: Array) -> Derivatives:
            found = plain.derivatives(self._unfolded(point, data, prior).plain)
            return _chained(law, data.layout, point, found, prior)

        if not on_host(data, prior):
            return Objective(value, traced)
        rowless = data._replace(designs=tuple(x[:, :0] for x in data.designs))
        padded = self.padded_posterior(rowless, prior, COARSE)
        spare = padded.spare

        def from_host(point: Array) -> Derivatives:
            arguments = law, padded.data.layout, spare.insert(point)
            centre = jax.device_get(run_compiled(unfolded, *arguments, padded.prior).plain)
            found = spare.insert_derivatives(plain.derivatives(spare.remove(centre)))
            return spare.remove_derivatives(run_compiled(_chained, *arguments, found, padded.prior))

        return Objective(value, from_host)

    def _box(self, layout: Layout, prior: Smoothing) -> Box:
        xp, terms = namespace(prior), len(prior.shapes)
        lower, upper = self.system.box(layout, prior.start[:-terms])
        least, most = (xp.full(terms, limit, lower.dtype) for limit in _SCORE_LIMITS)
        return Box(xp.append(lower, least), xp.append(upper, most))

    def modes(self, data: SystemData, prior: Smoothing) -> Optimum:
        """The scan over the correlations, and a climb down from very flexible functions.

        A function that wiggles far more than its prior expects has its mode beyond a deep valley.
        """
        xp, start, box = namespace(prior), prior.start, self._box(data.layout, prior)
        objective = self._objective(data, prior)
        slots = list(data.layout.correlation_slots.values())
        ends = search(objective, start, box, slots, search_grid(len(slots), True), True, 1e-3, 50)
        # At these variances the data outweigh the prior in three quarters of the directions.
        informed = xp.where(prior.members * prior.information > 0, prior.information, xp.nan)
        variances = 1 / xp.nanquantile(informed, 0.25, axis=1)
        scores = xp.clip(_scores(variances * prior.shapes / prior.rates), 0, _SCORE_LIMITS[1])
        last = list(range(len(start) - len(scores), len(start)))
        start = replaced(start, np.array(last), scores)
        flexible = newton(objective, start, hold(box, last, scores), 0.1, 20).position
        other = newton(objective, flexible, box, 1e-3, 50)
        return jax.tree.map(lambda many, one: xp.concatenate([many, xp.array([one])]), ends, other)

    def modes_on_host(self, data: SystemData, prior: Smoothing) -> Optimum:
        return self.modes(data, prior)

    def ridges(self, centre: Array, data: SystemData, prior: Smoothing) -> Ridges:
        first = len(centre) - len(prior.shapes)
        entries = [*self.system.ridge_entries(data.layout, first), *range(first, len(centre))]
        return Ridges(self._objective(data, prior), self._box(data.layout, prior), entries)
