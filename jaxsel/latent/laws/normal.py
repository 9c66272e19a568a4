"""Jointly normal errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsel.latent.laws.elliptical import Elliptical, LogCdf, RowTerms, row_terms
from jaxsel.latent.parameters import dot
from jaxsel.latent.system import ErrorParameters, Own, SystemData
from jaxsel.numerics import ghk, linalg, normal, student
from jaxsel.numerics.elementary import stored


def _exact_density(row: RowTerms) -> Array:
    return -0.5 * row.distance - row.exact_count * normal.LOG_SQRT_2PI


def density_and_region(
    indices: Sequence[Array], errors: ErrorParameters, data: SystemData
) -> tuple[Array, ghk.Region]:
    """A row's log-likelihood is the first of these, plus the log chance of the second."""
    row = row_terms(indices, errors, data)
    factor: list[list[Array]] = []
    remaining = iter(row.correlations)
    for _ in row.intervals:
        # As `correlation_factor`, whose power of one half is slow on whole rows.
        loadings = linalg.many_solves(factor, [next(remaining) for _ in factor])  # type: ignore[arg-type]
        left = jnp.asarray(1 - dot(loadings, loadings), row.intervals[0].near.dtype)
        factor.append([*loadings, stored(jnp.sqrt(left))])
    lower = [
        None if closed is False else jnp.where(closed, far, ghk.NO_LIMIT)
        for _, far, closed in row.intervals
    ]
    # An interval that a row does not use is an independent half line.
    unused = (len(factor) - row.interval_count) * math.log(2)
    region = ghk.box(lower, [interval.near for interval in row.intervals], factor)
    return row.constant + _exact_density(row) + unused, region


@dataclass(frozen=True)
class Normal(Elliptical):
    most_intervals: ClassVar[int] = 2
    simulates: ClassVar[bool] = True

    def log_rows(
        self, indices: Sequence[Array], errors: ErrorParameters, data: SystemData
    ) -> Array:
        if not data.layout.simulated:
            return super().log_rows(indices, errors, data)
        density, region = density_and_region(indices, errors, data)
        return density + ghk.log_chance(region, data.paths)

    def given_exact(self, row: RowTerms, most_exact: int) -> tuple[Array, LogCdf]:
        return _exact_density(row), normal.log_cdf

    def log_cdf(self, x: Array, own: Own) -> Array:
        return normal.log_cdf(x)

    def mills_ratio(self, x: Array, own: Own) -> Array:
        return normal.mills_ratio(x)

    def between(self, lower: Array, upper: Array, own: Own) -> tuple[Array, Array]:
        return student.between_by_tail(lower, upper, jnp.zeros((), lower.dtype))

    def stretches(self, key: Array, own: Own, rows: int) -> Array:
        return jnp.ones(rows)
