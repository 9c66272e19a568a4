"""Smooth terms in a study: their arrays on the device, and their error against the truth."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.smooths import SmoothData


def truth_column(equation: str, variable: str) -> str:
    """The simulated column that holds all of an equation's terms in one variable alone."""
    return f"true {equation}[{variable}]"


def function_error(estimate: Array, truth: Array, data: SmoothData, observed: Array) -> Array:
    """The root mean squared error over the design points, with the truth zero at the first."""
    rows = jnp.column_stack([observed, jnp.where(observed, truth, 0)])
    counts, totals = jax.ops.segment_sum(rows, data.levels, len(estimate)).T
    values = totals / jnp.maximum(counts, 1)
    squares = jnp.where(counts > 0, (estimate - values + values[0]) ** 2, 0)
    return jnp.sqrt(jnp.sum(squares) / jnp.sum(counts > 0))
