"""Jointly Student t errors. Their one entry is the tail, 1 / nu, so that zero is the normal law."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsel.latent.blocks import Block, Reciprocal
from jaxsel.latent.laws.elliptical import Elliptical, LogCdf, RowTerms
from jaxsel.latent.system import Own
from jaxsel.numerics import draws, student
from jaxsel.numerics.elementary import inverse_sqrt

#: Where an optimiser stops and reports a boundary: nu = 0.2.
TAIL_LIMIT = 5.0
_START_TAIL = 0.15


@dataclass(frozen=True)
class Student(Elliptical):
    blocks: ClassVar[tuple[Block, ...]] = (
        Block("nu", "nu", 1, Reciprocal(), (0.0, TAIL_LIMIT), start=_START_TAIL, test="normality"),
    )
    start_scale: ClassVar[float] = 1 - _START_TAIL

    def given_exact(self, row: RowTerms, most_exact: int) -> tuple[Array, LogCdf]:
        """Given d exact responses, the rest are t with nu + d degrees of freedom, rescaled."""
        (tail,) = row.own
        counts = jnp.arange(most_exact + 1, dtype=tail.dtype)
        tails = tail / (1 + counts * tail)
        peaks = student.conditional_log_peaks(tail, most_exact)
        growth = 1 + row.exact_count * tail
        density = -0.5 * growth * student.scaled_log1p(row.distance, tail)
        for count in range(most_exact):
            density += jnp.where(row.exact_count > count, peaks[count], 0.0)
        shrink = inverse_sqrt((1 + row.distance * tail) / growth)
        law = jnp.asarray(row.exact_count)
        return density, lambda x: student.log_cdf_by_tail(x * shrink, tails, law)

    def log_cdf(self, x: Array, own: Own) -> Array:
        return student.log_cdf_by_tail(x, own[0], None)

    def mills_ratio(self, x: Array, own: Own) -> Array:
        return student.mills_ratio_by_tail(x, own[0])

    def between(self, lower: Array, upper: Array, own: Own) -> tuple[Array, Array]:
        return student.between_by_tail(lower, upper, own[0])

    def stretches(self, key: Array, own: Own, rows: int) -> Array:
        half = 0.5 / jnp.maximum(own[0], 1e-12)
        return 1 / jnp.sqrt(draws.gamma(key, half, (rows,)) / half)
