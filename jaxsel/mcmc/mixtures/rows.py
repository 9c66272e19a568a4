"""The density of rows under a mixture, with labels and one equation's latent data summed out.

Arrays have shape (components, rows). Any other latent variables are held where they are.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.indices import linear_indices
from jaxsel.latent.laws.elliptical import normal_interval
from jaxsel.latent.system import Layout, SystemData
from jaxsel.mcmc.blocks.components import largest, relative_masses
from jaxsel.mcmc.blocks.covariance import Covariance
from jaxsel.mcmc.blocks.latent import conditional
from jaxsel.mcmc.blocks.rows import RowErrors, innovation, pull
from jaxsel.numerics.elementary import log, stored


class Rows(NamedTuple):
    """What is held fixed of the rows. The offsets of `system` take in any smooth terms."""

    system: SystemData
    active: tuple[Array, ...]
    latent: tuple[Array, ...]
    cutpoints: Array


class Columns(NamedTuple):
    """Each component's law, and the log of its weight and of its regressions' precisions."""

    law: RowErrors
    log_precisions: list[Array]
    log_weights: Array


class Scores(NamedTuple):
    """Derivatives of the log-likelihood. Those of `components` are in their *log* variances."""

    coefficients: Array
    components: Covariance
    log_weights: Array


def summed_equation(layout: Layout, probits: tuple[int, ...]) -> int | None:
    """The first equation of the mixture whose responses may only bound its latent variables."""
    skipped = {*probits, *layout.counts}
    bounded = (j for j in range(len(layout)) if j not in skipped and not layout.always_exact(j))
    return next(bounded, None)


class _Summed(NamedTuple):
    """Rows under each component, whose weight times density is `masses` times exp(`log_unit`).

    Attributes:
        errors: their expected values.
        variance: of the errors of the equation that is summed out.
    """

    masses: Array
    log_unit: Array
    errors: list[Array]
    variance: Array | float


def _total(columns: Array) -> Array:
    """The sum over components, as element-wise steps that vectorise."""
    return sum(columns[1:], columns[0])


def _summed(rows: Rows, coefficients: Array, columns: Columns, j: int | None) -> _Summed:
    """Each step is `stored`, because XLA does not vectorise a loop that reads too many arrays."""
    system, layout, law = rows.system, rows.system.layout, columns.law
    indices = linear_indices(coefficients, system)
    errors = [z - index for z, index in zip(rows.latent, indices, strict=True)]
    expected, log_masses = list(errors), columns.log_weights[:, None]
    width: Array | float = 1.0
    variance: Array | float = 0.0
    if j is not None:
        # The integral is the density at the conditional mean, times its width and the bounds' mass.
        mean, spread = conditional(layout, law, rows.active, rows.latent, indices, j)
        bounded = system.observed[j] & (system.sides[j] != 0)
        free = bounded | (~system.observed[j] & (rows.active[j] > 0))
        mass, back = jax.vjp(partial(normal_interval, system, j, rows.cutpoints), mean, spread)
        by_mean, by_spread = (jnp.where(bounded, x * spread, 0) for x in back(jnp.ones_like(mass)))
        errors[j] = stored(jnp.where(free, mean, rows.latent[j]) - indices[j])
        expected[j] = stored(errors[j] + spread * by_mean)
        variance = stored(jnp.where(free, spread**2 * (1 + by_spread - by_mean**2), 0))
        log_masses = stored(log_masses + jnp.where(bounded, mass, 0))
        width = jnp.where(free, spread, 1)
    for k, active in enumerate(rows.active):
        square = law.precisions[k] * innovation(layout, law, errors, k) ** 2
        log_masses = stored(log_masses + active * (columns.log_precisions[k] - square) / 2)
    masses = stored(relative_masses(log_masses) * width)
    return _Summed(masses, largest(log_masses), expected, variance)


def row_masses(
    rows: Rows, coefficients: Array, columns: Columns, j: int | None
) -> tuple[Array, Array]:
    """Each row's log density up to a constant, and unnormalised chances of its label."""
    masses, log_unit, _, _ = _summed(rows, coefficients, columns, j)
    return log_unit + log(_total(masses)), masses


def scores(rows: Rows, coefficients: Array, columns: Columns, j: int | None) -> Scores:
    """By Fisher's identity: those of the complete data, averaged over all that is summed out."""
    system, law, layout = rows.system, columns.law, rows.system.layout
    masses, _, errors, variance = _summed(rows, coefficients, columns, j)
    shares = stored(masses * stored(1 / _total(masses)))
    links, log_variances = [], []
    for k, equation in enumerate(layout.equations):
        residual = innovation(layout, law, errors, k)
        products = [residual, *(residual * errors[m] for m in equation.links)]
        square = residual**2
        if j == k:
            square += variance
        elif j in equation.links:
            place = equation.links.index(j)
            products[1 + place] -= law.links[k][place] * variance
            square += law.links[k][place] ** 2 * variance
        weights = shares * law.precisions[k]
        links.append(jnp.stack([(weights * x) @ rows.active[k] for x in products], axis=1))
        log_variances.append((weights * square - shares) @ rows.active[k] / 2)
    by_equation = [
        design @ _total(shares * pull(layout, law, rows.active, errors, k))
        for k, design in enumerate(system.designs)
    ]
    components = Covariance(tuple(links), jnp.stack(log_variances, axis=1))
    return Scores(jnp.concatenate(by_equation), components, shares @ system.weight)
