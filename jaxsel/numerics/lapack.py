"""The package's calls to LAPACK, made so that `vmap` never batches one on CPU.

There, jaxlib spreads a batch of calls over XLA's threads and waits for them on one of those same
threads, so as many batches at once as there are cores never finish. Here a batch of matrices
becomes a loop on CPU, and stays a batch on other devices. The linter bans JAX's own factorisations
everywhere else.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


def _one_at_a_time(function: Callable[..., Array], solves: bool = False) -> Callable[..., Array]:
    """`function` of a matrix and, if it `solves`, of columns. The result is not differentiable."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, batched: Sequence[bool], *arguments: Array) -> tuple[Array, bool]:
        if solves and not batched[0]:
            matrix, stack = arguments
            columns = jnp.moveaxis(stack, 0, 1)
            solved = wrapped(matrix, columns.reshape(len(matrix), size * stack.shape[-1]))
            return jnp.moveaxis(solved.reshape(columns.shape), 1, 0), True

        def loop(*stacks: Array) -> Array:
            return lax.map(lambda own: wrapped(*own), stacks)

        stacks = [
            x if has_axis else jnp.broadcast_to(x, (size, *x.shape))
            for x, has_axis in zip(arguments, batched, strict=True)
        ]
        return lax.platform_dependent(*stacks, cpu=loop, default=jax.vmap(function)), True

    return wrapped


def _packed_eigh(matrix: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return jnp.vstack([values, vectors])


_triangular = partial(lax.linalg.triangular_solve, left_side=True, lower=True)
_cholesky = _one_at_a_time(partial(lax.linalg.cholesky, symmetrize_input=False))
_eigh = _one_at_a_time(_packed_eigh)
_solve = _one_at_a_time(lambda matrix, columns: jnp.linalg.solve(matrix, columns), solves=True)
_solve_lower = {
    transpose: _one_at_a_time(partial(_triangular, transpose_a=transpose), solves=True)
    for transpose in (False, True)
}


def solve_lower(factor: Array, columns: Array, transpose: bool) -> Array:
    """Solve with the lower triangle of a matrix, or with its transpose."""
    lower = jnp.tril(factor)
    return lax.custom_linear_solve(
        lambda x: (lower.T if transpose else lower) @ x,
        columns,
        lambda _, right: _solve_lower[transpose](factor, right),
        lambda _, right: _solve_lower[not transpose](factor, right),
    )


def solve(matrix: Array, columns: Array) -> Array:
    """Solve with any square matrix."""
    return lax.custom_linear_solve(
        lambda x: matrix @ x,
        columns,
        lambda _, right: _solve(matrix, right),
        lambda _, right: _solve(matrix.T, right),
    )


@jax.custom_jvp
def cholesky(matrix: Array) -> Array:
    """The lower factor, from the lower triangle; NaN if the matrix is not positive definite."""
    return _cholesky(matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = cholesky(*primals)
    change = jnp.tril(tangents[0]) + jnp.tril(tangents[0], -1).T
    white = solve_lower(factor, solve_lower(factor, change, False).T, False)
    return factor, factor @ (jnp.tril(white) - jnp.diag(jnp.diagonal(white)) / 2)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, and its eigenvectors as columns. No derivatives."""
    packed = _eigh(lax.stop_gradient(matrix))
    return packed[0], packed[1:]
