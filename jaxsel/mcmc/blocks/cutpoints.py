"""Cutpoints, drawn with their equation's latent variables integrated out (Cowles, 1996)."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.laws.elliptical import normal_interval
from jaxsel.latent.system import Layout, SystemData
from jaxsel.mcmc.blocks.metropolis import tailored_step
from jaxsel.mcmc.prior import NormalPrior


def gap_slice(layout: Layout, j: int) -> slice:
    """Where equation j's log gaps lie among those of all equations."""
    part, start = layout.cutpoint_slices[j], layout.cutpoint_slices[0].start
    return slice(part.start - start, part.stop - start)


def cutpoints_of(layout: Layout, log_gaps: Array, j: int) -> Array:
    """Equation j's free cutpoints."""
    return jnp.cumsum(jnp.exp(log_gaps[gap_slice(layout, j)]))


def draw_gaps(
    key: Array,
    data: SystemData,
    j: int,
    mean: Array,
    spread: Array,
    log_gaps: Array,
    prior: NormalPrior,
) -> Array:
    """Update equation j's log gaps. Its latent variables must be drawn next."""
    part = gap_slice(data.layout, j)

    def rows(own: Array) -> tuple[Array, Array]:
        terms = normal_interval(data, j, list(jnp.cumsum(jnp.exp(own))), mean, spread)
        terms = jnp.where(data.observed[j], terms, 0.0)
        return terms, terms

    def log_prior(own: Array) -> Array:
        return prior.log_kernel(log_gaps.at[part].set(own))

    def local(own: Array) -> tuple[Array, Array, Array]:
        scores, terms = jax.jacfwd(rows, has_aux=True)(own)
        value, slope = jax.value_and_grad(log_prior)(own)
        information = scores.T @ scores + prior.precision[part, part]
        return value + jnp.sum(terms), slope + jnp.sum(scores, axis=0), information

    return log_gaps.at[part].set(tailored_step(key, log_gaps[part], local)[0])
