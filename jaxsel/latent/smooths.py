"""Smooth terms: a value at each distinct point of a covariate, zero at the first.

A function is held as its *bends*: the slope of its first piece, then each change of slope. Under
the second-order Markov prior of Chib, Greenberg and Jeliazkov (2009) the bends are independent,
which avoids their penalty matrix and its ill-conditioning when points nearly tie.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsel.numerics.arrays import namespace

#: Up to this many points, a term joins the coefficients' dense block.
DENSE_POINTS = 100
#: Values closer than this share of their range count as one point.
TIE = 1e-9


@dataclass(frozen=True)
class Smooth:
    """A term's equation, and the most design points that it has."""

    equation: int
    size: int

    @property
    def dense(self) -> bool:
        return self.size <= DENSE_POINTS


class SmoothData(NamedTuple):
    """Each row's point, the distances between points as shares of the range, the range, the points.

    Points that the data do not fill come last, at distance zero.
    """

    levels: Array
    spacings: Array
    reach: Array
    points: Array

    def values(self, bends: Array) -> Array:
        """The function at each point, along the last axis."""
        xp = namespace(self.spacings, bends)
        rises = xp.cumsum(self.spacings * xp.cumsum(bends, axis=-1), axis=-1)
        return xp.pad(rises, [(0, 0)] * (rises.ndim - 1) + [(1, 0)])

    def bends(self, values: Array) -> Array:
        """The inverse of `values`, whatever the function's level."""
        xp, real = namespace(self.spacings, values), self.spacings > 0
        return real * xp.diff(xp.diff(values) / xp.where(real, self.spacings, 1), prepend=0)

    def ramps(self) -> Array:
        """The regressor of each bend, of shape (bends, rows)."""
        points = jnp.pad(jnp.cumsum(self.spacings), (1, 0))
        return jnp.maximum(points[self.levels] - points[:-1, None], 0)


def smooth_data(x: Array, observed: Array, size: int) -> tuple[SmoothData, Array]:
    """A term's arrays and its design points, from a covariate with at most `size` values."""
    least = jnp.min(jnp.where(observed, x, jnp.inf))
    x = jnp.where(observed, x, least)
    order = jnp.argsort(x)
    ordered, reach = x[order], jnp.max(x) - least
    fresh = ordered[1:] - ordered[:-1] > TIE * reach
    ranks = jnp.pad(jnp.cumsum(fresh, dtype=jnp.int32), (1, 0))
    points = jnp.full(size, ordered[-1]).at[ranks].min(ordered)
    points = jnp.minimum(points, points[ranks[-1]])
    levels = jnp.zeros_like(ranks).at[order].set(ranks)
    return SmoothData(levels, (points[1:] - points[:-1]) / reach, reach, points), points
