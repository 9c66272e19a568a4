"""The components of a mixture, as a `Covariance` with a leading axis over slots.

Each component is a chain of regressions whose links start with an intercept.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.parameters import dot
from jaxsel.latent.system import Layout
from jaxsel.mcmc.blocks.coefficients import link_matrix
from jaxsel.mcmc.blocks.covariance import Covariance
from jaxsel.mcmc.blocks.rows import RowErrors
from jaxsel.mcmc.prior import RegressionPrior, SystemPrior
from jaxsel.numerics import draws, linalg
from jaxsel.numerics.elementary import stored


def component_priors(prior: SystemPrior, factor: Array) -> list[RegressionPrior]:
    """The prior of each of a component's regressions, given the common factor c_u."""
    priors = []
    for own in prior.regressions:
        precision = jnp.pad(own.precision * factor, ((1, 0), (1, 0)))
        precision = precision.at[0, 0].set(1 / prior.law.spread)
        mean = jnp.pad(own.mean, (1, 0))
        priors.append(own._replace(rate=own.rate * factor, mean=mean, precision=precision))
    return priors


def log_component_kernels(
    components: Covariance, priors: list[RegressionPrior], probits: tuple[int, ...]
) -> Array:
    """Each component's log prior density in its links and log variances, up to a constant."""
    total = jnp.zeros_like(components.variances[:, 0])
    for j, own in enumerate(priors):
        if j in probits:
            continue
        gaps, variances = list((components.links[j] - own.mean).T), components.variances[:, j]
        squares = own.rate + dot(gaps, [dot(gaps, list(row)) for row in own.precision]) / 2
        total -= (own.shape + len(gaps) / 2) * jnp.log(variances) + squares / variances
    return total


def normal_components(layout: Layout, components: Covariance) -> tuple[Array, Array]:
    """Each component's mean and covariance."""

    def one(component: Covariance) -> tuple[Array, Array]:
        plain = component._replace(links=tuple(links[1:] for links in component.links))
        shifts = jnp.stack([links[0] for links in component.links])
        unit = link_matrix(layout, plain.links).astype(shifts.dtype)
        return linalg.solve_lower(unit, shifts), plain.matrix(layout)

    return jax.vmap(one)(components)


def errors_in(components: Covariance, pick: Callable[[Array], Array]) -> RowErrors:
    """The law of rows, where `pick` takes an array over slots to one over rows."""
    columns = [[pick(column) for column in links.T] for links in components.links]
    precisions = [pick(1 / variances) for variances in components.variances.T]
    return RowErrors([row[0] for row in columns], [row[1:] for row in columns], precisions)


def draw_slots(key: Array, masses: Array) -> Array:
    """A slot for each row, from unnormalised probabilities of shape (slots, rows)."""
    count = len(masses)
    running = jnp.tri(count, dtype=masses.dtype) @ masses
    level = draws.uniform(key, masses.shape[1:], masses.dtype) * running[-1]
    return (jnp.ones(count - 1, masses.dtype) @ (running[:-1] < level)).astype(jnp.int32)


def largest(rows: Array) -> Array:
    """The maximum over the first axis, as element-wise steps that vectorise."""
    top = rows[0]
    for row in rows[1:]:
        top = jnp.maximum(top, row)
    return stored(top)


def relative_masses(log_masses: Array) -> Array:
    """Masses of shape (slots, rows), in units of each row's largest."""
    return jnp.exp(log_masses - largest(log_masses))
