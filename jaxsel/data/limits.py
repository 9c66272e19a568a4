"""Censoring limits and the edges of bands, as the user states them."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from numbers import Real

from jaxsel.data.expressions import Expression
from jaxsel.data.formulas import row_expression
from jaxsel.exceptions import OptionError

#: A number, a column or arithmetic on columns, or None for no limit.
Limit = float | str | None
#: Rising numbers. None stands for an infinite first or last one.
Edges = Sequence[float | None]

FEWEST_BANDS, MOST_BANDS = 3, 100


def limit_expression(limit: str) -> Expression:
    return row_expression(limit, "censoring limit")


def checked_limit(limit: Limit) -> Limit:
    """None for an infinite number."""
    if isinstance(limit, str):
        limit_expression(limit)
        return limit
    if limit is not None and (not isinstance(limit, Real) or math.isnan(limit)):
        raise OptionError(
            f"A censoring limit is a number, the name of a column or None, not {limit!r}."
        )
    return None if limit is None or math.isinf(limit) else float(limit)


def checked_edges(edges: Edges | None) -> tuple[float, ...]:
    listed = list(edges) if isinstance(edges, Iterable) else []
    if listed and listed[0] is None:
        listed[0] = -math.inf
    if listed and listed[-1] is None:
        listed[-1] = math.inf
    numbers = tuple(float(edge) if isinstance(edge, Real) else math.nan for edge in listed)
    rising = all(low < high for low, high in pairwise(numbers))
    if not (rising and FEWEST_BANDS < len(numbers) <= MOST_BANDS + 1):
        raise OptionError(
            f"edges= must list the edges of {FEWEST_BANDS} to {MOST_BANDS} bands in increasing "
            f"order, the outer ones included, such as [-inf, 10, 20, inf]; it is {edges!r}."
        )
    return numbers
