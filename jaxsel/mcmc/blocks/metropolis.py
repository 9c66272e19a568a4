"""Generic moves that need no tuning."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsel.numerics import draws, linalg
from jaxsel.numerics.arrays import choose


def tailored_step(
    key: Array, current: Array, local: Callable[[Array], tuple[Array, Array, Array]]
) -> tuple[Array, Array]:
    """A Metropolis move whose proposal is a Newton step plus matching noise.

    `local` gives the log density, its gradient and a positive definite information. On a
    normal target a full step is an independent draw. One move in four is short, so that a
    chain far from the mode is not stuck. Returns the new point and whether it moved.
    """
    noise_key, key = jax.random.split(key)
    u = draws.uniform(key, (2,), current.dtype)
    reach = jnp.where(u[0] < 0.75, 1.0, (4 * (1 - u[0])) ** 2)
    spread = jnp.sqrt(reach * (2 - reach))
    noise = draws.normal(noise_key, current.shape, current.dtype)

    def visit(point: Array, _: None) -> tuple[Array, tuple]:
        value, gradient, information = local(point)
        factor = linalg.cholesky(information)
        centre = point + reach * linalg.solve_factored(factor, gradient)
        onward = centre + spread * linalg.solve_lower(factor, noise, transpose=True)
        return onward, (point, value, centre, factor)

    # A scan of two, so that `local` is compiled once.
    points, values, centres, factors = lax.scan(visit, current, length=2)[1]
    back = (current - centres[1]) @ factors[1] / spread
    ratio = values[1] - values[0] + 0.5 * (noise @ noise - back @ back)
    ratio += linalg.half_log_determinant(factors[1]) - linalg.half_log_determinant(factors[0])
    accepted = jnp.log(u[1]) < ratio
    return jnp.where(accepted, points[1], current), accepted


def slice_step(
    key: Array, current: Array, log_density: Callable[[Array], Array], width: float
) -> Array:
    """Neal's (2003) slice sampler for a scalar: a random window, shrunk until it hits."""
    u = draws.uniform(jax.random.fold_in(key, 0), (2,), current.dtype)
    level = log_density(current) + jnp.log(u[0])
    left = current - width * u[1]

    def shrink(carry: tuple) -> tuple:
        count, left, right, _, _ = carry
        share = draws.uniform(jax.random.fold_in(key, count), (), current.dtype)
        trial = left + (right - left) * share
        left, right = choose(trial < current, (trial, right), (left, trial))
        return count + 1, left, right, trial, log_density(trial) > level

    first = (jnp.int32(1), left, left + width, current, jnp.array(False))
    *_, trial, hit = lax.while_loop(lambda carry: ~carry[4] & (carry[0] < 60), shrink, first)
    return jnp.where(hit, trial, current)
