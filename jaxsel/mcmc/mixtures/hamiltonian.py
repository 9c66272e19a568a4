"""A Hamiltonian move on a mixture's coefficients, components and weights, with labels summed out.

How closely the data fix a component depends on its weight and spread, which change along the way,
so no one mass matrix serves. Each coordinate q instead moves at a pace s of its own:
dq = s v dt and dv = s grad(log density) dt, with v standard normal. As no pace depends on its own
coordinate, this keeps volume and energy, and so can be integrated by shears, like the leapfrog.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsel.latent.system import Layout, SystemData
from jaxsel.mcmc.blocks.rows import own_precision
from jaxsel.mcmc.mixtures.coordinates import Coordinates, standard_chain
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.numerics import draws, lapack, linalg

#: Roughly what a row tells of a component, as a share of what it would with nothing summed out: in
#: general, of the location of a discrete equation, and of that equation's scale and correlations.
_TOLD, _TOLD_OF_LOCATION, _TOLD_OF_SHAPE = 0.6, 0.4, 0.2
#: What the prior tells of a component's scales and correlations, in rows.
_PRIOR_ROWS = 4
#: The components' means already move the mean of an index, so the intercept gets this extra mass.
_INTERCEPT_MASS = 9
_FAR_LEFT = -40.0


class Point(NamedTuple):
    """`sizes` are unnormalised weights: about their roots where large, and half their logs below.

    The information in them is then much the same for all. `log_sizes` reads them.
    """

    coefficients: Array
    components: Coordinates
    sizes: Array


class Geometry(NamedTuple):
    """What the paces need of the data and the prior.

    Attributes:
        axes: directions of the coefficients in which X'X and the prior precision are both
            diagonal, and sum to the identity.
        data_shares: that diagonal of X'X.
        rows: the active rows of each equation.
    """

    axes: Array
    data_shares: Array
    rows: Array


def log_sizes(sizes: Array) -> Array:
    """Twice the log of their softplus, which far left is the size itself and would underflow."""
    near = jnp.maximum(sizes, _FAR_LEFT)
    return 2 * (jnp.log(jax.nn.softplus(near)) + sizes - near)


def log_size_slopes(sizes: Array) -> Array:
    """The log derivative of `log_sizes`, up to a constant."""
    return jax.nn.log_sigmoid(sizes) - log_sizes(sizes) / 2


def sizes_of(counts: Array) -> Array:
    """The sizes whose `log_sizes` are the logs of these."""
    roots = jnp.sqrt(counts)
    return roots + jnp.log(-jnp.expm1(-roots))


def geometry(data: SystemData, active: tuple[Array, ...], prior: SystemPrior) -> Geometry:
    axes, shares = [], []
    for design, rows, part in zip(
        data.designs, active, data.layout.coefficient_slices, strict=True
    ):
        sums, products = design @ rows, linalg.gram(design, rows)
        products += _INTERCEPT_MASS * jnp.outer(sums, sums) / (1 + jnp.sum(rows))
        factor = linalg.cholesky(products + prior.coefficients.precision[part, part])
        white = linalg.solve_lower(factor, linalg.solve_lower(factor, products).T)
        values, vectors = lapack.eigh(white)
        axes.append(linalg.solve_lower(factor, vectors, transpose=True))
        shares.append(jnp.clip(values, 0, 1))
    rows = jnp.stack([jnp.sum(own) for own in active])
    return Geometry(linalg.block_diagonal(*axes), jnp.concatenate(shares), rows)


def paces(point: Point, layout: Layout, shape: Geometry, probits: tuple[int, ...]) -> Point:
    """Rough posterior standard deviations of each coordinate, given the others.

    Those of the sizes are one. Those of angles depend on the sizes; of scales, on the angles too;
    and of the rest, on all three.
    """
    at, counts = point.components, jax.nn.softplus(point.sizes) ** 2
    weights = (counts / jnp.sum(counts))[: len(at.means[0])]
    standard, ones = standard_chain(layout, at.angles), [jnp.ones_like(weights)] * len(layout)
    of_shape = [_TOLD_OF_SHAPE if e.rule.discrete else _TOLD for e in layout.equations]
    found, precisions = Coordinates([], [], []), []
    for j, equation in enumerate(layout.equations):
        of_location = _TOLD_OF_LOCATION if equation.rule.discrete else _TOLD
        rows, tightness = shape.rows[j] * weights, own_precision(layout, standard, ones, j)
        precision, moves = tightness * jnp.exp(-2 * at.log_scales[j]), j not in probits
        found.means.append(moves / jnp.sqrt((of_location * rows + 1) * precision))
        of_scale = (of_shape[j] * rows + _PRIOR_ROWS) * (1 + tightness)
        found.log_scales.append(moves / jnp.sqrt(of_scale))
        of_angles = [min(of_shape[j], of_shape[k]) * rows + _PRIOR_ROWS for k in equation.links]
        found.angles.append([1 / jnp.sqrt(own) for own in of_angles])
        # Every row tells of a coefficient, whatever its label.
        typical = weights @ precision / jnp.sum(weights)
        precisions.append(jnp.full(equation.size, of_location / _TOLD * typical))
    coefficients = 1 / jnp.sqrt(1 + shape.data_shares * (jnp.concatenate(precisions) - 1))
    return Point(coefficients, found, jnp.ones_like(counts))


def _drift(
    point: Point, velocity: Point, time: Array, pace: Callable[[Point], Point], axes: Array
) -> Point:
    """One group of coordinates at a time, in an order that reads the same backwards."""

    def moved(point: Point, group: str, time: Array) -> Point:
        parts = (getattr(own.components, group) for own in (point, pace(point), velocity))
        part = jax.tree.map(lambda q, s, v: q + time * s * v, *parts)
        return point._replace(components=point.components._replace(**{group: part}))

    point = point._replace(sizes=point.sizes + time / 2 * velocity.sizes)
    point = moved(moved(point, "angles", time / 2), "log_scales", time / 2)
    change = axes @ (time * pace(point).coefficients * velocity.coefficients)
    point = moved(point, "means", time)._replace(coefficients=point.coefficients + change)
    point = moved(moved(point, "log_scales", time / 2), "angles", time / 2)
    return point._replace(sizes=point.sizes + time / 2 * velocity.sizes)


def trajectory(
    key: Array,
    start: Point,
    force: Callable[[Point], Point],
    pace: Callable[[Point], Point],
    axes: Array,
    step_size: Array,
    steps: int,
) -> tuple[Point, Array]:
    """Where a fresh velocity leads, and the kinetic energy that it has gained.

    `force` need only be near the gradient of the log density for the move to be exact.
    """
    flat, unflatten = ravel_pytree(start)
    first = draws.normal(key, flat.shape, flat.dtype)

    def advance(number: Array, carry: tuple[Point, Point]) -> tuple[Point, Point]:
        point, velocity = carry
        # The last round only ends the kick, so that the force is compiled once.
        kick = step_size * jnp.where((number == 0) | (number == steps), 0.5, 1.0)
        pushed = force(point)
        pushed = pushed._replace(coefficients=pushed.coefficients @ axes)
        velocity = jax.tree.map(lambda v, s, f: v + kick * s * f, velocity, pace(point), pushed)
        return _drift(point, velocity, step_size * (number < steps), pace, axes), velocity

    end, velocity = lax.fori_loop(0, steps + 1, advance, (start, unflatten(first)))
    last = ravel_pytree(velocity)[0]
    return end, (last @ last - first @ first) / 2
