"""The chance that correlated normals fall in a box, by the recursion of Geweke, Hajivassiliou
and Keane.

A *path* takes the variables in turn. A uniform number places each within its interval, given those
before it. The product of the intervals' chances is the path's weight, whose mean over the uniforms
is the chance of the box. At fixed uniforms the weight is smooth in the box and the correlations.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsel.numerics import normal, philox
from jaxsel.numerics.arrays import item, namespace
from jaxsel.numerics.elementary import log, stored

#: The paths a row: to locate a maximum roughly, where nothing checks the error, and at most.
FEW_PATHS, USUAL_PATHS, MOST_PATHS = 16, 128, 16_384
#: The lower limit of an interval that has none, where other rows' have.
NO_LIMIT = -1e10
_BITS = 23  # Single precision holds so many, and half of the last.


class Region(NamedTuple):
    """On each row, lower_j < z_j + sum_k loadings_jk z_k < upper_j, for k before j.

    The z are independent standard normals. A lower limit is None if no row has one.
    """

    lower: Sequence[Array | None]
    upper: Sequence[Array]
    loadings: Sequence[Sequence[Array | float]]


def box(
    lower: Sequence[Array | None], upper: Sequence[Array], factor: Sequence[Sequence[Array | float]]
) -> Region:
    """For normals with mean zero, from the rows of their covariance's lower Cholesky factor."""
    parts = [
        jax.tree.map(lambda entry, by=spread: entry / by, (low, high, loadings))
        for low, high, (*loadings, spread) in zip(lower, upper, factor, strict=True)
    ]
    return Region(*zip(*parts, strict=True))


class Paths(NamedTuple):
    """By row: the seed of its uniforms, and the number of paths, which is the same for all.

    The number is data, so that another one compiles nothing.
    """

    seed: Array
    number: Array


def paths_for(rows: Array, count: int = USUAL_PATHS, series: int | Array = 0) -> Paths:
    """For each entry of a vector. Errors are independent between rows, and between series."""
    xp = namespace(rows, series)
    seed = xp.arange(len(rows), dtype="uint32") + xp.asarray(series, "uint32") * len(rows)
    return Paths(seed, xp.full(len(rows), count, "int32"))


class _Chance(NamedTuple):
    """exp(exponent) * factor, as from `normal.split_cdf`. The exponent counts as a constant."""

    exponent: Array
    factor: Array

    def log(self) -> Array:
        return self.exponent + log(self.factor)

    def times(self, other: "_Chance") -> "_Chance":
        return _Chance(self.exponent + other.exponent, self.factor * other.factor)

    def plus(self, other: "_Chance") -> "_Chance":
        top = lax.stop_gradient(jnp.maximum(self.exponent, other.exponent))
        return _Chance(top, self.factor_at(top) + other.factor_at(top))

    def factor_at(self, exponent: Array) -> Array:
        return self.factor * jnp.exp(lax.stop_gradient(self.exponent - exponent))


@jax.custom_jvp
def _quantile(chance: _Chance) -> Array:
    """Of the standard normal. Above one half, the exponent is zero."""
    exponent, factor = chance
    tail = jnp.minimum(factor, jnp.maximum(1 - factor, jnp.finfo(factor.dtype).eps))
    size = normal.upper_quantile(_Chance(exponent, tail).log())
    return jnp.where(factor > 0.5, size, -size)


@_quantile.defjvp
def _quantile_jvp(primals: tuple[_Chance], tangents: tuple[_Chance]) -> tuple[Array, Array]:
    z = _quantile(*primals)
    slope = jnp.exp(lax.stop_gradient(primals[0].exponent) - normal.log_pdf(z))
    return z, slope * tangents[0].factor


def _interval(lower: Array | None, upper: Array) -> tuple[_Chance, Callable[[Array], Array]]:
    """The chance that a standard normal is within the limits, and its quantiles there."""
    if lower is None:
        chance = _Chance(*normal.split_cdf(upper))
        return chance, lambda u: _quantile(chance._replace(factor=u * chance.factor))
    # Reflect so that the interval leans left, where the CDF keeps its precision.
    flip = lower + upper > 0
    exponent, near = normal.split_cdf(jnp.where(flip, -lower, upper))
    far = _Chance(*normal.split_cdf(jnp.where(flip, -upper, lower))).factor_at(exponent)

    def quantile(u: Array) -> Array:
        z = _quantile(_Chance(exponent, far + jnp.where(flip, 1 - u, u) * (near - far)))
        return jnp.where(flip, -z, z)

    return _Chance(exponent, near - far), quantile


@jax.custom_jvp
def _stored_with_tangent(x: Array) -> Array:
    return stored(x)


_stored_with_tangent.defjvp(lambda x, step: (_stored_with_tangent(*x), stored(*step)))


@jax.custom_vjp
def _stored_for_hessian(x: Array) -> Array:
    """`stored` also in the tangents of a backward pass, which makes those five times as quick."""
    return _stored_with_tangent(x)


_stored_for_hessian.defvjp(
    lambda x: (_stored_with_tangent(x), None), lambda _, slope: (_stored_with_tangent(slope),)
)


def _weight(region: Region, uniforms: Array, keep: Callable[[Array], Array] = stored) -> _Chance:
    path: list[Array] = []
    chances = []
    for j, (lower, upper, loadings) in enumerate(zip(*region, strict=True)):
        mean = sum(a * z for a, z in zip(loadings, path, strict=True))
        lower = None if lower is None else keep(lower - mean)
        chance, quantile = _interval(lower, keep(upper - mean))
        chances.append(chance)
        if j < len(uniforms):
            path.append(keep(quantile(uniforms[j])))
    return reduce(_Chance.times, chances)


def log_weight(region: Region, uniforms: Array) -> Array:
    """Of each row's path. Along its first axis, `uniforms` serves all variables but the last."""
    return _weight(region, uniforms).log()


def log_pair_weight(region: Region, uniforms: Array) -> Array:
    """The mean weight of a path and of its mirror image, whose errors mostly cancel."""
    if len(uniforms) == 0:
        return log_weight(region, uniforms)
    both = _weight(region, jnp.stack([uniforms, 1 - uniforms], axis=1))
    return item(both, 0).plus(item(both, 1)).log() - math.log(2)


@cache
def _sobol(dimensions: int) -> np.ndarray:
    """Evenly spread points of the unit cube, as whole numbers, each before its mirror image."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, scramble=False).random(MOST_PATHS // 2)
    whole = (points * 2**_BITS).astype(np.uint32)
    return np.stack([whole, 2**_BITS - 1 - whole], axis=1).reshape(MOST_PATHS, -1)


def _uniforms_of(paths: Paths, region: Region) -> Callable[[Array], Array]:
    """Those of each path: Sobol's points, with some bits flipped at random for each row."""
    dimensions, dtype = len(region.upper) - 1, region.upper[0].dtype
    seed, axis = jnp.broadcast_arrays(paths.seed, jnp.arange(dimensions, dtype="uint32")[:, None])
    bits = philox.block(jnp.zeros(2, "uint32"), (seed, axis, 0 * seed, 0 * seed))[0]
    flips, points = bits >> (32 - _BITS), jnp.asarray(_sobol(dimensions))
    return lambda path: ((points[path][:, None] ^ flips).astype(dtype) + 0.5) / 2**_BITS


def _nothing(region: Region) -> _Chance:
    zeros = jnp.zeros_like(region.upper[0])
    return _Chance(zeros + jnp.finfo(zeros.dtype).min, zeros)


@jax.custom_jvp
def _log_total(region: Region, paths: Paths) -> Array:
    uniforms = _uniforms_of(paths, region)

    def add(path: Array, total: _Chance) -> _Chance:
        return total.plus(_weight(region, uniforms(path)))

    return lax.fori_loop(0, jnp.max(paths.number), add, _nothing(region)).log()


@_log_total.defjvp
def _log_total_jvp(
    primals: tuple[Region, Paths], tangents: tuple[Region, Paths]
) -> tuple[Array, Array]:
    """The slopes are summed along with the weights, so no path has to be kept."""
    region, paths = primals
    uniforms = _uniforms_of(paths, region)

    def add(path: Array, carry: tuple[_Chance, Region]) -> tuple[_Chance, Region]:
        before, slopes = carry
        weight = partial(_weight, uniforms=uniforms(path), keep=_stored_for_hessian)
        own, pull_back = jax.vjp(weight, region)
        total, ones = before.plus(own), jnp.ones_like(own.factor)
        kept, added = (_Chance(x.exponent, ones).factor_at(total.exponent) for x in (before, own))
        (more,) = pull_back(_Chance(0 * ones, added))
        return total, jax.tree.map(lambda old, new: kept * old + new, slopes, more)

    start = _nothing(region), jax.tree.map(jnp.zeros_like, region)
    total, slopes = lax.fori_loop(0, jnp.max(paths.number), add, start)
    changes = jax.tree.map(lambda slope, step: slope / total.factor * step, slopes, tangents[0])
    return total.log(), reduce(jnp.add, jax.tree.leaves(changes))


def log_chance(region: Region, paths: Paths | None = None) -> Array:
    """Each row's, from the mean weight of many paths."""
    rows = region.upper[0]
    if len(region.upper) == 1:
        return log_weight(region, jnp.zeros(0))
    paths = paths_for(rows) if paths is None else paths
    region = jax.tree.map(lambda entry: entry + jnp.zeros_like(rows), region)
    return _log_total(region, paths) - log(paths.number.astype(rows.dtype))
