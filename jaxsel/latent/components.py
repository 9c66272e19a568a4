"""The likelihood of rows under each normal component of a mixture."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsel.latent.likelihood import row_log_likelihood
from jaxsel.latent.parameters import position_of
from jaxsel.latent.system import SystemData


def component_rows(
    values: Array, indices: tuple[Array, ...], components: tuple[Array, ...], data: SystemData
) -> Array:
    """By component and row, the log of weight times likelihood.

    Args:
        values: a parameter vector, of which only the cutpoints are read.
        indices: of each equation.
        components: their weights, means and covariance matrices.
        data: the rows.
    """
    layout = data.layout

    def one(component: tuple[Array, ...]) -> Array:
        weight, mean, matrix = component
        scales, own, shifted = jnp.sqrt(jnp.diagonal(matrix)), values, []
        for j, index in enumerate(indices):
            if j in layout.scale_slots:
                own = own.at[layout.scale_slots[j]].set(scales[j])
                shifted.append(index + mean[j])
            else:
                own = own.at[layout.cutpoint_slices[j]].divide(scales[j])
                shifted.append((index + mean[j]) / scales[j])
        for (j, k), slot in layout.correlation_slots.items():
            own = own.at[slot].set(matrix[j, k] / (scales[j] * scales[k]))
        rest = position_of(layout, own)[layout.coefficient_count :]
        return jnp.log(weight) + row_log_likelihood(shifted, rest, data)

    return lax.map(one, components)
