"""Scores and Hessians by autodiff, one row at a time.

A row depends on a block's coefficients only through its index x'b. So the row function is
differentiated in those few scalars, and matrix products do the rest; `jax.hessian` would repeat
the special functions once for every parameter. On the host the row function is all that is
compiled, so one program serves any number of rows and regressors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.latent.blocks import Block
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import namespace, on_host
from jaxsel.numerics.blocks import sum_over_blocks
from jaxsel.numerics.dummies import has_sparse_form, sparse_form
from jaxsel.numerics.elementary import stored
from jaxsel.numerics.rowwise import rowwise

#: A pytree of vectors over rows.
Rows = TypeVar("Rows")
#: A row's value, its first derivatives, and the lower triangle of its second derivatives.
Expansion = tuple[Array, Sequence[Array], Sequence[Array] | Array]


class Derivatives(NamedTuple):
    """A function's value, gradient and Hessian."""

    value: Array
    gradient: Array
    hessian: Array

    def quadratic(self, step: Array) -> Array:
        """The function's value a step away, to second order."""
        return self.value + step @ (self.gradient + 0.5 * self.hessian @ step)


def plain_derivatives(function: Callable[[Array], Array], point: Array) -> Derivatives:
    """Of any function, in all its arguments at once. Its value is computed just once."""

    def slope(at: Array) -> tuple[Array, tuple]:
        both = jax.value_and_grad(function)(at)
        return both[1], both

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(point)
    return Derivatives(value, gradient, hessian)


def pair(i: int, j: int) -> int:
    """The place of entry (i, j) in a lower triangle stored by rows."""
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


def expand(function: Callable[[list[Array]], Array], point: Sequence[Array]) -> Expansion:
    """The expansion of a function of a few scalars, on every row."""

    def shifted(step: Array) -> Array:
        return function([entry + step[i] for i, entry in enumerate(point)])

    def along(first: Array, second: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        origin = jnp.zeros_like(first)
        return jax.jvp(lambda at: jax.jvp(shifted, (at,), (first,)), (origin,), (second,))

    basis = np.eye(len(point), dtype=point[0].dtype)
    rows, columns = np.tril_indices(len(point))
    both = jax.vmap(along, out_axes=((None, 0), (0, 0)))
    (value, slopes), (_, curvature) = both(basis[rows], basis[columns])  # type: ignore[arg-type]
    return value, [slopes[pair(i, i)] for i in range(len(point))], curvature


def expand_sparsely(function: Callable[[list[Array]], Array], point: Sequence[Array]) -> Expansion:
    """As `expand`, but entry by entry: known zeros cost nothing, at the price of more code."""

    def slope(of: Callable[[list[Array]], Array], i: int) -> Callable[[list[Array]], Array]:
        def in_entry(at: list[Array]) -> Array:
            moved = lambda entry: of([*at[:i], entry, *at[i + 1 :]])  # noqa: E731
            return jax.jvp(moved, (at[i],), (jnp.ones_like(at[i]),))[1]

        return in_entry

    function, at = jax.jit(function), list(point)
    slopes = [slope(function, i) for i in range(len(at))]
    curvature = [slope(first, j)(at) for i, first in enumerate(slopes) for j in range(i + 1)]
    return function(at), [first(at) for first in slopes], curvature


def expand_plainly(
    log_rows: Callable[[list[Array], Rows], Array], values: list[Array], weight: Array, rows: Rows
) -> list[Array]:
    """The expansion of each row's weighted log-likelihood, as one flat list."""
    value, slopes, curvature = expand(lambda at: log_rows(at, rows) * weight, values)
    return [stored(value), *map(stored, slopes), *jax.tree.map(stored, curvature)]


class Argument(NamedTuple):
    """One scalar that a row function takes: an index x'b, or a single entry of the position."""

    regressors: Array | None
    offset: Array | None


def arguments_of(blocks: Sequence[Block]) -> list[Argument]:
    found = []
    for block in blocks:
        count = block.size if block.regressors is None else 1
        found += [Argument(block.regressors, block.offset)] * count
    return found


def _index(coefficients: Array, regressors: Array) -> Array:
    if has_sparse_form(regressors) and on_host(coefficients):
        return sparse_form(regressors).index(coefficients)  # type: ignore[arg-type, return-value]
    return coefficients @ regressors


def argument_values(arguments: Sequence[Argument], position: Array) -> list[Array]:
    values, start = [], 0
    for regressors, offset in arguments:
        stop = start + (1 if regressors is None else len(regressors))
        value = position[start] if regressors is None else _index(position[start:stop], regressors)
        values.append(value if offset is None else value + offset)
        start = stop
    return values


def by_parameter(arguments: Sequence[Argument], slopes: Sequence[Array]) -> Array:
    """From a term for each argument and row, one for each parameter and row."""
    parts = [
        slope[None] if regressors is None else regressors * slope
        for (regressors, _), slope in zip(arguments, slopes, strict=True)
    ]
    return namespace(parts).concatenate(parts)


def _total(argument: Argument, terms: Array) -> Array:
    if argument.regressors is None:
        return (terms @ namespace(terms).ones_like(terms))[None]
    if has_sparse_form(argument.regressors) and on_host(terms):
        return sparse_form(argument.regressors).total(terms)  # type: ignore[arg-type, return-value]
    return argument.regressors @ terms


def _any_sparse(arguments: Sequence[Argument]) -> bool:
    return any(has_sparse_form(argument.regressors) for argument in arguments)


def cross_total(first: Argument, terms: Array, second: Argument) -> Array:
    """The sum over rows of a term times the regressors of two arguments."""
    if second.regressors is None:
        return _total(first, terms)[:, None]
    if first.regressors is None:
        return _total(second, terms)[None]
    if _any_sparse([first, second]) and on_host(terms):
        left, right = sparse_form(first.regressors), sparse_form(second.regressors)  # type: ignore[arg-type]
        return left.gram(terms, right)  # type: ignore[arg-type, return-value]
    return linalg.gram(first.regressors, terms, second.regressors)


def _one_result(
    log_rows: Callable[[list[Array], Rows], Array], values: list[Array], rows: Rows
) -> list[Array]:
    return [log_rows(values, rows)]


@dataclass(frozen=True, eq=False)
class RowLikelihood(Generic[Rows]):
    """A log-likelihood that is a weighted sum over rows.

    Attributes:
        log_rows: (the arguments' values, `rows`) -> each row's term.
        arguments, rows, weight: the data.
        expand: as `expand_plainly`. Both functions stand at the top of a module.
    """

    log_rows: Callable[[list[Array], Rows], Array]
    arguments: list[Argument]
    rows: Rows
    weight: Array
    expand: Callable[..., list[Array]] = expand_plainly

    def terms(self, position: Array) -> Array:
        """Each row's unweighted log-likelihood."""
        values = argument_values(self.arguments, position)
        return rowwise(_one_result, self.log_rows, values, self.rows)[0]

    def value(self, position: Array) -> Array:
        def total(part: tuple[list[Argument], Rows, Array]) -> Array:
            return RowLikelihood(self.log_rows, *part).terms(position) @ part[2]

        return sum_over_blocks(total, (self.arguments, self.rows, self.weight))

    def expansion(self, values: list[Array], weight: Array, rows: Rows) -> Array:
        """What `expand` gives, indexed by result and then by row."""
        return rowwise(self.expand, self.log_rows, values, weight, rows)

    def derivatives(self, position: Array) -> Derivatives:
        def total(part: tuple[list[Argument], Rows, Array]) -> Derivatives:
            arguments, rows, weight = part
            values = argument_values(arguments, position)
            return assemble(arguments, self.expansion(values, weight, rows))

        whole = self.arguments, self.rows, self.weight
        return total(whole) if _any_sparse(self.arguments) else sum_over_blocks(total, whole)

    def scores(self, position: Array) -> Array:
        """Each row's unweighted gradient, of shape (parameters, rows)."""
        values = argument_values(self.arguments, position)
        ones = namespace(self.weight).ones_like(self.weight)
        results = self.expansion(values, ones, self.rows)
        return by_parameter(self.arguments, list(results[1 : 1 + len(values)]))


def assemble(arguments: list[Argument], results: Sequence[Array] | Array) -> Derivatives:
    """The sums over rows of a flat expansion, as `expand_plainly` gives it."""
    xp, order = namespace(results), range(len(arguments))
    curvature = results[1 + len(arguments) :]
    upper = {
        (i, j): cross_total(arguments[i], curvature[pair(i, j)], arguments[j])
        for j in order
        for i in range(j + 1)
    }
    strips = [[upper[i, j] if i <= j else upper[j, i].T for j in order] for i in order]
    hessian = xp.concatenate([xp.concatenate(strip, axis=1) for strip in strips])
    gradient = xp.concatenate([_total(arguments[i], results[1 + i]) for i in order])
    return Derivatives(results[0] @ xp.ones_like(results[0]), gradient, hessian)
