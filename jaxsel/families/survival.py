"""The survival and hazard of a spell with constant covariates, with any frailty averaged out.

`index` is each piece's baseline plus x'b, as (piece, row).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import hermegauss

from jaxsel.families.duration import exposure
from jaxsel.numerics import normal, student

_POINTS = 40


class Atoms(NamedTuple):
    """The values that a frailty adds to the index, and their shares."""

    values: Array
    shares: Array


#: The variance of a gamma frailty, or in discrete time of a normal one; or its values; or none.
Frailty = Array | Atoms | None


def _normal_atoms(variance: Array | None) -> Atoms:
    nodes, weights = hermegauss(1 if variance is None else _POINTS)
    # The floor keeps the root's derivative finite where the frailty's variance is zero.
    spread = 0.0 if variance is None else jnp.sqrt(jnp.maximum(variance, 1e-300))
    return Atoms(jnp.asarray(nodes * spread), jnp.asarray(weights / np.sum(weights)))


def _integrated_hazard(index: Array, edges: np.ndarray, time: Array) -> Array:
    return jnp.sum(exposure(edges, jnp.zeros_like(time), time) * jnp.exp(index), axis=0)


def survival(
    index: Array, edges: np.ndarray, time: Array, frailty: Frailty, discrete: bool
) -> Array:
    """The chance of lasting beyond `time`."""
    if discrete:
        values, shares = frailty if isinstance(frailty, Atoms) else _normal_atoms(frailty)
        at_risk = exposure(edges, jnp.zeros_like(time), time)
        periods = at_risk * normal.log_cdf(-index - values[:, None, None])
        return shares @ jnp.exp(jnp.sum(periods, axis=1))
    total = _integrated_hazard(index, edges, time)
    if isinstance(frailty, Atoms):
        return frailty.shares @ jnp.exp(-jnp.exp(frailty.values)[:, None] * total)
    return jnp.exp(-total if frailty is None else -student.scaled_log1p(total, frailty))


def hazard(index: Array, edges: np.ndarray, time: Array, frailty: Frailty, discrete: bool) -> Array:
    """Among those at risk at `time`: the rate of ending or, in discrete time, the chance."""
    lasting = survival(index, edges, time, frailty, discrete)
    if discrete:
        return 1 - lasting / survival(index, edges, time - 1, frailty, discrete)
    current = index[jnp.searchsorted(jnp.asarray(edges[1:-1]), time), jnp.arange(len(time))]
    if isinstance(frailty, Atoms):
        factors, total = jnp.exp(frailty.values), _integrated_hazard(index, edges, time)
        left = jnp.log(frailty.shares)[:, None] - factors[:, None] * total
        return jnp.exp(current) * (factors @ jax.nn.softmax(left, axis=0))
    return jnp.exp(current) * (1 + 0 * time if frailty is None else lasting**frailty)
