"""Covariances of a maximum-likelihood estimate, beyond the inverse Hessian."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.layout import Layout, SystemData
from jaxsel.latent.parameters import natural
from jaxsel.mle.derivatives import scores
from jaxsel.mle.maximize import Maximum
from jaxsel.numerics import linalg


def outer_product_covariance(maximum: Maximum, data: SystemData) -> Array:
    """The inverse of the summed outer products of the scores, over the free parameters."""
    both = jnp.outer(maximum.free, maximum.free)
    products = linalg.gram(scores(maximum.position, data), data.weight)
    identity = jnp.eye(len(both), dtype=products.dtype)
    return jnp.where(both, linalg.inverse(jnp.where(both, products, identity)), 0)


def natural_covariance(layout: Layout, position: Array, covariance: Array) -> Array:
    """The covariance of `natural(layout, position)`, by the delta method."""
    jacobian = jax.jacfwd(natural, 1)(layout, position)
    # nu = infinity has no derivative, and no variance either.
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    return jacobian @ covariance @ jacobian.T
