"""Durations with a piecewise-constant baseline (Li and Tobias, 2010, section 5).

A row is an interval at risk, (entry, exit], over which the covariates are constant. In continuous
time the hazard is exp(baseline + x'b), times a gamma frailty of mean one. In discrete time a spell
ends in a period with probability Phi(baseline + x'b + u), where u is a normal frailty. Frailties
are integrated out. The point holds b, each piece's baseline at the mean covariates, and the log of
the frailty's variance. A unit is a subject.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsel.families import separation
from jaxsel.families.base import BlockFamily, Padded
from jaxsel.families.conjugate import draw_point
from jaxsel.families.duration_priors import DurationPrior
from jaxsel.families.linear import log_variance_density, variance_prior
from jaxsel.latent.blocks import Block, Exp, slices
from jaxsel.mcmc import prior as priors
from jaxsel.mcmc.padding import PaddedPosterior, with_spare_columns, with_spare_rows
from jaxsel.mcmc.prior import NormalPrior
from jaxsel.numerics import draws, normal
from jaxsel.numerics.arrays import Values, group_sums, namespace, padded_to, roomy_rows, roomy_size
from jaxsel.numerics.elementary import inverse_sqrt, log, log1p
from jaxsel.numerics.quadrature import log_integral, log_normal_density
from jaxsel.runtime.programs import compiled

BASELINE_SD = 3.0
FRAILTY_SHAPE, FRAILTY_RATE = 1.0, 0.1
_LEAST_LOG_FRAILTY = -10.0  # Where maximum likelihood reports a boundary.
_POINTS, _NEWTON_STEPS = 20, 6


class DurationData(NamedTuple):
    """Made by `duration_data`.

    Attributes:
        design: the centred covariates, a row each.
        edges: of the pieces, from zero to infinity.
        entry, response: when each row's interval starts and ends.
        exposure, events: by piece and row, the time at risk and whether the spell ended.
        subjects: the number of each row's subject; None if each row is its own.
        weight: by subject.
        offset: added to each row's x'b, if there is one.
    """

    design: Array
    edges: Array
    entry: Array
    response: Array
    exposure: Array
    events: Array
    subjects: Array | None
    weight: Array
    offset: Array | None = None

    def linear_index(self, coefficients: Array) -> Array:
        linear = coefficients @ self.design
        return linear if self.offset is None else linear + self.offset


def exposure(edges: Values, entry: Values, exit: Values) -> Values:
    """The time of each interval within each piece, as (piece, row). Serves NumPy and JAX."""
    lower, upper = edges[:-1, None], edges[1:, None]
    return exit.clip(lower, upper) - entry.clip(lower, upper)


def duration_data(
    design: Values,
    edges: Values,
    entry: Values,
    exit: Values,
    event: Values,
    subjects: Values | None,
    weight: Values,
) -> DurationData:
    events = event * ((edges[:-1, None] < exit) & (exit <= edges[1:, None]))
    at_risk = exposure(edges, entry, exit)
    return DurationData(design, edges, entry, exit, at_risk, events, subjects, weight)  # type: ignore[arg-type]


_normal_quantile = compiled(draws.normal_from_uniform)


def _by_subject(rows: Array, data: DurationData) -> Array:
    if data.subjects is None:
        return rows
    return group_sums(rows, data.subjects, len(data.weight))


def _by_row(values: Array, data: DurationData) -> Array:
    return values if data.subjects is None else values[data.subjects]


def _typical_offset(offset: Array, at_risk: Array, discrete: bool) -> Array:
    """The constant offset that would give about the same overall rate."""
    xp, shares = namespace(offset), at_risk.sum(axis=0) / at_risk.sum()
    mean = offset @ shares
    if discrete:
        return mean
    return mean + xp.log(xp.where(shares > 0, xp.exp(offset - mean), 0) @ shares)


def _proportional_terms(levels: Array, index: Array, data: DurationData) -> list[Array]:
    """By subject, in continuous time: the log hazards at its events, their number, and the
    integrated hazard."""
    ended = jnp.ones_like(levels) @ data.events
    hazard = jnp.exp(levels) @ data.exposure * jnp.exp(index)
    return [_by_subject(x, data) for x in (levels @ data.events + ended * index, ended, hazard)]


def _probit_subjects(index: Array, frailty: Array, data: DurationData) -> Array:
    """Each subject's log-likelihood in discrete time, given its frailty."""
    own = _by_row(frailty, data)
    survived = jnp.sum((data.exposure - data.events) * normal.log_cdf(-index - own), axis=0)
    last = normal.log_cdf(jnp.sum(data.events * index, axis=0) + own)
    return _by_subject(survived + jnp.sum(data.events, axis=0) * last, data)


def _integrate_normal_frailty(index: Array, variance: Array, data: DurationData) -> Array:
    def integrand(index: Array, variance: Array, u: Array) -> Array:
        return _probit_subjects(index, u, data) + log_normal_density(u, jnp.sqrt(variance))

    fixed, ones = lax.stop_gradient((index, variance)), jnp.ones_like(data.weight)

    def slope(u: Array) -> Array:
        return jax.jvp(lambda at: integrand(*fixed, at), (u,), (ones,))[1]

    def improve(_: int, peak: tuple[Array, Array]) -> tuple[Array, Array]:
        first, second = jax.jvp(slope, (peak[0],), (ones,))
        return peak[0] - first / second, inverse_sqrt(-second)

    centre, spread = lax.fori_loop(0, _NEWTON_STEPS, improve, (0 * ones, ones))
    return log_integral(lambda u: integrand(index, variance, u), centre, spread, _POINTS)


@dataclass(frozen=True)
class Duration(BlockFamily[DurationData, DurationPrior]):
    discrete: bool = False
    frailty: bool = False

    def _split(self, point: Array, data: DurationData) -> tuple[Array, Array]:
        count = len(data.design)
        return point[:count], point[count : count + len(data.exposure)]

    def blocks(self, data: DurationData) -> tuple[Block, ...]:
        blocks = [
            Block("outcome", size=len(data.design)),
            Block("baseline", size=len(data.exposure)),
        ]
        if self.frailty:
            blocks.append(Block("frailty", "sigma", 1, Exp(), (_LEAST_LOG_FRAILTY, np.inf)))
        return tuple(blocks)

    def start(self, data: DurationData) -> Array:
        xp = namespace(data)
        rate = (data.events.sum() + 0.5) / (data.exposure.sum() + self.discrete)
        level = _normal_quantile(rate) if self.discrete else xp.log(rate)
        if data.offset is not None:
            level = level - _typical_offset(data.offset, data.exposure, self.discrete)
        sizes = len(data.design), len(data.exposure), int(self.frailty)
        parts = zip(sizes, (0, level, -1), strict=True)
        return xp.concatenate([xp.full(size, value, level.dtype) for size, value in parts])

    def padded(self, data: DurationData) -> Padded[DurationData]:
        """Spare rows and pieces are never at risk. The likelihood does not read the times."""
        (count, rows), pieces = data.design.shape, len(data.exposure)
        room, most, length = roomy_size(count, 8), roomy_size(pieces, 4), roomy_rows(rows)
        unread = np.zeros(0)
        larger = DurationData(
            padded_to(data.design, room, length),
            *(unread,) * 3,  # type: ignore[arg-type]
            exposure=padded_to(data.exposure, most, length),
            events=padded_to(data.events, most, length),
            subjects=None
            if data.subjects is None
            else padded_to(data.subjects.astype(int), length),
            weight=padded_to(data.weight, roomy_rows(len(data.weight))),
            offset=None if data.offset is None else padded_to(data.offset, length),
        )
        total = room + most + self.frailty
        return Padded(larger, total, np.r_[:count, room : room + pieces, room + most : total])

    def padded_posterior(
        self, data: DurationData, prior: DurationPrior, multiple: int
    ) -> PaddedPosterior[DurationData, DurationPrior]:
        longer = jax.tree.map(with_spare_rows, data)
        (design,), spare = with_spare_columns([longer.design], multiple)
        coefficients = spare.in_normal(prior.coefficients)
        prior = prior._replace(coefficients=coefficients, shift=spare.insert(prior.shift))
        return PaddedPosterior(longer._replace(design=design, edges=data.edges), prior, spare)

    def looks_separated(self, data: DurationData, point: Array, covariance: Array) -> Array:
        slopes, levels = slices([len(data.design), len(data.exposure)])
        variances = separation.index_variances(data.design, covariance[slopes, slopes])
        variances += 2 * covariance[levels, slopes] @ data.design
        return separation.is_vague(variances + jnp.diagonal(covariance)[levels, None])

    def is_separated(self, data: DurationData) -> Array:
        """Whether the covariates, or a piece of the baseline, predict some spells perfectly."""
        sides, certain = self.separation_sides(data)
        design = jnp.vstack([jnp.ones_like(sides), data.design])
        return jnp.any(certain) | separation.separates(design, sides, jnp.ones(len(sides), bool))

    def separation_sides(self, data: DurationData) -> tuple[Array, Array]:
        """The way that each row pulls its index, and the pieces where no spell ends or all do."""
        ended, events = data.events.sum(axis=0), data.events.sum(axis=1)
        sides = ended - 1 + self.discrete * ended * (data.exposure.sum(axis=0) == 1)
        return sides, (events == 0) | (self.discrete & (events == data.exposure.sum(axis=1)))

    def given_frailties(self, point: Array, values: Array, data: DurationData) -> Array:
        """Each subject's log-likelihood with each value added to its index, as (value, subject)."""
        coefficients, levels = self._split(point, data)
        index, shifts = data.linear_index(coefficients), values[:, None]
        if self.discrete:
            each = jax.vmap(_probit_subjects, (None, 0, None))
            return each(levels[:, None] + index, shifts + 0 * data.weight, data)
        total, count, hazard = _proportional_terms(levels, index, data)
        return total + count * shifts - hazard * jnp.exp(shifts)

    def unit_log_likelihoods(self, point: Array, data: DurationData) -> Array:
        coefficients, levels = self._split(point, data)
        index, variance = data.linear_index(coefficients), jnp.exp(point[-1])
        if self.discrete and self.frailty:
            return _integrate_normal_frailty(levels[:, None] + index, variance, data)
        if self.discrete:
            return _probit_subjects(levels[:, None] + index, 0 * data.weight, data)
        total, count, hazard = _proportional_terms(levels, index, data)
        if not self.frailty:
            return total - hazard
        shape = 1 / variance
        if data.subjects is not None:
            total += lax.lgamma(shape + count) - lax.lgamma(shape) + count * point[-1]
        return total - (shape + count) * log1p(variance * hazard)

    def default_prior(self, data: DurationData) -> DurationPrior:
        xp = namespace(data)
        _, levels = self._split(self.start(data), data)
        return DurationPrior(
            priors.weak_coefficients(data.design, xp.ones_like(data.entry)),
            NormalPrior(levels, xp.eye(len(levels), dtype=levels.dtype) / BASELINE_SD**2),
            data.design.mean(axis=1),
            variance_prior(FRAILTY_SHAPE, FRAILTY_RATE + 0 * levels[0]),
        )

    def log_prior(self, point: Array, data: DurationData, prior: DurationPrior) -> Array:
        coefficients, levels = self._split(point, data)
        total = prior.coefficients.log_density(coefficients)
        total += prior.baseline.log_density(levels + prior.shift @ coefficients)
        return total + (log_variance_density(prior.frailty, point[-1]) if self.frailty else 0.0)

    def draw_prior(self, key: Array, data: DurationData, prior: DurationPrior) -> Array:
        keys = jax.random.split(key, 3)
        coefficients = prior.coefficients.draw(keys[0])
        levels = prior.baseline.draw(keys[1]) - prior.shift @ coefficients
        frailty = draw_point(keys[2], prior.frailty)[: int(self.frailty)]
        return jnp.concatenate([coefficients, levels, frailty])

    def subject_frailties(self, key: Array, point: Array, data: DurationData) -> Array:
        return draw_frailties(key, jnp.exp(point[-1]), len(data.weight), self.discrete)

    def simulate(
        self, key: Array, point: Array, data: DurationData
    ) -> tuple[tuple[()], DurationData]:
        """Each row is followed through its interval in `data`, and censored at the end of it."""
        coefficients, levels = self._split(point, data)
        index = levels[:, None] + data.linear_index(coefficients)
        first, second = jax.random.split(key)
        if self.frailty:
            index += _by_row(self.subject_frailties(first, point, data), data)
        exit, event = draw_exits(
            second, index, data.edges, data.entry, data.response, self.discrete
        )
        simulated = duration_data(*data[:3], exit, event, data.subjects, data.weight)
        return (), simulated._replace(offset=data.offset)


def draw_frailties(key: Array, variance: Array | float, count: int, discrete: bool) -> Array:
    """What frailty adds to the index of each of so many subjects."""
    if discrete:
        return jnp.sqrt(variance) * draws.normal(key, (count,))
    shape = 1 / jnp.maximum(variance, 1e-12)
    return log(draws.gamma(key, shape, (count,)) / shape)


def draw_exits(
    key: Array, index: Array, edges: Array, entry: Array, limit: Array, discrete: bool
) -> tuple[Array, Array]:
    """When each spell ends or is censored, and whether it ended. `index` is (piece, row)."""
    rates = (-normal.log_cdf(-index) if discrete else jnp.exp(index)).clip(1e-30, 1e30)
    window = exposure(edges, entry, limit)
    target = -log(draws.uniform(key, entry.shape, index.dtype))
    running = jnp.cumsum(rates * window, axis=0)
    before = jnp.vstack([0 * target, running[:-1]])
    exit = entry + jnp.sum(jnp.clip((target - before) / rates, 0, window), axis=0)
    event = target < running[-1]
    exit = jnp.where(event, jnp.ceil(exit) if discrete else exit, limit)
    return exit, event.astype(index.dtype)
