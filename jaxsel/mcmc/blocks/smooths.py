"""Smooth terms in the sweep.

Terms with few points are extra regressors, drawn in one block with all coefficients. A long term
is drawn jointly with the dense part of its own equation, in time linear in its points: its slopes
are eliminated from the last to the first, which is a banded Cholesky factorisation in which every
quantity is a sum of positive terms, and the dense part takes the Schur complement.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsel.latent.smooths import SmoothData
from jaxsel.latent.system import Layout, SystemData
from jaxsel.mcmc.prior import NormalPrior, RegressionPrior, SmoothPrior, SystemPrior
from jaxsel.numerics import draws, linalg

_WINDOW, _WINDOW_STEP = 8, 0.6  # Candidates for a log variance, and their typical distance.


class SmoothState(NamedTuple):
    bends: Array
    variance: Array


def with_regressors(data: SystemData, designs: tuple[Array, ...]) -> SystemData:
    """The system with these regressors, in place of its own and its smooth terms."""
    equations = zip(data.layout.equations, designs, strict=True)
    resized = tuple(replace(e, size=len(x)) for e, x in equations)
    layout = replace(data.layout, equations=resized, smooths=())
    return data._replace(layout=layout, designs=designs, smooths=())


def with_ramps(data: SystemData) -> SystemData:
    """The system in which the bends of each dense term are regressors."""
    designs = [[design] for design in data.designs]
    for term, own in zip(data.layout.smooths, data.smooths, strict=True):
        if term.dense:
            designs[term.equation].append(own.ramps())
    return with_regressors(data, tuple(map(jnp.concatenate, designs)))


def dense_places(layout: Layout) -> tuple[np.ndarray, dict[int, slice]]:
    """Where the coefficients, and each dense term's bends, lie in the system `with_ramps`."""
    linear, bends, start = [], {}, 0
    for j, equation in enumerate(layout.equations):
        linear.append(start + np.arange(equation.size))
        start += equation.size
        for k, term in enumerate(layout.smooths):
            if term.equation == j and term.dense:
                bends[k] = slice(start, start + term.size - 1)
                start = bends[k].stop
    return np.concatenate(linear), bends


def join_dense(layout: Layout, linear: Array, bends: Sequence[Array]) -> Array:
    """One vector over the dense block, from entries for the coefficients and for every term."""
    pieces = []
    for j, part in enumerate(layout.coefficient_slices):
        own = [k for k, term in enumerate(layout.smooths) if term.equation == j and term.dense]
        pieces += [linear[part], *(bends[k] for k in own)]
    return jnp.concatenate(pieces)


def split_dense(
    layout: Layout, vector: Array, smooths: Sequence[SmoothState]
) -> tuple[Array, tuple[SmoothState, ...]]:
    """The inverse of `join_dense`, which keeps what else `smooths` holds."""
    linear, places = dense_places(layout)
    states = [
        s._replace(bends=vector[places[k]]) if k in places else s for k, s in enumerate(smooths)
    ]
    return vector[linear], tuple(states)


def dense_prior(layout: Layout, prior: SystemPrior, smooths: Sequence[SmoothState]) -> NormalPrior:
    """The prior of the dense block, given the smoothness variances."""
    if not any(term.dense for term in layout.smooths):
        return prior.coefficients
    mean, precision = prior.coefficients
    own = [1 / (s.variance * p.bend_variances) for s, p in zip(smooths, prior.smooths, strict=True)]
    linear, diagonal = dense_places(layout)[0], jnp.diag(join_dense(layout, 0 * mean, own))
    centre = join_dense(layout, mean, [term.mean for term in prior.smooths])
    return NormalPrior(centre, diagonal.at[np.ix_(linear, linear)].set(precision))


def variance_law(data: SmoothData, bends: Array | None, prior: SmoothPrior) -> RegressionPrior:
    """The inverse gamma law of a smoothness variance: its prior, or given the bends."""
    shape, rate, none = prior.shape, prior.rate, jnp.zeros(0, prior.rate.dtype)
    if bends is not None:
        real = data.spacings > 0
        shape = shape + jnp.sum(real) / 2
        rate = rate + (real * (bends - prior.mean) ** 2) @ (0.5 / prior.bend_variances)
    return RegressionPrior(shape, rate, none, jnp.outer(none, none), rate + jnp.inf)


def draw_variances(key: Array, laws: Sequence[RegressionPrior]) -> Array:
    variates = draws.gamma(key, jnp.stack([law.shape for law in laws]))
    return jnp.stack([law.rate for law in laws]) / variates


def _eliminate(spacings: Array, stiffness: Array, weights: Array, right: Array) -> tuple:
    """Integrate the slopes out, last first. Arrays run over points after the first.

    The message to a point is a normal in its (level, slope). Returns, for each slope: its
    precision given the previous point's level and slope, its cross term with that level, and
    its shift, which has the trailing axes of `right`.
    """

    def back(message: tuple, point: tuple) -> tuple[tuple, tuple]:
        level, cross, slope, determinant, level_shift, slope_shift = message
        h, prior, weight, data = point
        level, determinant = level + weight, determinant + weight * slope
        slope, cross = slope + h * (2 * cross + h * level), cross + h * level
        level_shift = level_shift + data
        shift, precision = slope_shift + h * level_shift, slope + prior
        kept = prior / precision
        level = (determinant + level * prior) / precision
        shifts = level_shift - cross / precision * shift, kept * shift
        onward = level, kept * cross, kept * slope, kept * determinant, *shifts
        return onward, (precision, cross, shift)

    zero = 0 * stiffness[0]
    first = zero, zero, zero, zero, *[zero * right[0]] * 2
    return lax.scan(back, first, (spacings, stiffness, weights, right), reverse=True)[1]


def _draw_variance(
    key: Array, data: SmoothData, current: Array, weights: Array, right: Array, prior: SmoothPrior
) -> Array:
    """The smoothness variance with its function integrated out; given it, it would barely move.

    The candidates are an even window of log values, placed at random around the current one, so
    choosing among them by density is an exact move (Neal, 1994).
    """
    u = draws.uniform(key, (3,), current.dtype)
    steps = (jnp.arange(_WINDOW) - jnp.floor(u[0] * _WINDOW)) * _WINDOW_STEP * (0.25 + 1.5 * u[1])
    variances = current * jnp.exp(steps).astype(current.dtype)
    stiffness = 1 / jnp.outer(prior.bend_variances, variances)
    precision, _, shift = _eliminate(data.spacings, stiffness, weights, right)
    log_density = 0.5 * jnp.sum(jnp.log(stiffness / precision) + shift**2 / precision, axis=0)
    log_density -= prior.shape * jnp.log(variances) + prior.rate / variances
    running = jnp.cumsum(jax.nn.softmax(log_density))
    return variances[jnp.sum(running[:-1] < u[2])]


def draw_long_term(
    key: Array,
    data: SmoothData,
    variance: Array,
    prior: SmoothPrior,
    design: Array,
    weight: Array,
    pull: Array,
    dense: tuple[Array, Array],
) -> tuple[SmoothState, Array]:
    """A long term with its variance, and the change in its equation's dense coefficients.

    Args:
        key: the random key.
        data, variance, prior: the term's.
        design: the dense regressors of its equation.
        weight, pull: each row's precision, and that times its residual with the term left out.
        dense: the prior precision of those coefficients, and the prior's gradient at them.
    """
    variance_key, noise_key = jax.random.split(key)
    count = len(data.spacings)
    pull = pull - weight * data.values(prior.mean)[data.levels]
    rows = jnp.concatenate([jnp.stack([weight, pull]), design * weight]).T
    sums = jax.ops.segment_sum(rows, data.levels, count + 1)[1:]
    variance = _draw_variance(variance_key, data, variance, sums[:, 0], sums[:, 1], prior)
    stiffness = 1 / (variance * prior.bend_variances)
    precision, cross, shifts = _eliminate(data.spacings, stiffness, sums[:, 0], sums[:, 1:])

    noise = draws.normal(noise_key, (count + len(design),), pull.dtype)
    explained = (shifts[:, 1:].T / precision) @ shifts
    change = linalg.gaussian_from_precision(
        linalg.gram(design, weight) + dense[0] - explained[:, 1:],
        design @ pull + dense[1] - explained[:, 0],
        noise[count:],
    )
    shift = shifts[:, 0] - shifts[:, 1:] @ change + noise[:count] * jnp.sqrt(precision)

    def forward(previous: tuple, point: tuple) -> tuple[tuple, Array]:
        (level, slope), (h, own, on_level, on_slope) = previous, point
        new = own - on_level * level + on_slope * slope
        return (level + h * new, new), new - slope

    points = data.spacings, shift / precision, cross / precision, stiffness / precision
    bends = prior.mean + lax.scan(forward, (0 * variance,) * 2, points)[1]
    return SmoothState(bends, variance), change
