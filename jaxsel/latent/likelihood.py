"""The log-likelihood of a system, with its latent variables integrated out.

A row contributes the density of its exact responses, times the probability that the others
fall in their intervals given those. Each pattern of exact, interval and missing responses
yields the arguments of that probability; rows then pick their own, so the costly special
function has one call site.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent import counts
from jaxsel.latent.layout import Layout, Pattern, SystemData, linear_indices
from jaxsel.latent.parameters import ErrorParameters, correlation_factor, dot, error_parameters
from jaxsel.latent.responses import EXACT, INTERVAL, MISSING
from jaxsel.numerics import bivariate, normal, student
from jaxsel.numerics.elementary import inverse_sqrt, log_difference
from jaxsel.numerics.quadrature import log_integral

COUNT_POINTS = 32


class _Interval(NamedTuple):
    """P(far < Z < near) for a standard variable Z; `far` counts only on `closed` rows."""

    near: Any
    far: Any
    closed: Any


class RowTerms(NamedTuple):
    """What a row's likelihood depends on. Entries common to all rows may be plain numbers."""

    constant: Any
    distance: Any
    exact_count: Any
    intervals: tuple[_Interval, ...]
    interval_count: Any
    correlation: Any
    tail: Any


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
    data: SystemData, j: int, cutpoints: Any, mean: Array, spread: Any
) -> tuple[_Interval, Array]:
    """The interval of equation j in standard units, and the sign of Z against its error."""
    rule, response, side = data.layout.equations[j].rule, data.responses[j], data.sides[j]
    if not rule.two_sided:
        return _Interval(side * (mean - response) * (1 / spread), 0.0, False), side
    lower, upper = rule.bounds(response, side, cutpoints)
    # Reflect so that the interval leans left, where the log-CDF keeps its precision.
    above = upper - mean > mean - lower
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
    constant: Any = 0.0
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
    correlation = 0.0
    if len(bounded) == 2:
        covariance = errors.correlation[bounded[0]][bounded[1]] - dot(rows[0][:-1], rows[1])
        correlation = signs[0] * signs[1] * (covariance / (rows[0][-1] * rows[1][-1]))
    intervals += [_Interval(0.0, 0.0, False)] * (data.layout.intervals_per_row - len(bounded))
    distance = dot(innovations, innovations)
    return RowTerms(
        constant, distance, len(exact), tuple(intervals), len(bounded), correlation, errors.tail
    )


def _choose(mask: Array, chosen: Any, other: Any) -> Any:
    plain = isinstance(chosen, int | float) and isinstance(other, int | float)
    same = chosen == other if plain else chosen is other
    return chosen if same else jnp.where(mask, chosen, other)


def _between(closed: Any, near: Array, far: Array) -> Array:
    return jnp.where(closed, log_difference(near, jnp.where(closed, far, near - 1)), near)


def _log_interval(interval: _Interval, log_cdf: Callable[[Array], Array]) -> Array:
    if interval.closed is False:
        return log_cdf(interval.near)
    return _between(interval.closed, *log_cdf(jnp.stack([interval.near, interval.far])))


def normal_interval(data: SystemData, j: int, cutpoints: Any, mean: Array, spread: Any) -> Array:
    """The log probability that N(mean, spread^2) falls in equation j's interval on each row."""
    return _log_interval(_interval(data, j, cutpoints, mean, spread)[0], normal.log_cdf)


def _log_rectangle(first: _Interval, second: _Interval, correlation: Any) -> Array:
    """The log probability of two intervals of correlated standard normals."""
    across = [first.near] if first.closed is False else [first.near, first.far]
    down = [second.near] if second.closed is False else [second.near, second.far]
    h = jnp.stack([jnp.stack([edge] * len(down)) for edge in across])
    k = jnp.stack([jnp.stack(down)] * len(across))
    rho = jnp.broadcast_to(correlation, h.shape)
    corners = bivariate.log_cdf(h, k, rho)
    strips = corners[0] if len(across) == 1 else _between(first.closed, corners[0], corners[1])
    return strips[0] if len(down) == 1 else _between(second.closed, strips[0], strips[1])


def row_terms(
    indices: Sequence[Array], rest: Sequence[Array] | Array, data: SystemData
) -> RowTerms:
    """The cheap, algebraic part of each row, from the indices x'b and the rest of the position."""
    layout = data.layout
    errors = error_parameters(layout, rest)
    row = _pattern_terms(layout.patterns[0], indices, errors, data)
    for pattern in layout.patterns[1:]:
        mask, terms = pattern_rows(data, pattern), _pattern_terms(pattern, indices, errors, data)
        row = jax.tree.map(partial(_choose, mask), terms, row)
    return row


def _student_terms(row: RowTerms, most_exact: int) -> tuple[Array, Callable[[Array], Array]]:
    """The exact responses' log density, and the log-CDF of another response given them.

    Given d exact responses, the rest are t with nu + d degrees of freedom, rescaled.
    """
    counts = jnp.arange(most_exact + 1, dtype=row.tail.dtype)
    tails = row.tail / (1 + counts * row.tail)
    peaks = student.conditional_log_peaks(row.tail, most_exact)
    growth = 1 + row.exact_count * row.tail
    density = -0.5 * growth * student.scaled_log1p(row.distance, row.tail)
    for count in range(most_exact):
        density += jnp.where(row.exact_count > count, peaks[count], 0.0)
    shrink = inverse_sqrt((1 + row.distance * row.tail) / growth)
    law = jnp.asarray(row.exact_count)
    return density, lambda x: student.log_cdf_by_tail(x * shrink, tails, law)


def log_probability(row: RowTerms, layout: Layout) -> Array:
    """The costly part of each row: all of its log-likelihood but `row.constant`."""
    if layout.student:
        most_exact = max(pattern.count(EXACT) for pattern in layout.patterns)
        density, log_cdf = _student_terms(row, most_exact)
        if layout.probits:
            log_cdf = normal.log_cdf
    else:
        density = -0.5 * row.distance - row.exact_count * normal.LOG_SQRT_2PI
        log_cdf = normal.log_cdf
    if not row.intervals:
        return density
    first = row.intervals[0]
    probability = _log_interval(first, log_cdf)
    if len(row.intervals) == 2:
        pair = _log_rectangle(first, row.intervals[1], row.correlation)
        probability = jnp.where(row.interval_count == 2, pair, probability)
    return density + jnp.where(row.interval_count > 0, probability, 0.0)


def _elliptical_rows(indices: Sequence[Array], rest: Any, data: SystemData) -> Array:
    row = row_terms(indices, rest, data)
    return row.constant + log_probability(row, data.layout)


def _count_rows(indices: Sequence[Array], rest: Any, data: SystemData) -> Array:
    """Treat the count's log rate as an exact response, and integrate it out by quadrature."""
    (j,) = data.layout.counts
    count, seen = counts.decode(data.responses[j]), data.observed[j]
    sigma = error_parameters(data.layout, rest).scales[j]
    centre, spread = counts.log_rate_mode(*jax.lax.stop_gradient((count, indices[j], sigma)))

    def integrand(log_rate: Array) -> Array:
        responses = (*data.responses[:j], log_rate, *data.responses[j + 1 :])
        # Where the count is not observed, any density in its place integrates to one.
        own = jnp.where(seen, count * log_rate - jnp.exp(log_rate), normal.log_pdf(log_rate))
        return own + _elliptical_rows(indices, rest, data._replace(responses=responses))

    peak = jnp.where(seen, centre, 0.0), jnp.where(seen, spread, 1.0)
    return log_integral(integrand, *peak, COUNT_POINTS) - seen * jax.lax.lgamma(count + 1)


def row_log_likelihood(
    indices: Sequence[Array], rest: Sequence[Array] | Array, data: SystemData
) -> Array:
    """Each row's unweighted log-likelihood, from the indices x'b and the rest of the position."""
    if data.layout.link is not None:
        return data.layout.link.log_probability(indices[0], data.sides[0])
    return (_count_rows if data.layout.counts else _elliptical_rows)(indices, rest, data)


def pointwise_log_likelihood(position: Array, data: SystemData) -> Array:
    """Each row's unweighted log-likelihood at a position."""
    count = data.layout.coefficient_count
    return row_log_likelihood(linear_indices(position[:count], data), position[count:], data)


def log_likelihood(position: Array, data: SystemData) -> Array:
    """The weighted log-likelihood at a position."""
    return pointwise_log_likelihood(position, data) @ data.weight
