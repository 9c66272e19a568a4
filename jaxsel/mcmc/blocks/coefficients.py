"""The coefficients of all equations, in one normal block."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.latent.system import Layout, Scalar, SystemData
from jaxsel.mcmc.blocks.rows import RowErrors, precision_entry, pull
from jaxsel.mcmc.prior import NormalPrior
from jaxsel.numerics import linalg


def cross_products(data: SystemData, active: Sequence[Array]) -> Array:
    """X'X of all regressors, on each equation's active rows."""
    stacked = jnp.concatenate(data.designs)
    return jnp.stack([linalg.gram(stacked, rows) for rows in active])


def link_matrix(layout: Layout, links: Sequence[Sequence[Scalar] | Array]) -> Array:
    """The unit lower triangular T for which T e holds the innovations."""
    rows: list[list] = np.eye(len(layout)).tolist()
    for j, equation in enumerate(layout.equations):
        for place, k in enumerate(equation.links):
            rows[j][k] = -links[j][place]
    return jnp.array(rows)


def _shared_precision(layout: Layout, law: RowErrors, products: Array) -> Array:
    owner = np.repeat(np.arange(len(layout)), [equation.size for equation in layout.equations])
    loadings = link_matrix(layout, law.links).astype(products.dtype)[:, owner]
    # Not a sum over an axis, which XLA hands to a much slower kernel.
    terms = [
        jnp.outer(row * precision, row) * own
        for row, precision, own in zip(loadings, law.precisions, products, strict=True)
    ]
    return sum(terms[1:], terms[0])


def _row_precision(data: SystemData, law: RowErrors, active: Sequence[Array]) -> Array:
    def block(j: int, k: int) -> Array:
        weight = precision_entry(data.layout, law, active, j, k)
        if weight is None:
            return jnp.zeros((len(data.designs[j]), len(data.designs[k])), data.weight.dtype)
        return linalg.gram(data.designs[j], weight, data.designs[k])

    order = range(len(data.layout))
    lower = {(j, k): block(j, k) for j in order for k in range(j + 1)}
    return jnp.block([[lower[j, k] if k <= j else lower[k, j].T for k in order] for j in order])


def coefficient_conditional(
    data: SystemData,
    law: RowErrors,
    active: Sequence[Array],
    latent: Sequence[Array],
    prior: NormalPrior,
    products: Array | None,
) -> tuple[Array, Array]:
    """The precision P and shift s of the conditional N(P^-1 s, P^-1).

    `products`, from `cross_products`, may be given if all rows share one error covariance.
    """
    layout = data.layout
    if products is None:
        precision = _row_precision(data, law, active)
    else:
        precision = _shared_precision(layout, law, products)
    shift = [x @ pull(layout, law, active, latent, j) for j, x in enumerate(data.designs)]
    return precision + prior.precision, jnp.concatenate(shift) + prior.precision @ prior.mean
