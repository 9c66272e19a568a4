"""Estimators that solve stacked moment equations, such as those with a first step."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.mle.derivatives import Argument, argument_values, by_parameter, cross_total
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import namespace
from jaxsel.numerics.rowwise import rowwise

Rows = TypeVar("Rows")


def _with_slopes(
    residuals: Callable[[list[Array], Rows], list[Array]], values: list[Array], rows: Rows
) -> list[Array]:
    def shifted(step: Array) -> tuple[list[Array], list[Array]]:
        found = residuals([value + step[j] for j, value in enumerate(values)], rows)
        return found, found

    slopes, found = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(len(values), values[0].dtype))
    return [*found, *(own[..., j] for own in slopes for j in range(len(values)))]


def influence(
    residuals: Callable[[list[Array], Rows], list[Array]],
    arguments: list[Argument],
    rows: Rows,
    weight: Array,
    solution: Array,
) -> Array:
    """How far a unit of each row's weight moves the solution, as (parameters, rows).

    `residuals` gives a term by row for each argument. The equations are that the weighted sum of
    each term, times its argument's regressors, is zero.
    """
    xp, count = namespace(solution), len(arguments)
    results = rowwise(_with_slopes, residuals, argument_values(arguments, solution), rows)
    jacobian = xp.block(
        [
            [
                cross_total(first, weight * results[count * (1 + i) + j], second)
                for j, second in enumerate(arguments)
            ]
            for i, first in enumerate(arguments)
        ]
    )
    inverse = linalg.solve(jacobian, xp.eye(len(jacobian), dtype=jacobian.dtype))
    return -inverse @ by_parameter(arguments, list(results[:count]))
