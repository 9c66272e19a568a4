"""Jointly normal errors."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsel.latent.laws.elliptical import Elliptical, LogCdf, RowTerms
from jaxsel.latent.system import Own
from jaxsel.numerics import normal, student


@dataclass(frozen=True)
class Normal(Elliptical):
    most_intervals: ClassVar[int] = 2

    def given_exact(self, row: RowTerms, most_exact: int) -> tuple[Array, LogCdf]:
        return -0.5 * row.distance - row.exact_count * normal.LOG_SQRT_2PI, normal.log_cdf

    def log_cdf(self, x: Array, own: Own) -> Array:
        return normal.log_cdf(x)

    def mills_ratio(self, x: Array, own: Own) -> Array:
        return normal.mills_ratio(x)

    def between(self, lower: Array, upper: Array, own: Own) -> tuple[Array, Array]:
        return student.between_by_tail(lower, upper, jnp.zeros((), lower.dtype))

    def stretches(self, key: Array, own: Own, rows: int) -> Array:
        return jnp.ones(rows)
