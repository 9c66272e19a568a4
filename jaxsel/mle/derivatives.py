"""Scores and Hessians by autodiff, one row at a time.

A row depends on the coefficients only through its indices x'b. So the row function is
differentiated in those few scalars, and matrix products do the rest; `jax.hessian` would
repeat the special functions once for every parameter. The costly outer function is expanded
in its own, still fewer, arguments, and that quadratic stands in for it in the chain rule.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.latent.layout import SystemData, linear_indices
from jaxsel.latent.likelihood import RowTerms, log_probability, row_log_likelihood, row_terms
from jaxsel.numerics import linalg
from jaxsel.numerics.elementary import stored

_SPARSE_LIMIT = 5  # Past this many row arguments, entry-by-entry code compiles too slowly.


class Derivatives(NamedTuple):
    """A function's value, gradient and Hessian."""

    value: Array
    gradient: Array
    hessian: Array


def plain_derivatives(function: Callable[[Array], Array], point: Array) -> Derivatives:
    """Of any function, in all its arguments at once. Its value is computed just once."""

    def slope(at: Array) -> tuple[Array, tuple]:
        both = jax.value_and_grad(function)(at)
        return both[1], both

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(point)
    return Derivatives(value, gradient, hessian)


def _pair(i: int, j: int) -> int:
    """The place of entry (i, j) in a lower triangle stored by rows."""
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


def _expand(function: Callable[[list], Array], point: Sequence[Array]) -> tuple[Array, list, Array]:
    """Row by row: the value, first derivatives, and lower triangle of second derivatives."""

    def shifted(step: Array) -> Array:
        return function([entry + step[i] for i, entry in enumerate(point)])

    def along(first: Array, second: Array) -> Any:
        origin = jnp.zeros_like(first)
        return jax.jvp(lambda at: jax.jvp(shifted, (at,), (first,)), (origin,), (second,))

    basis: Any = np.eye(len(point), dtype=point[0].dtype)
    rows, columns = np.tril_indices(len(point))
    expand = jax.vmap(along, out_axes=((None, 0), (0, 0)))
    (value, slopes), (_, curvature) = expand(basis[rows], basis[columns])
    return value, [slopes[_pair(i, i)] for i in range(len(point))], curvature


def _expand_sparsely(
    function: Callable[[list], Array], point: Sequence[Array]
) -> tuple[Array, list, list]:
    """As `_expand`, but entry by entry: known zeros cost nothing, at the price of more code."""

    def slope(of: Callable[[list], Array], i: int) -> Callable[[list], Array]:
        def in_entry(at: list) -> Array:
            moved = lambda entry: of([*at[:i], entry, *at[i + 1 :]])  # noqa: E731
            return jax.jvp(moved, (at[i],), (jnp.ones_like(at[i]),))[1]

        return in_entry

    function, at = jax.jit(function), list(point)
    slopes = [slope(function, i) for i in range(len(at))]
    curvature = [slope(first, j)(at) for i, first in enumerate(slopes) for j in range(i + 1)]
    return function(at), [first(at) for first in slopes], curvature


def _varying(row: RowTerms) -> tuple[list[Array], Callable[[list], RowTerms]]:
    """The arguments of the outer function that depend on parameters, and how to put them back."""
    leaves, structure = jax.tree.flatten(row._replace(constant=0.0))
    places = [
        place
        for place, leaf in enumerate(leaves)
        if isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jnp.floating)
    ]

    def rebuild(values: list) -> RowTerms:
        replaced = dict(zip(places, values, strict=True))
        return jax.tree.unflatten(structure, [replaced.get(*pair) for pair in enumerate(leaves)])

    return [leaves[place] for place in places], rebuild


def _row_derivatives(position: Array, data: SystemData) -> tuple[Array, list, Any]:
    count, equations = data.layout.coefficient_count, len(data.layout)
    point = [*linear_indices(position[:count], data), *position[count:]]

    def whole(at: list) -> Array:
        return row_log_likelihood(at[:equations], at[equations:], data) * data.weight

    if not data.layout.elliptical:
        return jax.tree.map(stored, _expand(whole, point))

    def inner(at: list) -> RowTerms:
        return row_terms(at[:equations], at[equations:], data)

    centre, rebuild = _varying(inner(point))
    centre = [stored(entry) for entry in centre]
    value, slopes, curvature = _expand(lambda at: log_probability(rebuild(at), data.layout), centre)
    value, slopes, curvature = jax.tree.map(stored, (value, slopes, curvature))

    def quadratic(at: list) -> Array:
        row = inner(at)
        steps = [_change(entry) for entry in _varying(row)[0]]
        total = row.constant + value
        for i, step in enumerate(steps):
            bend = sum(curvature[_pair(i, j)] * steps[j] for j in range(i))
            total += step * (slopes[i] + bend + 0.5 * curvature[_pair(i, i)] * step)
        return total * data.weight

    expand = _expand_sparsely if len(point) <= _SPARSE_LIMIT else _expand
    return jax.tree.map(stored, expand(quadratic, point))


def _change(x: Array) -> Array:
    """Zero, with the derivatives of x."""
    return x - jax.lax.stop_gradient(x)


def derivatives(position: Array, data: SystemData) -> Derivatives:
    """The weighted log-likelihood, with its gradient and Hessian in the position."""
    value, slopes, curvature = _row_derivatives(position, data)
    equations, arguments = len(data.layout), range(len(slopes))
    ones = jnp.ones_like(value)

    def total(i: int, rows: Array) -> Array:
        return data.designs[i] @ rows if i < equations else (rows @ ones)[None]

    def block(i: int, j: int) -> Array:
        rows = curvature[_pair(i, j)]
        if j < equations:
            return linalg.gram(data.designs[i], rows, data.designs[j])
        return total(i, rows)[:, None]

    upper = {(i, j): block(i, j) for j in arguments for i in range(j + 1)}
    hessian = [[upper[i, j] if i <= j else upper[j, i].T for j in arguments] for i in arguments]
    gradient = [total(i, rows) for i, rows in enumerate(slopes)]
    return Derivatives(value @ ones, jnp.concatenate(gradient), jnp.block(hessian))


def scores(position: Array, data: SystemData) -> Array:
    """Each row's unweighted gradient, of shape (parameters, rows)."""
    count, equations = data.layout.coefficient_count, len(data.layout)
    indices, rest = linear_indices(position[:count], data), position[count:]

    def shifted(step: Array) -> Array:
        moved = [index + step[j] for j, index in enumerate(indices)]
        return row_log_likelihood(moved, rest + step[equations:], data)

    origin = jnp.zeros(equations + len(rest), position.dtype)
    slopes = jax.jacfwd(shifted)(origin).T
    blocks = [design * slopes[j] for j, design in enumerate(data.designs)]
    return jnp.concatenate([*blocks, slopes[equations:]])
