"""What a model must say for its results to predict, and to give marginal effects."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxsel.data.encoding import is_factor
from jaxsel.data.formulas import Formula
from jaxsel.exceptions import OptionError, listing


@dataclass(frozen=True, eq=False)
class Predictor:
    """One predicted quantity, as a function of a few indices.

    A *vector* is a result's `params`, followed by the draws of its model's `vector_extras`.

    Attributes:
        name: of the quantity.
        variables: the columns that it depends on.
        factors: those of them that enter as categories.
        inputs: table -> a pytree of arrays with a leading axis over rows; NaN where missing.
        indices: (vector, inputs) -> the indices, by JAX.
        link: (vector, indices) -> the quantity on each row, by JAX.
        bounds: the range of the quantity.
        given: further columns that it needs, which have no marginal effect.
    """

    name: str
    variables: tuple[str, ...]
    factors: tuple[str, ...]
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


def factor_variables(formulas: Iterable[Formula], frame: pd.DataFrame) -> tuple[str, ...]:
    """The columns that enter some formulas as categories."""
    factors = [f for formula in formulas for f in formula.factors]
    return tuple(v for f in factors if is_factor(f, frame) or "==" in f.text for v in f.variables)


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
