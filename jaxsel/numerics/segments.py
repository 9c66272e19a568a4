"""Sums by group of arrays whose first axis runs over rows, on the host or traced."""

import math
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jax import Array
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Segments:
    """Each row's group, and the number of groups. On the host the rows are in order of group."""

    groups: Array
    count: int

    def __getitem__(self, rows: slice) -> "Segments":
        return Segments(self.groups[rows], self.count)

    def _sparse(self, factors: np.ndarray) -> sparse.csr_array:
        """The matrix that multiplies the rows by each vector of factors, and sums by group."""
        copies, rows = factors.shape
        starts = np.searchsorted(self.groups, np.arange(self.count))
        ends = np.append(starts + rows * np.arange(copies)[:, None], factors.size)
        entries = factors.ravel(), np.tile(np.arange(rows), copies), ends
        return sparse.csr_array(entries, (copies * self.count, rows))

    @cached_property
    def _summing(self) -> sparse.csr_array:
        return self._sparse(np.ones((1, len(self.groups))))

    def by_row(self, values: Array) -> Array:
        """From values by group."""
        return values.take(self.groups, axis=0)

    def sums(self, values: Array) -> Array:
        if isinstance(values, Array):
            return jax.ops.segment_sum(values, self.groups, self.count)
        return (self._summing @ _as_matrix(values)).reshape(self.count, *values.shape[1:])

    def weighted_sums(self, factors: Array, values: Array) -> Array:
        """The sums of the values times each vector of factors, indexed by vector and by group."""
        if isinstance(values, Array):
            # One vector at a time stays in cache, and is four times as quick as all at once.
            columns = factors.reshape(*factors.shape, *(1,) * (values.ndim - 1))
            return jax.lax.map(lambda own: self.sums(own * values), columns)
        found = self._sparse(np.asarray(factors)) @ _as_matrix(values)
        return found.reshape(len(factors), self.count, *values.shape[1:])


def _as_matrix(values: Array) -> Array:
    return values.reshape(len(values), math.prod(values.shape[1:]))
