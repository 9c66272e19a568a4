"""Components by their means, standard deviations and correlations, on an unbounded space.

The data pin these down more nearly one by one than they do the chain of regressions.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsel.latent.parameters import dot
from jaxsel.latent.system import Layout, Matrix
from jaxsel.mcmc.blocks.covariance import Covariance
from jaxsel.mcmc.blocks.rows import RowErrors


class Coordinates(NamedTuple):
    """Lists of arrays over components: by equation, and the `angles` by equation and link.

    With one link, the angle is the inverse hyperbolic tangent of the correlation.
    """

    means: list[Array]
    log_scales: list[Array]
    angles: list[list[Array]]


def _extend(matrix: Matrix, covariances: list[Array], variance: Array | float) -> None:
    for row, entry in zip(matrix, covariances, strict=True):
        row.append(entry)
    matrix.append([*covariances, variance])


def standard_chain(layout: Layout, angles: list[list[Array]]) -> RowErrors:
    """The components' regressions, were their errors of mean zero and variance one."""
    correlation: Matrix = []
    links, precisions = [], []
    for equation, own in zip(layout.equations, angles, strict=True):
        slopes = [jnp.sinh(angle) for angle in own]
        covariances = [dot(slopes, [row[k] for k in equation.links]) for row in correlation]
        variance = 1 + dot(slopes, [covariances[k] for k in equation.links])
        scale = variance**0.5
        _extend(correlation, [entry / scale for entry in covariances], 1.0)
        links.append([slope / scale for slope in slopes])
        precisions.append(variance)
    return RowErrors([0.0] * len(layout), links, precisions)


def components_at(
    layout: Layout, at: Coordinates, probits: tuple[int, ...]
) -> tuple[Covariance, Array]:
    """The components, and for each the log Jacobian of its links and log variances."""
    standard, scales = standard_chain(layout, at.angles), [jnp.exp(x) for x in at.log_scales]
    links, variances = [], []
    log_jacobian = jnp.full_like(scales[0], (len(layout) - len(probits)) * math.log(2))
    for j, equation in enumerate(layout.equations):
        linked = list(zip(equation.links, standard.links[j], at.angles[j], strict=True))
        slopes = [link * scales[j] / scales[k] for k, link, _ in linked]
        shift = at.means[j] - dot(slopes, [at.means[k] for k in equation.links])
        links.append(jnp.stack([shift, *slopes], axis=1))
        variances.append(scales[j] ** 2 / standard.precisions[j])
        for k, _, angle in linked:
            log_jacobian += jnp.log(jnp.sqrt(variances[j]) * jnp.cosh(angle)) - at.log_scales[k]
    return Covariance(tuple(links), jnp.stack(variances, axis=1)), log_jacobian


def coordinates_of(layout: Layout, components: Covariance) -> Coordinates:
    """The inverse of `components_at`."""
    covariance: Matrix = []
    at = Coordinates([], [], [])
    for j, equation in enumerate(layout.equations):
        (shift, *slopes), left = components.links[j].T, components.variances[:, j]
        covariances = [dot(slopes, [row[k] for k in equation.links]) for row in covariance]
        variance = left + dot(slopes, [covariances[k] for k in equation.links])
        _extend(covariance, covariances, variance)
        at.means.append(shift + dot(slopes, [at.means[k] for k in equation.links]))
        at.log_scales.append(jnp.log(variance) / 2)
        pairs = zip(equation.links, slopes, strict=True)
        at.angles.append([jnp.arcsinh(a * jnp.sqrt(covariance[k][k] / left)) for k, a in pairs])
    return at
