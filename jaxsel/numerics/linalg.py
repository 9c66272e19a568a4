"""Small dense linear algebra."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsel.numerics.elementary import stored

_FEW_PRODUCTS = 25  # Up to here a matrix-vector product beats the set-up of a matrix product.


@jax.jit
def cholesky(matrix: Array) -> Array:
    """The lower factor, from the lower triangle; NaN if the matrix is not positive definite."""
    if len(matrix) <= 1:
        return jnp.sqrt(matrix)
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@partial(jax.jit, static_argnums=2, static_argnames="transpose")
def solve_lower(factor: Array, right: Array, transpose: bool = False) -> Array:
    """Solve with a lower triangular matrix, or with its transpose."""
    if len(factor) <= 1:
        return right / (factor[0, 0] if len(factor) else 1)
    columns = right[:, None] if right.ndim == 1 else right
    solved = lax.linalg.triangular_solve(
        factor, columns, left_side=True, lower=True, transpose_a=transpose
    )
    return solved.reshape(right.shape)


def solve_factored(factor: Array, right: Array) -> Array:
    """Solve with the positive definite matrix whose lower Cholesky factor is given."""
    return solve_lower(factor, solve_lower(factor, right), transpose=True)


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix; NaN if it is not one."""
    return solve_factored(cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype))


def half_log_determinant(factor: Array) -> Array:
    """Half the log determinant of the matrix whose Cholesky factor is given."""
    return jnp.sum(jnp.log(jnp.diagonal(factor)))


def gram(design: Array, weight: Array, other: Array | None = None) -> Array:
    """X' diag(weight) Y, for designs stored with one row per regressor. Y is X by default."""
    other = design if other is None else other
    if len(design) * len(other) > _FEW_PRODUCTS:
        return (design * weight) @ other.T
    products = stored(design[:, None] * other[None]).reshape(-1, design.shape[-1])
    return (products @ weight).reshape(len(design), len(other))


def gaussian_from_precision(precision: Array, shift: Array, noise: Array) -> Array:
    """Turn standard normal `noise` into a draw from N(precision^-1 shift, precision^-1)."""
    factor = cholesky(precision)
    return solve_lower(factor, solve_lower(factor, shift) + noise, transpose=True)
