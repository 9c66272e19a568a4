"""What a model must say for its results to predict, and to give marginal effects."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsel.exceptions import OptionError, listing
from jaxsel.results.roles import Roles

#: Nested arrays, each with a leading axis over rows.
Inputs = np.ndarray | Sequence["Inputs"] | Mapping[str, "Inputs"]


@dataclass(frozen=True, eq=False)
class Predictor:
    """One predicted quantity, as a function of a few indices.

    A *vector* is a result's `params`, followed by the draws of its model's `vector_extras`.

    Attributes:
        name: of the quantity.
        variables: the columns that it depends on.
        roles: how they enter it.
        inputs: table -> a pytree of arrays with a leading axis over rows; NaN where missing.
        indices: (vector, inputs) -> the indices, by JAX.
        link: (vector, indices) -> the quantity on each row, by JAX.
        bounds: the range of the quantity.
        given: further columns that it needs, which have no marginal effect.
    """

    name: str
    variables: tuple[str, ...]
    roles: Roles
    inputs: Callable[[pd.DataFrame], Any]
    indices: Callable[[Any, Any], Any]
    link: Callable[[Any, Any], Any]
    bounds: tuple[float, float] = (-float("inf"), float("inf"))
    given: tuple[str, ...] = ()

    def __call__(self, vector: Any, inputs: Any) -> Any:
        return self.link(vector, self.indices(vector, inputs))

    def table(self, columns: dict[str, Any], index: pd.Index) -> pd.DataFrame:
        """What `Result.propagate` gave, with intervals kept within the bounds."""
        table = pd.DataFrame(columns, index)
        ends = table.columns.drop("std_error", errors="ignore")
        return table.assign(**{name: table[name].clip(*self.bounds) for name in ends})


def category_number(levels: tuple, category: Any) -> int | None:
    """The place of `category=` among the levels; None if a prediction has no categories."""
    if not levels:
        if category is not None:
            raise OptionError("category= is for the probability of one of several categories.")
        return None
    if category not in levels:
        raise OptionError(
            f"Say whose probability is meant: category= one of {listing(levels, 30)}."
        )
    return levels.index(category)
