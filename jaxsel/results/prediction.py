"""What a model must say for its results to predict, and to give marginal effects."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from types import MappingProxyType
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy.sparse import diags_array

from jaxsel.exceptions import OptionError, listing
from jaxsel.results.parts import Matrix, Part
from jaxsel.results.quantities import (
    Inputs,
    Link,
    Linked,
    Programs,
    Quantity,
    Rate,
    Tangent,
    Traced,
)
from jaxsel.results.roles import Roles
from jaxsel.results.uncertainty import Columns

UNBOUNDED = (-np.inf, np.inf)
#: From a variable, its inputs at two values, and the distance between those on each row.
SlopeMaker = Callable[[str, Inputs, Inputs, np.ndarray], Quantity]


class Reader(NamedTuple):
    """Some columns of a table, and the function from those to inputs."""

    columns: tuple[str, ...]
    read: Callable[[pd.DataFrame], Inputs]


class Prediction(ABC):
    """One predicted quantity.

    Attributes:
        name: of the quantity.
        variables: the columns that it depends on.
        roles: how they enter it.
        bounds: the range of the quantity.
        given: further columns that it needs, which have no marginal effect.
        slope_notes: by variable, what a reader must be told about its slope.
        draws: by label, further numbers for each draw that it reads, beside the parameters.
        meaning: what the quantity is, where its name alone would mislead.
    """

    name: str
    variables: tuple[str, ...]
    roles: Roles
    bounds: tuple[float, float]
    given: tuple[str, ...]
    slope_notes: Mapping[str, str]
    draws: Mapping[str, np.ndarray] = MappingProxyType({})
    meaning: str = ""

    @abstractmethod
    def reader(self, changed: str | None = None) -> Reader:
        """Of all the inputs, or of those that must be read again when one variable is changed."""

    @abstractmethod
    def quantity(self, inputs: Inputs) -> Quantity:
        """The prediction on each row."""

    @abstractmethod
    def moved(self, inputs: Inputs, changed: str) -> Callable[[Inputs], Quantity]:
        """From what `reader(changed)` read at other values, to the prediction there."""

    @abstractmethod
    def slopes(self, inputs: Inputs) -> SlopeMaker:
        """Indices are differenced through the formula; the rest is differentiated exactly."""

    def unestimated(self, frame: pd.DataFrame) -> np.ndarray:
        """The rows that need a coefficient which was omitted, or is infinite."""
        return np.zeros(len(frame), bool)

    def table(self, columns: Columns, index: pd.Index) -> pd.DataFrame:
        """Estimates and any intervals, kept within the bounds."""
        ends = {
            name: np.clip(x, *self.bounds) for name, x in columns.items() if name != "std_error"
        }
        return pd.DataFrame(columns | ends, index)


def _matrices(inputs: Inputs) -> list[Matrix]:
    return jax.tree.leaves(inputs)


def _read_parts(parts: Sequence[Part], frame: pd.DataFrame) -> Inputs:
    return tuple(part.read(frame) for part in parts)


@dataclass(frozen=True, eq=False)
class IndexPrediction(Prediction):
    """A link of indices that are linear in the parameters, which compiles once for any formula.

    Attributes:
        parts: what the indices are sums of. The inputs are a matrix for each.
        link: None if the prediction is its one index.
        scalars: the labels of the link's other parameters.
    """

    name: str
    variables: tuple[str, ...]
    roles: Roles
    parts: Sequence[Part]
    link: Link | None = None
    scalars: Sequence[str] = ()
    bounds: tuple[float, float] = UNBOUNDED
    given: tuple[str, ...] = ()
    slope_notes: Mapping[str, str] = field(default_factory=dict)
    draws: Mapping[str, np.ndarray] = field(default_factory=dict)
    meaning: str = ""
    _held: dict[str, list[Part]] = field(default_factory=dict, init=False)

    def _holding(self, name: str) -> list[Part]:
        if name not in self._held:
            self._held[name] = [own for part in self.parts if (own := part.holding(name))]
        return self._held[name]

    def reader(self, changed: str | None = None) -> Reader:
        parts = self.parts if changed is None else self._holding(changed)
        columns = tuple(dict.fromkeys(name for part in parts for name in part.variables))
        return Reader(columns, partial(_read_parts, parts))

    def unestimated(self, frame: pd.DataFrame) -> np.ndarray:
        return np.logical_or.reduce([part.unestimated(frame) for part in self.parts])

    def quantity(self, inputs: Inputs) -> Linked:
        pieces = list(map(Part.piece, self.parts, _matrices(inputs)))
        return Linked(self.link, pieces, self.scalars)

    def moved(self, inputs: Inputs, changed: str) -> Callable[[Inputs], Quantity]:
        pairs = zip(self.parts, _matrices(inputs), strict=True)
        rest = [piece for part, matrix in pairs if (piece := part.without(changed, matrix))]

        def at(new: Inputs) -> Quantity:
            pieces = map(Part.piece, self._holding(changed), _matrices(new))
            return Linked(self.link, [*rest, *pieces], self.scalars)

        return at

    def slopes(self, inputs: Inputs) -> SlopeMaker:
        tangent = Tangent(self.quantity(inputs))

        def between(changed: str, before: Inputs, after: Inputs, width: np.ndarray) -> Quantity:
            ends = zip(self._holding(changed), _matrices(before), _matrices(after), strict=True)
            rates = [part.piece(diags_array(1 / width) @ (high - low)) for part, low, high in ends]
            return Rate(tangent, rates)

        return between


@dataclass(frozen=True, eq=False)
class Predictor(Prediction):
    """A prediction by any JAX functions. It is compiled each time that it is asked for.

    A *vector* is a result's `params`, followed by the draws of its model's `vector_extras`.

    Attributes:
        inputs: table -> a pytree of arrays with a leading axis over rows; NaN where missing.
        indices: (vector, inputs) -> the indices.
        link: (vector, indices) -> the quantity on each row.
    """

    name: str
    variables: tuple[str, ...]
    roles: Roles
    inputs: Callable[[pd.DataFrame], Inputs]
    indices: Callable[[Array, Inputs], Inputs]
    link: Callable[[Array, Inputs], Array]
    bounds: tuple[float, float] = UNBOUNDED
    given: tuple[str, ...] = ()
    slope_notes: Mapping[str, str] = field(default_factory=dict)

    def __call__(self, vector: Array, inputs: Inputs) -> Array:
        return self.link(vector, self.indices(vector, inputs))

    def _rate(self, vector: Array, inputs: Inputs) -> Array:
        assert isinstance(inputs, tuple)
        centre, before, after = (self.indices(vector, own) for own in inputs[:3])
        change = jax.tree.map(lambda low, high: high - low, before, after)
        return jax.jvp(partial(self.link, vector), (centre,), (change,))[1] / inputs[3]

    @cached_property
    def _programs(self) -> tuple[Programs, Programs]:
        return Programs(self), Programs(self._rate)

    def reader(self, changed: str | None = None) -> Reader:
        return Reader(tuple(dict.fromkeys(self.variables + self.given)), self.inputs)

    def quantity(self, inputs: Inputs) -> Quantity:
        return Traced(self._programs[0], inputs)

    def moved(self, inputs: Inputs, changed: str) -> Callable[[Inputs], Quantity]:
        return self.quantity

    def slopes(self, inputs: Inputs) -> SlopeMaker:
        return lambda _, *ends: Traced(self._programs[1], (inputs, *ends))


def category_number(levels: tuple, category: Hashable) -> int | None:
    """The place of `category=` among the levels; None if a prediction has no categories."""
    if not levels:
        if category is not None:
            raise OptionError("category= is for the probability of one of several categories.")
        return None
    if category not in levels:
        raise OptionError(
            "Say which category's probability you want. Set category= to one of "
            f"{listing(levels, 30)}."
        )
    return levels.index(category)
