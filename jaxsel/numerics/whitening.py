"""Orthogonal regressors, made on the device.

Single precision cannot tell a calendar year from its square. So data and priors are built in
double precision for orthogonal regressors, and then rounded.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.numerics import linalg

_COLLINEAR = 1e-10

Tree = TypeVar("Tree")


def in_single_precision(arrays: Tree) -> Tree:
    """Every number rounded to 32 bits."""
    narrow = {"f": jnp.float32, "i": jnp.int32, "b": jnp.bool_}
    return jax.tree.map(lambda x: jnp.asarray(x, narrow[jnp.result_type(x).kind]), arrays)


def whitening(design: Array, weight: Array) -> Array:
    """The upper triangular T for which T' X has orthogonal rows of weighted mean square one.

    If the regressors are collinear there is none, and T is the identity.
    """
    identity = jnp.eye(len(design), dtype=design.dtype)
    share = weight / jnp.sum(weight)
    lower = identity
    # The second pass mends what the first loses by squaring the condition number.
    for _ in range(2):
        lower = linalg.solve_lower(linalg.cholesky(linalg.gram(lower @ design, share)), lower)
    inflation = jnp.diagonal(lower) * jnp.sqrt(design**2 @ share)
    return jnp.where(jnp.all(inflation < 1 / _COLLINEAR), lower.T, identity)
