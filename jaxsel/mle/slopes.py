"""Second derivatives of a costly row function of many arguments."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.mle.derivatives import Rows


def expand_slopes(
    log_rows: Callable[[list[Array], Rows], Array], values: list[Array], weight: Array, rows: Rows
) -> list[Array]:
    """As `expand_plainly`, from each row's gradient, at a cost that is linear in the arguments."""
    basis = jnp.eye(len(values), dtype=weight.dtype)

    def slopes_at(step: Array) -> tuple[Array, tuple[Array, Array]]:
        at = [entry + step[i] + jnp.zeros_like(weight) for i, entry in enumerate(values)]
        value, pull_back = jax.vjp(lambda own: log_rows(own, rows), at)
        slopes = jnp.stack(pull_back(weight)[0])
        return slopes, (value * weight, slopes)

    def along(direction: Array) -> tuple[Array, tuple[Array, Array]]:
        return jax.jvp(slopes_at, (0 * basis[0],), (direction,), has_aux=True)[1:]

    curvature, (value, slopes) = jax.vmap(along, out_axes=(0, None))(basis)
    return [value, *slopes, *curvature[np.tril_indices(len(values))]]
