"""Families whose units are rows. One compiled row function serves all their data sets."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.families.base import BlockFamily, Data, Indices, PriorArrays
from jaxsel.mle.derivatives import RowLikelihood, arguments_of
from jaxsel.mle.optimize import Objective

#: Vectors over rows.
Responses = Array | tuple[Array, ...]


class SummedFamily(BlockFamily[Data, PriorArrays]):
    """A family whose log-likelihood is a sum over rows."""

    by_row: ClassVar[bool] = True

    @abstractmethod
    def likelihood(self, data: Data) -> RowLikelihood: ...

    def unit_log_likelihoods(self, point: Array, data: Data) -> Array:
        return self.likelihood(data).terms(point)

    def objective(self, data: Data) -> Objective:
        likelihood = self.likelihood(data)
        return Objective(likelihood.value, likelihood.derivatives)

    def scores(self, point: Array, data: Data) -> Array:
        return self.likelihood(data).scores(point)


class RowFamily(SummedFamily[Data, PriorArrays]):
    """A row's likelihood depends on each block just through its index, or its few entries."""

    def responses(self, data: Data) -> Responses:
        """All that `log_rows` needs of the data."""
        return data.response  # type: ignore[attr-defined]

    @abstractmethod
    def log_rows(self, indices: Indices, responses: Responses) -> Array:
        """Each row's log-likelihood, by JAX. The indices are on the scale of the position."""

    def likelihood(self, data: Data) -> RowLikelihood:
        blocks = self.blocks(data)
        counts = tuple((block.name, len(arguments_of([block]))) for block in blocks)
        rows = _Reading(self, counts), self.responses(data)
        return RowLikelihood(_log_rows, arguments_of(blocks), rows, data.weight)  # type: ignore[attr-defined]


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Reading:
    """A family, and the name and number of arguments of each of its blocks."""

    family: RowFamily
    counts: tuple[tuple[str, int], ...]


def _log_rows(values: list[Array], rows: tuple[_Reading, Responses]) -> Array:
    (reading, responses), remaining, indices = rows, iter(values), {}
    for name, count in reading.counts:
        own = [next(remaining) for _ in range(count)]
        indices[name] = own[0] if count == 1 else jnp.array(own)
    return reading.family.log_rows(indices, responses)
