"""Whether a simulated data set has no maximum-likelihood estimate, decided on the device.

The test is that of `jaxsel.data.identification`. It costs about as much as a probit, so it is kept
for fits that look suspicious. A climb along a direction that separates stops only once the
likelihood is flat there, which leaves some row's index with an enormous variance.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsel.numerics import linalg
from jaxsel.numerics.whitening import whitening

_MOST_STEPS, _NO_CURVATURE, _SMALL_STEP = 60, 1e-10, 0.05


def separates(design: Array, sides: Array, used: Array) -> Array:
    """Whether some direction pushes one-sided rows the way of their sides, and moves no other.

    It shows as a vanishing curvature while Newton's method minimises a logistic loss. The design
    has a row per regressor, and must be in double precision.
    """
    share = used / jnp.sum(used)
    white = whitening(design, share).T @ design
    least = _NO_CURVATURE * jnp.eye(len(design))

    def climb(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        steps, index, _, _ = state
        wrong = 0.5 - 0.5 * jnp.tanh(sides * index / 2)
        gradient = white @ (share * jnp.where(sides != 0, sides * wrong, -index))
        curvature = linalg.gram(white, share * jnp.where(sides != 0, wrong * (1 - wrong), 1.0))
        factor = linalg.cholesky(curvature - least)
        move = jnp.where(used, linalg.solve_factored(factor, gradient) @ white, 0)
        flat = ~jnp.all(jnp.diagonal(factor) > 0)
        done = flat | (jnp.max(jnp.abs(move)) < _SMALL_STEP) | (steps + 1 >= _MOST_STEPS)
        return steps + 1, index + move, flat, done

    start = jnp.int32(0), jnp.zeros_like(share), jnp.array(False), ~jnp.any(used & (sides != 0))
    return lax.while_loop(lambda state: ~state[3], climb, start)[2]


def is_vague(variances: Array) -> Array:
    """Whether any row's index is too uncertain to rule out separation, in squared error sds."""
    # Rounding stops a climb sooner the more rows there are, and so at a smaller variance.
    limit = min(1.0, 1e-3 / (float(jnp.finfo(variances.dtype).eps) * variances.shape[-1]))
    return ~jnp.all(variances < limit)


def index_variances(design: Array, covariance: Array) -> Array:
    return jnp.sum((covariance @ design) * design, axis=0)
