"""Small dense linear algebra. Tiny matrices are worked entry by entry, which `vmap` vectorises."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.numerics import lapack
from jaxsel.numerics.arrays import Values, fori_loop, namespace, on_host
from jaxsel.numerics.blocks import sum_over_blocks
from jaxsel.numerics.elementary import stored

_TINY = 3
_FEW_PRODUCTS = 25  # Up to here a matrix-vector product beats the set-up of a matrix product.


@jax.jit
def _cholesky(matrix: Array) -> Array:
    if len(matrix) <= 1:
        return jnp.sqrt(matrix)
    if len(matrix) <= _TINY:
        rows = many_choleskys(matrix)
        return jnp.array([row + [0] * (len(rows) - len(row)) for row in rows], matrix.dtype)
    return lapack.cholesky(matrix)


@partial(jax.jit, static_argnums=2)
def _solve_lower(factor: Array, right: Array, transpose: bool) -> Array:
    if len(factor) <= 1:
        return right / (factor[0, 0] if len(factor) else 1)
    if len(factor) <= _TINY:
        return jnp.stack(many_solves(factor, right, transpose))
    return lapack.solve_lower(factor, right.reshape(len(right), -1), transpose).reshape(right.shape)


def _or_nan(function: Callable[..., np.ndarray], *arguments: Array) -> Array:
    """Failure is NaN on the host too, in the shape of the last argument."""
    try:
        return function(*arguments)  # type: ignore[return-value]
    except np.linalg.LinAlgError:
        return np.nan * arguments[-1]


def cholesky(matrix: Array) -> Array:
    """The lower factor, from the lower triangle; NaN if the matrix is not positive definite."""
    return _or_nan(np.linalg.cholesky, matrix) if on_host(matrix) else _cholesky(matrix)


def solve_lower(factor: Array, right: Array, transpose: bool = False) -> Array:
    """Solve with a lower triangular matrix, or with its transpose."""
    if on_host(factor, right):
        # Reversed, a lower triangle is an upper one, which LAPACK solves without pivoting.
        lower = np.tril(factor)
        if transpose:
            return _or_nan(np.linalg.solve, lower.T, right)  # type: ignore[arg-type]
        return _or_nan(np.linalg.solve, lower[::-1, ::-1], right[::-1])[::-1]  # type: ignore[arg-type]
    return _solve_lower(factor, right, transpose)


def solve(matrix: Array, right: Array) -> Array:
    """Solve with any square matrix."""
    if on_host(matrix, right):
        return _or_nan(np.linalg.solve, matrix, right)
    if len(matrix) == 0:
        return right
    return lapack.solve(matrix, right.reshape(len(right), -1)).reshape(right.shape)


def block_diagonal(*blocks: Values) -> Array:
    xp, width = namespace(blocks), sum(block.shape[1] for block in blocks)
    strips, before = [], 0
    for block in blocks:
        after = width - before - block.shape[1]
        strips.append(xp.pad(block, ((0, 0), (before, after))))
        before += block.shape[1]
    return xp.concatenate(strips)


def solve_factored(factor: Array, right: Array) -> Array:
    """Solve with the positive definite matrix whose lower Cholesky factor is given."""
    return solve_lower(factor, solve_lower(factor, right), transpose=True)


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix; NaN if it is not one."""
    return solve_factored(cholesky(matrix), namespace(matrix).eye(len(matrix), dtype=matrix.dtype))


def half_log_determinant(factor: Array) -> Array:
    """Half the log determinant of the matrix whose Cholesky factor is given."""
    xp = namespace(factor)
    return xp.sum(xp.log(xp.diagonal(factor)))


def gram(design: Array, weight: Array, other: Array | None = None) -> Array:
    """X' diag(weight) Y, for designs stored with one row per regressor. Y is X by default."""
    other = design if other is None else other
    if len(design) * len(other) > _FEW_PRODUCTS or on_host(design, weight, other):
        return sum_over_blocks(lambda own: (own[0] * own[1]) @ own[2].T, (design, weight, other))
    products = stored(design[:, None] * other[None]).reshape(-1, design.shape[-1])
    return (products @ weight).reshape(len(design), len(other))


def independent_columns(products: Array) -> Array:
    """From the cross products of some columns, whether each adds to the span of those before it."""
    xp = namespace(products)
    least = float(np.finfo(products.dtype).eps) ** 0.55 * xp.diagonal(products)

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, kept = state
        adds = left[j, j] > least[j]
        column = adds * left[j] / xp.sqrt(xp.where(adds, left[j, j], 1))
        return left - xp.outer(column, column), kept | (adds & (xp.arange(len(kept)) == j))

    return fori_loop(len(products), eliminate, (products, xp.zeros(len(products), bool)))[1]


def gaussian_from_precision(precision: Array, shift: Array, noise: Array) -> Array:
    """Turn standard normal `noise` into a draw from N(precision^-1 shift, precision^-1)."""
    factor = cholesky(precision)
    return solve_lower(factor, solve_lower(factor, shift) + noise, transpose=True)


def many_choleskys(matrices: Array) -> list[list[Array]]:
    """The rows of the lower factors of tiny matrices that are stacked along the last axis.

    Entry by entry, the work vectorises over the stack, where LAPACK would loop over it.
    """
    factor: list[list[Array]] = []
    for j in range(len(matrices)):
        row = many_solves(factor, matrices[j, :j])
        factor.append([*row, stored(jnp.sqrt(matrices[j, j] - sum(x * x for x in row)))])
    return factor


def many_solves(
    factor: Sequence[Sequence[Array]] | Array, right: Array, transpose: bool = False
) -> list[Array]:
    """Solve with each of those factors, or with its transpose. Returns the solution's rows."""
    solved: dict[int, Array] = {}
    for j in range(len(factor))[:: -1 if transpose else 1]:
        known = sum(x * (factor[k][j] if transpose else factor[j][k]) for k, x in solved.items())
        solved[j] = (right[j] - known) / factor[j][j]
    return [solved[j] for j in range(len(factor))]
