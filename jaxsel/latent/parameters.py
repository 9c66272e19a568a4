"""The one home of parameter transforms.

A *position* is the vector that optimisers and Metropolis moves work on: coefficients, log
scales, the atanh of partial correlations, log gaps between cutpoints, and 1 / nu. Any position
with a non-negative last entry is a valid model. `natural` maps it to the reported quantities.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.latent.layout import Layout

#: Where an optimiser stops and reports a boundary: |rho| = 0.999988, and nu = 0.2.
ATANH_RHO_LIMIT = 6.0
TAIL_LIMIT = 5.0
#: And where a count is reported to be plain Poisson, with sigma = 0.
LEAST_COUNT_LOG_SIGMA = -6.0
#: Past this correlation a count's integrand is nearly a step, which quadrature cannot follow.
COUNT_RHO_LIMIT = 0.95

#: Small matrices are nested lists of scalars, so that known ones and zeros cost nothing.
Matrix = list[list[Any]]


class ErrorParameters(NamedTuple):
    """Everything in a position but the coefficients, on its natural scale."""

    log_scales: list[Any]
    scales: list[Any]
    correlation: Matrix
    cutpoints: list[Any]
    tail: Any


def dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    """The inner product over the length of the shorter list; 0.0 if that is empty."""
    terms = [a * b for a, b in zip(left, right, strict=False)]
    return sum(terms[1:], terms[0]) if terms else 0.0


def correlation_factor(correlation: Matrix, order: Sequence[int]) -> Matrix:
    """Rows of the Cholesky factor of the correlations among `order`."""
    factor: Matrix = []
    for j in order:
        row: list[Any] = []
        for earlier, k in zip(factor, order, strict=False):
            row.append((correlation[j][k] - dot(row, earlier)) / earlier[-1])
        factor.append([*row, (1 - dot(row, row)) ** 0.5])
    return factor


def _fill_row(correlation: Matrix, j: int, links: Sequence[int], loadings: Sequence[Any]) -> None:
    """Set equation j's correlations with all earlier ones, from its loadings on its links."""
    if not links:
        return
    rows = dict(zip(links, correlation_factor(correlation, links), strict=True))
    for k in range(j):
        row = rows.get(k) or correlation_factor(correlation, (*links, k))[-1]
        correlation[j][k] = correlation[k][j] = dot(loadings, row)


def error_parameters(layout: Layout, rest: Sequence[Array] | Array) -> ErrorParameters:
    """Unpack the entries of a position that follow the coefficients."""
    entry = dict(enumerate(rest, start=layout.coefficient_count))
    count = len(layout)
    slots = layout.scale_slots
    log_scales = [entry[slots[j]] if j in slots else 0.0 for j in range(count)]
    scales = [jnp.exp(log_scales[j]) if j in slots else 1.0 for j in range(count)]
    correlation: Matrix = np.eye(count).tolist()
    for j, equation in enumerate(layout.equations):
        # Each partial correlation takes its share of the variance left by those before it.
        loadings: list[Any] = []
        for k in equation.links:
            partial = jnp.tanh(entry[layout.correlation_slots[j, k]])
            loadings.append(partial * (1 - dot(loadings, loadings)) ** 0.5)
        _fill_row(correlation, j, equation.links, loadings)

    cutpoints = [
        list(accumulate(jnp.exp(entry[slot]) for slot in range(part.start, part.stop)))
        for part in layout.cutpoint_slices
    ]
    tail = entry[layout.size - 1] if layout.student else 0.0
    return ErrorParameters(log_scales, scales, correlation, cutpoints, tail)


def natural(layout: Layout, position: Array) -> Array:
    """Coefficients, sigmas, rhos, cutpoints and nu, in the order of the position."""
    errors = error_parameters(layout, position[layout.coefficient_count :])
    scales = list(errors.scales)
    for j in layout.counts:
        scales[j] = jnp.where(errors.log_scales[j] == LEAST_COUNT_LOG_SIGMA, 0, scales[j])
    rest = [scales[j] for j in layout.scale_slots]
    rest += [errors.correlation[j][k] for j, k in layout.correlation_slots]
    rest += [point for points in errors.cutpoints for point in points]
    rest += [1 / errors.tail] if layout.student else []
    return jnp.concatenate([position[: layout.coefficient_count], jnp.array(rest, position.dtype)])


def position_of(layout: Layout, values: Array) -> Array:
    """The inverse of `natural`."""
    correlation: Matrix = np.eye(len(layout)).tolist()
    for (j, k), slot in layout.correlation_slots.items():
        correlation[j][k] = correlation[k][j] = values[slot]
    rest = [jnp.log(values[slot]) for slot in layout.scale_slots.values()]
    for j, equation in enumerate(layout.equations):
        loadings = correlation_factor(correlation, (*equation.links, j))[-1][:-1]
        # The correlations that are not parameters follow from these, and later equations use them.
        _fill_row(correlation, j, equation.links, loadings)
        for place, loading in enumerate(loadings):
            rest.append(jnp.arctanh(loading / (1 - dot(loadings[:place], loadings)) ** 0.5))
    for part in layout.cutpoint_slices:
        # Not jnp.diff: on an empty array it makes XLA's export silently drop LAPACK settings.
        edges = [0.0, *values[part]]
        rest += [jnp.log(above - below) for below, above in pairwise(edges)]
    rest += [1 / values[-1]] if layout.student else []
    return jnp.concatenate([values[: layout.coefficient_count], jnp.array(rest, values.dtype)])


def position_limits(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The box within which the likelihood is maximised."""
    upper = np.full(layout.size, np.inf)
    upper[list(layout.correlation_slots.values())] = ATANH_RHO_LIMIT
    upper[layout.count_correlation_slots] = np.arctanh(COUNT_RHO_LIMIT)
    lower = -upper
    lower[[layout.scale_slots[j] for j in layout.counts]] = LEAST_COUNT_LOG_SIGMA
    if layout.student:
        lower[-1], upper[-1] = 0.0, TAIL_LIMIT
    return lower, upper
