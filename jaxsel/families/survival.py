"""The survival and hazard of a spell with constant covariates, with any frailty averaged out.

`index` is each piece's baseline plus x'b, as (piece, row). `variance` is the frailty's, or None.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import hermegauss

from jaxsel.families.duration import exposure
from jaxsel.numerics import normal, student

_POINTS = 40


def survival(
    index: Array, edges: np.ndarray, time: Array, variance: Array | None, discrete: bool
) -> Array:
    """The chance of lasting beyond `time`."""
    at_risk = exposure(edges, jnp.zeros_like(time), jnp.asarray(time))
    if discrete:
        nodes, weights = hermegauss(1 if variance is None else _POINTS)
        # The floor keeps the root's derivative finite where the frailty's variance is zero.
        spread = 0.0 if variance is None else jnp.sqrt(jnp.maximum(variance, 1e-300))
        frailty = nodes[:, None, None] * spread
        each = jnp.exp(jnp.sum(at_risk * normal.log_cdf(-index - frailty), axis=1))
        return jnp.dot(weights / np.sum(weights), each)
    total = jnp.sum(at_risk * jnp.exp(index), axis=0)
    return jnp.exp(-total if variance is None else -student.scaled_log1p(total, variance))


def hazard(
    index: Array, edges: np.ndarray, time: Array, variance: Array | None, discrete: bool
) -> Array:
    """Among those at risk at `time`: the rate of ending or, in discrete time, the chance."""
    lasting = survival(index, edges, time, variance, discrete)
    if discrete:
        return 1 - lasting / survival(index, edges, time - 1, variance, discrete)
    current = index[jnp.searchsorted(jnp.asarray(edges[1:-1]), time), jnp.arange(len(time))]
    return jnp.exp(current) * (1 + 0 * time if variance is None else lasting**variance)
