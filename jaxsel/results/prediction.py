"""What a model must say for its results to predict, and to give marginal effects."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False)
class Predictor:
    """One predicted quantity, as a function of a few indices.

    A *vector* is a result's `params`, followed by the values of any smooth terms.

    Attributes:
        name: of the quantity.
        variables: the columns that it depends on.
        factors: those of them that enter as categories.
        inputs: table -> a pytree of arrays with a leading axis over rows; NaN where missing.
        indices: (vector, inputs) -> the indices, by JAX.
        link: (vector, indices) -> the quantity on each row, by JAX.
        bounds: the range of the quantity.
    """

    name: str
    variables: tuple[str, ...]
    factors: tuple[str, ...]
    inputs: Callable[[pd.DataFrame], Any]
    indices: Callable[[Any, Any], Any]
    link: Callable[[Any, Any], Any]
    bounds: tuple[float, float] = (-float("inf"), float("inf"))

    def __call__(self, vector: Any, inputs: Any) -> Any:
        return self.link(vector, self.indices(vector, inputs))
