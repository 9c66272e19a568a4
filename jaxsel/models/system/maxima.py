"""The compiled climbs behind `fit`, and the distinct maxima that they find."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.latent.parameters import natural, position_limits
from jaxsel.latent.system import Layout, SystemData
from jaxsel.mle.covariance import natural_covariance
from jaxsel.mle.maximize import Maximum, assess, is_flat, likelihood_objective
from jaxsel.mle.optimize import Box, lbfgs
from jaxsel.mle.search import search, search_grid
from jaxsel.mle.status import Status
from jaxsel.runtime.cache import remembered_jit

TOLERANCE = 1e-8
_SAME_POINT = 1e-2  # A squared distance in standard errors.


class Climb(NamedTuple):
    """The end of one climb, with its natural parameters and their covariance."""

    maximum: Maximum
    information: Any
    values: Any
    covariance: Any


def box_with(layout: Layout, held: dict[int, float]) -> Box:
    """The full box with some entries of the position held, made without touching JAX."""
    lower, upper = position_limits(layout)
    for slot, value in held.items():
        lower[slot] = upper[slot] = value
    return Box(lower, upper)  # type: ignore[arg-type]


@remembered_jit
def _climbs(data: SystemData, start: Array, box: Box, count: int, max_iterations: int) -> Climb:
    layout, objective = data.layout, likelihood_objective(data)
    slots = list(layout.correlation_slots.values())
    grid = search_grid(len(slots))
    ends = search(objective, start, box, slots, grid, count > 1, TOLERANCE, max_iterations)
    maxima = jax.vmap(partial(assess, box=box, flat=partial(is_flat, data=data)))(ends)
    values = jax.vmap(partial(natural, layout))(maxima.position)
    covariance = jax.vmap(partial(natural_covariance, layout))(maxima.position, maxima.covariance)
    return Climb(maxima, ends.information, values, covariance)


@jax.jit
def lbfgs_position(data: SystemData, start: Array, box: Box) -> Array:
    return lbfgs(likelihood_objective(data).value, jnp.asarray(start), box)


def climb(
    data: SystemData, start: Any, box: Box, scan: bool = False, max_iterations: int = 100
) -> list[Climb]:
    """The climb from `start`, followed if `scan` by those from a grid of correlations."""
    count = 1 + len(search_grid(len(data.layout.correlation_slots))) * scan
    ends = jax.device_get(_climbs(data, np.asarray(start), box, count, max_iterations))
    return [jax.tree.map(lambda field, i=i: field[i], ends) for i in range(count)]


@contextmanager
def compiling_climbs(data: SystemData) -> Iterator[None]:
    """Compile `climb` on another core meanwhile, by asking it for no climbs."""

    def compile_() -> None:
        with jax.enable_x64(True):
            _climbs(data, np.zeros(data.layout.size), box_with(data.layout, {}), 0, 1)

    with ThreadPoolExecutor(1) as pool:
        compiled = pool.submit(compile_)
        yield
        compiled.result()


def reached_maximum(end: Climb) -> bool:
    return bool(end.maximum.status <= Status.SINGULAR)


def same_point(first: Climb, second: Climb) -> bool:
    gap = first.maximum.position - second.maximum.position
    flat = Status.SINGULAR in (first.maximum.status, second.maximum.status)
    level = abs(first.maximum.loglik - second.maximum.loglik) < 1e-4
    return bool(level and (flat or abs(gap @ first.information @ gap) < _SAME_POINT))


def distinct_maxima(ends: list[Climb]) -> list[Climb]:
    """The different maxima among some climbs, highest first."""
    maxima: list[Climb] = []
    for end in filter(reached_maximum, ends):
        if not any(same_point(end, known) for known in maxima):
            maxima.append(end)
    return sorted(maxima, key=lambda end: -end.maximum.loglik)
