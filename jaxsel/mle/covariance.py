"""Covariances of a maximum-likelihood estimate, beyond the inverse Hessian."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.layout import single_equation
from jaxsel.latent.parameters import natural
from jaxsel.latent.system import Layout, SystemData
from jaxsel.mle.maximize import Maximum
from jaxsel.mle.system import system_likelihood
from jaxsel.mle.twostep import two_step
from jaxsel.numerics import linalg


def outer_product_covariance(maximum: Maximum, data: SystemData) -> Array:
    """The inverse of the summed outer products of the scores, over the free parameters."""
    both = jnp.outer(maximum.free, maximum.free)
    products = linalg.gram(system_likelihood(data).scores(maximum.position), data.weight)
    identity = jnp.eye(len(both), dtype=products.dtype)
    return jnp.where(both, linalg.inverse(jnp.where(both, products, identity)), 0)


def _natural_jacobian(layout: Layout, position: Array) -> Array:
    jacobian = jax.jacfwd(natural, 1)(layout, position)
    # nu = infinity has no derivative, and no variance either.
    return jnp.where(jnp.isfinite(jacobian), jacobian, 0)


def natural_covariance(layout: Layout, position: Array, covariance: Array) -> Array:
    """The covariance of `natural(layout, position)`, by the delta method."""
    jacobian = _natural_jacobian(layout, position)
    return jacobian @ covariance @ jacobian.T


def likelihood_influence(maximum: Maximum, data: SystemData) -> Array:
    """How far a unit of each row's weight moves the natural parameters, as (parameters, rows)."""
    moves = _natural_jacobian(data.layout, maximum.position) @ maximum.covariance
    return moves @ system_likelihood(data).scores(maximum.position)


def two_step_influence(data: SystemData, probit: Maximum) -> Array:
    """The same for `TwoStep.values`: directly through the second step, and through the probit."""

    def values(weight: Array, position: Array) -> Array:
        return two_step(data._replace(weight=weight), probit._replace(position=position)).values

    direct, through = jax.jacrev(values, (0, 1))(data.weight, probit.position)
    return direct + through @ likelihood_influence(probit, single_equation(data, 0))
