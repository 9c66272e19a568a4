"""A Hamiltonian move for a density that is slow to compile.

BlackJAX's compiles the gradient twice, for its start and for its steps. This compiles it once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsel.mcmc.driver import Record
from jaxsel.numerics import draws

#: About a quarter of a normal law's period, after which the start is forgotten.
_DURATION = 1.5
_MOST_STEPS = 32
_DIVERGENCE = 1000.0


def hamiltonian_step(
    key: Array, current: Array, log_density: Callable[[Array], Array], root: Array, step_size: Array
) -> tuple[Array, Record]:
    """The next point, where `root @ root.T` is about the covariance. Zero columns do not move."""
    u = draws.uniform(key, (len(current) + 2,), current.dtype)
    first = draws.normal_from_uniform(u[2:])
    steps = jnp.clip(jnp.ceil(_DURATION / step_size), 1, _MOST_STEPS).astype(int)
    step_size *= 0.7 + 0.4 * u[0]

    def leapfrog(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, velocity, rise = carry
        value, gradient = jax.value_and_grad(log_density)(point)
        begins, ends = number == 0, number == steps
        velocity += step_size * jnp.where(begins | ends, 0.5, 1.0) * (gradient @ root)
        point += jnp.where(ends, 0.0, step_size) * (root @ velocity)
        return point, velocity, jnp.where(begins, -value, jnp.where(ends, rise + value, rise))

    point, last, rise = lax.fori_loop(0, steps + 1, leapfrog, (current, first, 0 * u[0]))
    log_ratio = jnp.nan_to_num(rise + (first @ first - last @ last) / 2, nan=-jnp.inf)
    chance = jnp.exp(jnp.minimum(log_ratio, 0))
    info = {"acceptance_rate": chance, "diverging": log_ratio < -_DIVERGENCE}
    return jnp.where(u[1] < chance, point, current), info
