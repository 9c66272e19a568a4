"""A system's likelihood as a sum over rows, with quick derivatives for elliptical laws.

The costly outer function of a row is expanded in its own few arguments, and that quadratic stands
in for it in the chain rule.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.laws.elliptical import Elliptical, RowTerms, row_terms
from jaxsel.latent.likelihood import row_log_likelihood
from jaxsel.latent.parameters import data_blocks, error_parameters
from jaxsel.latent.system import SystemData
from jaxsel.mle.derivatives import (
    RowLikelihood,
    arguments_of,
    expand,
    expand_plainly,
    expand_sparsely,
    pair,
)
from jaxsel.mle.slopes import expand_slopes
from jaxsel.numerics.elementary import stored
from jaxsel.numerics.ghk import paths_for

_SPARSE_LIMIT = 5  # Past this many row arguments, entry-by-entry code compiles too slowly.


def _log_rows(values: list[Array], data: SystemData) -> Array:
    return row_log_likelihood(values[: len(data.layout)], values[len(data.layout) :], data)


def _varying(row: RowTerms) -> tuple[list[Array], Callable[[list[Array]], RowTerms]]:
    """The arguments of the outer function that depend on parameters, and how to put them back."""
    leaves, structure = jax.tree.flatten(row._replace(constant=0.0))
    places = [
        place
        for place, leaf in enumerate(leaves)
        if isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jnp.floating)
    ]

    def rebuild(values: list[Array]) -> RowTerms:
        replaced = dict(zip(places, values, strict=True))
        return jax.tree.unflatten(structure, [replaced.get(*own) for own in enumerate(leaves)])

    return [leaves[place] for place in places], rebuild


def _change(x: Array) -> Array:
    """Zero, with the derivatives of x."""
    return x - jax.lax.stop_gradient(x)


def _expand(
    log_rows: Callable[[list[Array], SystemData], Array],
    values: list[Array],
    weight: Array,
    data: SystemData,
) -> list[Array]:
    layout, law = data.layout, data.layout.law
    if not (layout.directly_observed and isinstance(law, Elliptical)):
        return expand_plainly(log_rows, values, weight, data)

    def inner(at: list[Array]) -> RowTerms:
        return row_terms(at[: len(layout)], error_parameters(layout, at[len(layout) :]), data)

    centre, rebuild = _varying(inner(values))
    outer = expand(lambda at: law.log_probability(rebuild(at), layout), list(map(stored, centre)))
    value, slopes, curvature = jax.tree.map(stored, outer)

    def quadratic(at: list[Array]) -> Array:
        row = inner(at)
        steps = [_change(entry) for entry in _varying(row)[0]]
        total = row.constant + value
        for i, step in enumerate(steps):
            bend = sum(curvature[pair(i, j)] * steps[j] for j in range(i))
            total += step * (slopes[i] + bend + 0.5 * curvature[pair(i, i)] * step)
        return total * weight

    method = expand_sparsely if len(values) <= _SPARSE_LIMIT else expand
    whole = jax.tree.map(stored, method(quadratic, values))
    return [whole[0], *whole[1], *whole[2]]


def system_likelihood(data: SystemData) -> RowLikelihood[SystemData]:
    arguments = arguments_of(data_blocks(data))
    rows = data._replace(layout=data.layout.kind, designs=(), weight=None, smooths=())  # type: ignore[arg-type]
    rows = rows._replace(offsets=(), limits=(), varying=())
    if data.layout.simulated:
        rows = rows._replace(paths=data.paths or paths_for(data.weight))
        return RowLikelihood(_log_rows, arguments, rows, data.weight, expand_slopes)
    return RowLikelihood(_log_rows, arguments, rows, data.weight, _expand)
