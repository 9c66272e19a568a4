"""A scan over the correlations, for likelihoods with several maxima.

The other parameters are settled at each point of a grid of correlations, starting from a
neighbouring point's. A free climb then starts from each point, unless the heights and slopes show
that it would pass through the next point, or end at a maximum that is already known.
"""

from collections.abc import Sequence
from itertools import product

import jax
import numpy as np
from jax import Array

from jaxsel.mle.optimize import Box, Objective, Optimum, hold, newton, unclimbed
from jaxsel.numerics.arrays import choose, cond, fori_loop, item, namespace, on_host, replaced
from jaxsel.runtime.progress import progress_bar

_SETTLED = 0.1  # The tolerance at points of the grid.
# A cubic rises all the way between two points if neither end's slope is over three times the mean
# slope. A steeper end may hide a maximum and a dip between them.
_STEEPEST = 3.0


def search_grid(count: int, coarse: bool = False) -> np.ndarray:
    """Values of atanh(rho), a row per point and a column per correlation, from the centre out."""
    if count == 0:
        return np.zeros((0, 0))
    if count == 1:
        grid = np.linspace(-2.4, 2.4, 5 if coarse else 9)[:, None]
    elif count == 2:
        grid = np.array(list(product(np.linspace(-1.5, 1.5, 3 if coarse else 5), repeat=2)))
    else:
        grid = np.concatenate([1.2 * np.eye(count), -1.2 * np.eye(count)])
    return grid[np.argsort(np.sum(grid**2, axis=1), kind="stable")]


def grid_above(lower: Sequence[float], coarse: bool = False) -> np.ndarray:
    """The points of `search_grid` within these lower limits, as of a one-sided copula."""
    grid = search_grid(len(lower), coarse)
    return grid[np.all(grid >= np.array(lower) - 1e-9, axis=1)]


def _neighbours(grid: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Each point's earlier neighbour, its next ones down and up each axis, and the spacing.

    A point that has no such neighbour has -1.
    """
    spacing = float(np.diff(np.unique(np.append(grid, 0))).min())
    steps = np.rint((grid[None] - grid[:, None]) / spacing)
    adjacent = np.abs(steps).sum(axis=-1) == 1
    earlier = np.tril(adjacent)
    parents = np.where(earlier.any(axis=1), earlier.argmax(axis=1), -1)
    along = np.stack([adjacent[..., None] & (steps == sign) for sign in (-1, 1)], axis=-1)
    return parents, np.where(along.any(axis=1), along.argmax(axis=1), -1), spacing


def _worth_climbing(
    stages: Optimum, point: Array, slots: np.ndarray, neighbours: Array, spacing: float
) -> Array:
    """`stages` holds the first climb, the settled points, and the later climbs so far."""
    xp, axes = namespace(stages), np.arange(len(slots))
    own, count = item(stages, 1 + point), len(neighbours)
    slopes, rises = own.gradient[slots], stages.value - own.value
    rising = slopes > 0
    uphill = xp.where(rising, neighbours[point, :, 1], neighbours[point, :, 0])
    next_slopes = stages.gradient[1 + uphill][axes, slots]
    passes = (uphill >= 0) & stages.converged[1 + uphill] & ((next_slopes > 0) == rising)
    passes &= spacing * xp.maximum(abs(slopes), abs(next_slopes)) < _STEEPEST * rises[1 + uphill]

    maxima = replaced(stages.converged, slice(1, 1 + count), False)
    ahead = (stages.position[:, slots] - own.position[slots]) * xp.where(rising, 1, -1)
    near = (ahead >= 0) & ((ahead <= spacing) | ((uphill < 0) & (len(slots) == 1)))
    direct = xp.minimum(ahead, spacing) @ abs(slopes) <= _STEEPEST * rises + _SETTLED
    known = xp.any(maxima & xp.all(near, axis=1) & direct)
    return ~own.converged | ~(xp.any(passes) | known)


def search(
    objective: Objective,
    start: Array,
    box: Box,
    slots: Sequence[int],
    grid: np.ndarray,
    scan: bool | Array = True,
    tolerance: float | Array = 1e-6,
    max_iterations: int | Array = 100,
    progress: bool = False,
) -> Optimum:
    """The ends of several climbs, stacked. The first is from `start` itself.

    `slots` are the places of the grid's correlations. `scan` may be traced, so that one compiled
    program serves a full search and a single climb. The climbs not made have value -inf.
    """
    xp, count = namespace(start), len(grid)
    if count == 0:
        only = newton(objective, start, box, tolerance, max_iterations)
        return jax.tree.map(lambda field: xp.asarray(field)[None], only)
    places = np.array(slots, int)
    earlier, along, spacing = _neighbours(grid)
    parents, neighbours, targets = xp.asarray(earlier), xp.asarray(along), xp.asarray(grid)

    # One loop over all stages, so that Newton's method is compiled once.
    def stage(number: Array, stages: Optimum) -> Optimum:
        point, settling = (number - 1) % count, (number >= 1) & (number <= count)
        source = xp.where(settling, 1 + parents[point], 1 + point)
        usable = xp.where(settling, (source > 0) & stages.converged[source], number > 0)
        origin = xp.where(usable, stages.position[source], start)
        limits = choose(settling, hold(box, slots, targets[point].astype(start.dtype)), box)
        accuracy = xp.where(settling, _SETTLED, tolerance)
        end = cond(
            (number <= count) | _worth_climbing(stages, point, places, neighbours, spacing),
            lambda: newton(objective, origin, limits, accuracy, max_iterations),
            lambda: unclimbed(start),
        )
        advance(1)
        return jax.tree.map(lambda all_, one: replaced(all_, number, one), stages, end)

    total = 1 + 2 * count
    blank = jax.tree.map(lambda x: xp.broadcast_to(x, (total, *x.shape)), unclimbed(start))
    with progress_bar("Searching for maxima", total, progress and on_host(start)) as advance:
        stages = fori_loop(1 + scan * 2 * count, stage, blank)
    return item(stages, np.r_[0, 1 + count : total])  # type: ignore[arg-type]


def highest(ends: Optimum) -> Optimum:
    """The best converged climb of a search, or the first if none converged."""
    xp = namespace(ends)
    return item(ends, xp.argmax(xp.where(ends.converged, ends.value, -xp.inf)))
