"""Gauss-Hermite quadrature, centred and scaled for each of many integrals, and Gauss-Legendre."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss

from jaxsel.numerics.elementary import log
from jaxsel.numerics.normal import LOG_SQRT_2PI


def log_integral(
    log_integrand: Callable[[Array], Array], centre: Array, spread: Array, points: int
) -> Array:
    """The log of each integral over the real line, from where its integrand peaks and how widely.

    The integral does not depend on `centre` and `spread`, so they are not differentiated.
    """
    nodes, weights = hermegauss(points)
    centre, spread = jax.lax.stop_gradient((centre, spread))
    offsets = (np.log(weights) + nodes**2 / 2).astype(centre.dtype)

    def term(node: ArrayLike, offset: ArrayLike) -> Array:
        return log_integrand(centre + spread * node) + offset

    terms = jax.vmap(term)(nodes.astype(centre.dtype), offsets)
    top = jax.lax.stop_gradient(jnp.max(terms, axis=0))
    return top + log(spread * jnp.tensordot(jnp.ones_like(offsets), jnp.exp(terms - top), 1))


def unit_legendre(points: int, dtype: DTypeLike) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on the unit interval."""
    nodes, weights = leggauss(points)
    return ((nodes + 1) / 2).astype(dtype), (weights / 2).astype(dtype)


def log_normal_density(x: Array, spread: Array | float = 1.0) -> Array:
    """Of N(0, spread^2)."""
    return -0.5 * (x / spread) ** 2 - jnp.log(spread) - LOG_SQRT_2PI
