"""Quadrature over an outcome's error, for integrands with a peak and a step."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsel.latent.copulas.margins import Margin
from jaxsel.latent.system import Own, Scalar
from jaxsel.numerics.quadrature import unit_legendre

#: In each of the three stretches. Means then have about six digits.
_NODES = 32


def nodes_around(margin: Margin, own: Own, step: Array, peak: Scalar) -> tuple[Array, Array]:
    """Nodes along a new first axis, and their log weights. Neither is differentiated.

    The line is cut at the step and at the peak, and Gauss-Legendre nodes crowd towards the cuts.
    """
    cuts = jnp.stack(jnp.broadcast_arrays(step, peak))
    cuts = lax.stop_gradient(jnp.arcsinh(cuts) if margin.heavy else cuts)
    low, high = jnp.min(cuts, axis=0), jnp.max(cuts, axis=0)
    shape = (-1,) + (1,) * low.ndim
    unit, weights = (x.reshape(shape) for x in unit_legendre(_NODES, low.dtype))
    reach, power = margin.reach(own), 3 if margin.heavy else 2
    away = reach * unit**power
    tail_weights = reach * power * unit ** (power - 1) * weights + 0 * low
    nodes = jnp.concatenate([low - away, low + (high - low) * unit, high + away])
    log_weights = jnp.log(jnp.concatenate([tail_weights, (high - low) * weights, tail_weights]))
    if margin.heavy:
        return jnp.sinh(nodes), log_weights + jnp.log(jnp.cosh(nodes))
    return nodes, log_weights
