"""For each of many groups, the mean of a product of normal CDFs over two standard normals.

The integrand is log-concave, but far from normal if a group's CDFs all rise the same way: it then
has a cliff on one side, and the normal's own tail on the other. Gauss-Hermite rules follow
that badly. So the *outer* variable has a trapezoid rule between the points where the integrand
has all but vanished, with its nodes drawn together at the steeper end. The *inner* variable should
matter less. It has Gauss-Hermite nodes, centred and scaled at each outer node.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import hermegauss

from jaxsel.numerics import normal
from jaxsel.numerics.arrays import namespace, on_host, while_loop
from jaxsel.numerics.rowwise import elementwise
from jaxsel.numerics.segments import Segments

#: An index at which a row's CDF is one, whatever is added to it.
CERTAIN = 1e6
_UNDAMPED_STEPS, _MOST_STEPS = 10, 60
#: The most pairs of a row and a node that the host holds at once.
_MOST_TERMS = 500_000
#: In units of the integrand's width at an end: how far inside it the nodes are closest, and over
#: what distance they stay close.
_INSET, _REACH = 4.0, 4.0
#: The rule spans the range in which the log integrand is within so much of its peak.
_DROP_PER_NODE, _MOST_DROP = 1.0, 36.0


@jax.tree_util.register_static
@dataclass(frozen=True)
class Nodes:
    """The numbers of nodes for the two variables."""

    outer: int
    inner: int


class Product(NamedTuple):
    """Over each group's rows, the product of Phi(index + loadings . variables).

    `indices` are by row. `loadings` are by group: one for the outer variable, or one for each.
    """

    rows: Segments
    indices: Array
    loadings: tuple[Array, ...]

    def terms(self, variables: Sequence[Array]) -> tuple[Array, Array, Array]:
        """log Phi and its two derivatives by row. Variables are by group, with two more axes."""
        shifts = [a[:, None, None] * z for a, z in zip(self.loadings, variables, strict=False)]
        argument = self.rows.by_row(sum(shifts[1:], shifts[0]))
        argument += self.indices[:, None, None]
        value, slope, curvature = elementwise(_log_cdf_expansion, argument)
        return value, slope, curvature

    def pieces(self, variables: Sequence[Array]) -> list[tuple[slice, "Product"]]:
        """Stretches of rows, and their products. On the host each has few enough terms to hold."""
        step = _MOST_TERMS // variables[len(self.loadings) - 1][0].size
        if len(self.indices) <= step or not on_host(self.indices):
            return [(slice(None), self)]
        parts = [slice(start, start + step) for start in range(0, len(self.indices), step)]
        return [(x, Product(self.rows[x], self.indices[x], self.loadings)) for x in parts]

    def totals(self, variables: Sequence[Array], count: int) -> list[Array]:
        """The sums by group of the first `count` of the `terms`."""
        totals: list = [0] * count
        for _, piece in self.pieces(variables):
            pairs = zip(totals, piece.terms(variables), strict=False)
            totals = [total + piece.rows.sums(term) for total, term in pairs]
        return totals


class Rule(NamedTuple):
    """The nodes of both variables, and the logs of weights that include their normal density.

    The axes are the group, the inner node and the outer node.
    """

    variables: tuple[Array, Array]
    log_weights: Array


def _log_cdf_expansion(x: Array) -> list[Array]:
    slope, curvature = jax.jvp(normal.mills_ratio, (x,), (jnp.ones_like(x),))
    return [normal.log_cdf(x), slope, curvature]


class _Local(NamedTuple):
    """The log integrand near a point, if the inner variable follows its conditional peak.

    Attributes:
        outer, inner: the point.
        height: the log integrand there.
        inner_step, inner_precision: Newton's step in the inner variable alone, and its curvature.
        drift: how far the inner peak moves with a unit of the outer variable.
        slope, precision: along that ridge.
    """

    outer: Array
    inner: Array
    height: Array
    inner_step: Array
    inner_precision: Array
    drift: Array
    slope: Array
    precision: Array

    @property
    def inner_gain(self) -> Array:
        return self.inner_precision * self.inner_step**2 / 2

    def moved(self, step: Array) -> tuple[Array, Array]:
        return self.outer + step, self.inner + self.inner_step + self.drift * step


def _joined(products: Sequence[Product]) -> Product:
    """As one, which is quicker to compute. Each product has its own copy of the groups."""
    xp, count = namespace(products[0].indices), products[0].rows.count
    groups = xp.concatenate([own.rows.groups + k * count for k, own in enumerate(products)])
    pairs = [(*own.loadings, 0 * own.loadings[0])[:2] for own in products]
    return Product(
        Segments(groups, count * len(products)),
        xp.concatenate([own.indices for own in products]),
        tuple(xp.concatenate(own) for own in zip(*pairs, strict=True)),
    )


def _local(product: Product, outer: Array, inner: Array) -> _Local:
    xp, copies = namespace(outer), product.rows.count // len(outer)
    variables = [xp.concatenate([own] * copies) for own in (outer, inner)]
    value, slope, curvature = product.totals(variables, 3)
    a, b = (loading[:, None, None] for loading in product.loadings)
    terms = [value, a * slope, b * slope, a * a * curvature, a * b * curvature, b * b * curvature]
    totals = xp.stack(terms).reshape(len(terms), copies, *outer.shape).sum(axis=1)
    value, outer_pull, inner_pull, outer_bend, cross, inner_bend = totals
    height, across = value - (outer**2 + inner**2) / 2, 1 - inner_bend
    drift, inner_slope = cross / across, inner_pull - inner
    ridge = outer_pull - outer + drift * inner_slope, 1 - outer_bend - drift * cross
    return _Local(outer, inner, height, inner_slope / across, across, drift, *ridge)


def _peak(product: Product, groups: int) -> _Local:
    """By Newton's method. Between two cliffs it can cycle, so its later steps must rise."""
    xp = namespace(product.indices)
    origin = xp.zeros((groups, 1, 1), product.indices.dtype)

    def unsettled(state: tuple[Array, _Local, Array]) -> Array:
        # On a cliff the curvature is no guide to the distance left, but it is never below one.
        count, at, _ = state
        return (count < _MOST_STEPS) & xp.any(at.slope**2 + at.inner_gain > 0.1)

    def step(state: tuple[Array, _Local, Array]) -> tuple[Array, _Local, Array]:
        count, at, share = state
        outer, inner = at.moved(at.slope / at.precision)
        outer, inner = at.outer + share * (outer - at.outer), at.inner + share * (inner - at.inner)
        trial = _local(product, outer, inner)
        taken = (trial.height >= at.height) | (count < _UNDAMPED_STEPS)
        kept = _Local(*(xp.where(taken, new, old) for new, old in zip(trial, at, strict=True)))
        return count + 1, kept, xp.where(taken, 1, share / 2)

    first = xp.zeros((), "int32"), _local(product, origin, origin), origin + 1
    return while_loop(unsettled, step, first)[1]


def _ends(product: Product, peak: _Local, drop: float) -> _Local:
    """Where the ridge is `drop` below its peak, on the left and on the right.

    Newton's method works on the root of the fall, which is straight for a normal and on a cliff.
    """
    xp = namespace(peak)
    sides, farthest = xp.asarray([-1, 1], peak.outer.dtype), math.sqrt(2 * drop)
    top = peak.height + peak.inner_gain + peak.slope**2 / peak.precision / 2

    def fall(at: _Local) -> Array:
        return xp.maximum(top - at.height - at.inner_gain, 1e-3)

    def unsettled(state: tuple[Array, _Local]) -> Array:
        count, at = state
        return (count < _MOST_STEPS) & xp.any(abs(fall(at) - drop) + at.inner_gain > 0.3)

    def step(state: tuple[Array, _Local]) -> tuple[Array, _Local]:
        count, at = state
        distance, steepness = sides * (at.outer - peak.outer), xp.maximum(-sides * at.slope, 1e-3)
        wanted = distance + 2 * (xp.sqrt(drop * fall(at)) - fall(at)) / steepness
        wanted = xp.clip(wanted, distance / 4, farthest + 1)
        return count + 1, _local(product, *at.moved(sides * (wanted - distance)))

    first = _local(product, *peak.moved(sides * farthest / xp.sqrt(peak.precision)))
    return while_loop(unsettled, step, (xp.zeros((), "int32"), first))[1]


def _outer_rule(ends: _Local, count: int) -> tuple[Array, Array]:
    """Nodes and weights. From the steeper end, their spacing grows to what suits the other."""
    xp = namespace(ends)
    left, right = ends.outer[..., :1], ends.outer[..., 1:]
    widths = 1 / xp.sqrt(ends.precision)
    narrow = widths.min(axis=-1, keepdims=True)
    wide = xp.maximum(_REACH * widths.max(axis=-1, keepdims=True), (right - left) / 20)
    ratio = _REACH * narrow / wide
    inset = xp.minimum(_INSET * narrow, (right - left) / 2)
    centre = xp.where(widths[..., :1] == narrow, left + inset, right - inset)

    first, last = (xp.arcsinh(xp.sinh((end - centre) / wide) / ratio) for end in (left, right))
    spacing = (last - first) / count
    even = first + spacing * (xp.arange(count, dtype=first.dtype) + 0.5)
    stretched = ratio * xp.sinh(even)
    slopes = wide * xp.sqrt((ratio**2 + stretched**2) / (1 + stretched**2))
    return centre + wide * xp.arcsinh(stretched), spacing * slopes


def adapted_rule(products: Sequence[Product], nodes: Nodes) -> Rule:
    """For products of which the last alone has the inner variable.

    The integrals do not depend on where the nodes are, so that is not differentiated.
    """
    if not on_host(products[0].indices):
        hold = jax.lax.stop_gradient
        products = [Product(own.rows, hold(own.indices), hold(own.loadings)) for own in products]
    whole = _joined(products)
    peak = _peak(whole, products[0].rows.count)
    ends = _ends(whole, peak, min(_DROP_PER_NODE * nodes.outer, _MOST_DROP))
    xp, (outer, weights) = namespace(peak), _outer_rule(ends, nodes.outer)

    drifts, away = (ends.inner - peak.inner) / (ends.outer - peak.outer), outer - peak.outer
    guess = peak.inner + away * xp.where(away < 0, drifts[..., :1], drifts[..., 1:])
    ridge = _local(products[-1], outer, guess)
    points, masses = (own[:, None] for own in hermegauss(nodes.inner))
    spread = 1 / xp.sqrt(ridge.inner_precision)
    inner = guess + ridge.inner_step + spread * points.astype(outer.dtype)
    offsets = (np.log(masses) + points**2 / 2 - 2 * normal.LOG_SQRT_2PI).astype(outer.dtype)
    return Rule((outer, inner), xp.log(weights * spread) - outer**2 / 2 + offsets - inner**2 / 2)


def log_total(log_terms: Array) -> tuple[Array, Array]:
    """The log of each group's sum over its nodes, and each node's share of that sum."""
    xp = namespace(log_terms)
    top = log_terms.max(axis=(1, 2), keepdims=True)
    terms = xp.exp(log_terms - top)
    total = terms.sum(axis=(1, 2), keepdims=True)
    return (top + xp.log(total))[:, 0, 0], terms / total


def log_means(products: Sequence[Product], nodes: Nodes) -> Array:
    """By group, the log of the mean of all the products together."""
    variables, log_weights = adapted_rule(products, nodes)
    logs = [own.totals(variables, 1)[0] for own in products]
    return log_total(sum(logs, log_weights))[0]
