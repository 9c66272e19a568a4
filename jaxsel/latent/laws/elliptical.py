"""Laws, such as the normal and t, whose density depends on the errors through their distance.

A row contributes the density of its exact responses, times the probability that the others
fall in their intervals given those. Each pattern of exact, interval and missing responses
yields the arguments of that probability; rows then pick their own, so the costly special
function has one call site.
"""

import operator
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.latent.parameters import correlation_factor, dot
from jaxsel.latent.responses import EXACT, INTERVAL, MISSING
from jaxsel.latent.system import ErrorParameters, JointLaw, Layout, Own, Pattern, Scalar, SystemData
from jaxsel.numerics import bivariate, draws, linalg, normal
from jaxsel.numerics.elementary import log_difference

LogCdf = Callable[[Array], Array]


class _Interval(NamedTuple):
    """P(far < Z < near) for a standard variable Z; `far` counts only on `closed` rows."""

    near: Array
    far: Scalar
    closed: Array | bool


_UNUSED = _Interval(0.0, 0.0, False)  # type: ignore[arg-type]


class RowTerms(NamedTuple):
    """What a row's likelihood depends on. Entries common to all rows may be plain numbers.

    `correlations` are those of the intervals' variables, below the diagonal and row by row.
    """

    constant: Scalar
    distance: Array
    exact_count: Scalar
    intervals: tuple[_Interval, ...]
    interval_count: Scalar
    correlations: tuple[Scalar, ...]
    own: tuple[Array, ...]


def pattern_rows(data: SystemData, pattern: Pattern) -> Array:
    """The mask of the rows that show a pattern."""
    masks = []
    for j, kind in enumerate(pattern):
        if len({other[j] for other in data.layout.patterns}) == 1:
            continue
        seen, exact = data.observed[j], data.sides[j] == 0
        masks.append({MISSING: ~seen, EXACT: seen & exact, INTERVAL: seen & ~exact}[kind])
    return reduce(operator.and_, masks) if masks else jnp.ones_like(data.observed[0])


def _interval(
    data: SystemData, j: int, cutpoints: Sequence[Array] | Array, mean: Array, spread: Scalar
) -> tuple[_Interval, Array]:
    """The interval of equation j in standard units, and the sign of Z against its error."""
    rule, response, side = data.layout.equations[j].rule, data.responses[j], data.sides[j]
    if not rule.two_sided:
        return _Interval(side * (mean - response) * (1 / spread), 0.0, False), side
    lower, upper = rule.bounds(response, side, cutpoints)
    # Reflect so that the interval leans left, where the log-CDF keeps its precision.
    # A simulated chance would jump where the reflection changed, so there the data decide it.
    above = jnp.isfinite(lower) if data.layout.simulated else upper - mean > mean - lower
    sign = jnp.where(above, 1.0, -1.0)
    near, far = jnp.where(above, lower, upper), jnp.where(above, upper, lower)
    closed = jnp.isfinite(far)
    far = jnp.where(closed, far, near + sign)
    return _Interval(sign * (mean - near) / spread, sign * (mean - far) / spread, closed), sign


def _pattern_terms(
    pattern: Pattern, indices: Sequence[Array], errors: ErrorParameters, data: SystemData
) -> RowTerms:
    exact = [j for j, kind in enumerate(pattern) if kind == EXACT]
    bounded = [j for j, kind in enumerate(pattern) if kind == INTERVAL]
    innovations: list[Array] = []
    constant: Scalar = 0.0
    for j, row in zip(exact, correlation_factor(errors.correlation, exact), strict=True):
        error = (data.responses[j] - indices[j]) * (1 / errors.scales[j])
        if innovations:
            error = (error - dot(innovations, row)) * (1 / row[-1])
            constant -= jnp.log(row[-1])
        innovations.append(error)
        constant -= errors.log_scales[j]

    rows = [correlation_factor(errors.correlation, [*exact, j])[-1] for j in bounded]
    intervals, signs = [], []
    for j, row in zip(bounded, rows, strict=True):
        mean = indices[j] + errors.scales[j] * dot(innovations, row) if exact else indices[j]
        interval, sign = _interval(data, j, errors.cutpoints[j], mean, errors.scales[j] * row[-1])
        intervals.append(interval)
        signs.append(sign)

    def correlation(a: int, b: int) -> Scalar:
        if b >= len(bounded):
            return 0.0
        covariance = errors.correlation[bounded[a]][bounded[b]] - dot(rows[a][:-1], rows[b])
        return signs[a] * signs[b] * (covariance / (rows[a][-1] * rows[b][-1]))

    intervals += [_UNUSED] * (data.layout.intervals_per_row - len(bounded))
    correlations = tuple(correlation(a, b) for b in range(len(intervals)) for a in range(b))
    distance = dot(innovations, innovations)
    return RowTerms(
        constant, distance, len(exact), tuple(intervals), len(bounded), correlations, errors.own
    )


def _choose(mask: Array, chosen: Scalar, other: Scalar) -> Scalar:
    plain = isinstance(chosen, int | float) and isinstance(other, int | float)
    same = chosen == other if plain else chosen is other
    return chosen if same else jnp.where(mask, chosen, other)


def _between(closed: Array | bool, near: Array, far: Array) -> Array:
    return jnp.where(closed, log_difference(near, jnp.where(closed, far, near - 1)), near)


def _log_interval(interval: _Interval, log_cdf: LogCdf) -> Array:
    if interval.closed is False:
        return log_cdf(interval.near)
    return _between(interval.closed, *log_cdf(jnp.stack([interval.near, interval.far])))


def normal_interval(
    data: SystemData, j: int, cutpoints: Sequence[Array] | Array, mean: Array, spread: Scalar
) -> Array:
    """The log probability that N(mean, spread^2) falls in equation j's interval on each row."""
    return _log_interval(_interval(data, j, cutpoints, mean, spread)[0], normal.log_cdf)


def _log_rectangle(first: _Interval, second: _Interval, correlation: Scalar) -> Array:
    """The log probability of two intervals of correlated standard normals."""
    across = [first.near] if first.closed is False else [first.near, first.far]
    down = [second.near] if second.closed is False else [second.near, second.far]
    h = jnp.stack([jnp.stack([edge] * len(down)) for edge in across])
    k = jnp.stack([jnp.stack(down)] * len(across))
    rho = jnp.broadcast_to(correlation, h.shape)
    corners = bivariate.log_cdf(h, k, rho)
    strips = corners[0] if len(across) == 1 else _between(first.closed, corners[0], corners[1])
    return strips[0] if len(down) == 1 else _between(second.closed, strips[0], strips[1])


def row_terms(indices: Sequence[Array], errors: ErrorParameters, data: SystemData) -> RowTerms:
    """The cheap, algebraic part of each row."""
    layout = data.layout
    row = _pattern_terms(layout.patterns[0], indices, errors, data)
    for pattern in layout.patterns[1:]:
        mask, terms = pattern_rows(data, pattern), _pattern_terms(pattern, indices, errors, data)
        row = jax.tree.map(partial(_choose, mask), terms, row)
    return row


@dataclass(frozen=True)
class Elliptical(JointLaw):
    """Correlated normal errors, all stretched by one random factor on each row."""

    @abstractmethod
    def given_exact(self, row: RowTerms, most_exact: int) -> tuple[Array, LogCdf]:
        """The log density of a row's exact responses, and the log-CDF of another given them.

        Both are standardised. `row.exact_count` of the responses are exact, at most `most_exact`;
        `row.distance` is their squared Mahalanobis distance; `row.own` holds the law's entries.
        """

    def stretches(self, key: Array, own: Own, rows: int) -> Array:
        """That factor, for so many new rows."""
        raise NotImplementedError

    def log_probability(self, row: RowTerms, layout: Layout) -> Array:
        """The costly part of each row: all of its log-likelihood but `row.constant`."""
        most_exact = max(pattern.count(EXACT) for pattern in layout.patterns)
        density, log_cdf = self.given_exact(row, most_exact)
        if not row.intervals:
            return density
        first = row.intervals[0]
        probability = _log_interval(first, normal.log_cdf if layout.independent else log_cdf)
        if len(row.intervals) == 2:
            pair = _log_rectangle(first, row.intervals[1], row.correlations[0])
            probability = jnp.where(row.interval_count == 2, pair, probability)
        return density + jnp.where(row.interval_count > 0, probability, 0.0)

    def log_rows(
        self, indices: Sequence[Array], errors: ErrorParameters, data: SystemData
    ) -> Array:
        row = row_terms(indices, errors, data)
        return row.constant + self.log_probability(row, data.layout)

    def log_cdf(self, x: Array, own: Own) -> Array:
        nothing_exact = RowTerms(0.0, jnp.zeros_like(x), 0, (), 1, (), tuple(own))
        return self.given_exact(nothing_exact, 0)[1](x)

    def selected_mean(self, chosen: Array, rho: Scalar, own: Own) -> Array:
        return rho * self.mills_ratio(chosen, own)

    def draw(self, key: Array, layout: Layout, errors: ErrorParameters, rows: int) -> Array:
        first, second = jax.random.split(key)
        factor = linalg.cholesky(jnp.array(errors.correlation)) * jnp.array(errors.scales)[:, None]
        plain = np.array([[layout.independent and e.rule.discrete] for e in layout.equations])
        stretches = jnp.where(plain, 1.0, self.stretches(second, errors.own, rows))
        return factor @ draws.normal(first, (len(layout), rows)) * stretches
