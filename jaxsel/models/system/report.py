"""Between the engine's parameter vector and the one that users see."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxsel.data.structure import Label, Structure
from jaxsel.latent.system import Layout


@dataclass(frozen=True, eq=False)
class Report:
    """Reorders the engine's natural parameters, restores their units, and appends lambda.

    Attributes:
        structure, layout: the system.
        labels: those of the engine's entries.
        to_user: the matrix from the engine's units to the user's.
    """

    structure: Structure
    layout: Layout
    labels: Sequence[Label]
    to_user: np.ndarray

    @cached_property
    def order(self) -> list[int]:
        return self.structure.report_order(self.layout)

    @cached_property
    def matrix(self) -> np.ndarray:
        return self.to_user[self.order]

    @cached_property
    def _factors(self) -> list[int]:
        """The reported places of sigma and rho, if lambda is their product."""
        names = [self.labels[place].name for place in self.order]
        return [names.index("sigma"), names.index("rho")] if {"sigma", "rho"} <= {*names} else []

    @cached_property
    def kinds(self) -> dict[str, str]:
        """Label -> kind, in reported order."""
        kinds = dict(self.labels[place] for place in self.order)
        return kinds | ({"lambda": "derived"} if self._factors else {})

    def _linear(self, matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A product with `matrix` that an infinite nu, always last, does not spoil."""
        count = len(matrix) - len(self.layout.law.blocks)
        head = values[..., :count] @ matrix[:count, :count].T
        return np.concatenate([head, values[..., count : len(matrix)]], axis=-1)

    def values(self, natural: Any) -> np.ndarray:
        """The reported vector, along the last axis."""
        values = self._linear(self.matrix, np.asarray(natural))
        products = (
            [values[..., self._factors].prod(axis=-1, keepdims=True)] if self._factors else []
        )
        return np.concatenate([values, *products], axis=-1)

    def covariance(self, natural: Any, covariance: Any) -> np.ndarray:
        """The covariance of the reported vector."""
        jacobian = self.matrix
        if self._factors:
            slopes = self.values(natural)[self._factors[::-1]]
            jacobian = np.vstack([jacobian, slopes @ jacobian[self._factors]])
        return jacobian @ covariance @ jacobian.T

    def engine_order(self, reported: Any) -> Any:
        """A reported vector, still in the user's units, in the engine's order. Serves JAX too."""
        return reported[..., np.argsort(self.order)]

    def to_engine(self, ordered: np.ndarray) -> np.ndarray:
        """The engine's natural parameters, from values in its order and the user's units."""
        return self._linear(np.linalg.inv(self.to_user), ordered)
