"""The core of a result: labelled estimates, and how their uncertainty passes to other numbers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from jax import Array

from jaxsel.results.cautions import Caution
from jaxsel.results.derived import Derivation, derived_quantity
from jaxsel.results.described import Described
from jaxsel.results.quantities import Inputs, Programs, Traced
from jaxsel.results.text import Summary
from jaxsel.results.uncertainty import Columns, Uncertainty


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimated(ABC):
    """`Result` describes the fields."""

    model: Described
    method: str
    kinds: Mapping[str, str]
    nobs: int
    doubts: tuple[Caution, ...] = ()
    notes: tuple[str, ...] = ()
    grid: pd.DataFrame | None = None

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The estimates, by label."""

    @property
    @abstractmethod
    def std_errors(self) -> pd.Series:
        """The standard errors, by label."""

    @abstractmethod
    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates, with intervals at this confidence `level`.

        Returns:
            A row for each parameter. `Fit.table` and `Posterior.table` list the columns.
        """

    @abstractmethod
    def summary(self, level: float = 0.95) -> Summary:
        """The table, with the facts of the fit above it, and findings and warnings below.

        Returns:
            Text, which is also what printing the result shows.
        """

    @property
    @abstractmethod
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""

    @abstractmethod
    def uncertainty(self) -> Uncertainty:
        """What takes functions of the parameters to their records."""

    @abstractmethod
    def with_records(self, labels: Sequence[str], records: np.ndarray) -> Self:
        """The result for other numbers, from a record of each."""

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum, or the chains mixed."""
        return not any(doubt.flag in ("not_converged", "not_mixed") for doubt in self.doubts)

    @property
    def status(self) -> str:
        """Either "converged", or the names of the cautions, separated by commas."""
        return ", ".join(dict.fromkeys(doubt.flag for doubt in self.doubts)) or "converged"

    def derive(self, function: Derivation) -> Self:
        """Estimate functions of the parameters: by the delta method, or draw by draw.

        Args:
            function: takes the parameters by label, and returns a dict of named scalars. It must
                use `jax.numpy` in place of `numpy`.

        Returns:
            A result like this one, with those names as its labels.

        Example:
            `result.derive(lambda p: {"peak": -p["outcome[x]"] / (2 * p["outcome[x2]"])}).table()`
        """
        names, quantity = derived_quantity(function, list(self.kinds))
        return self.with_records(names, self.uncertainty().records(quantity))

    def transform(self, function: Callable[[Array], Array], labels: Sequence[str]) -> Self:
        """The result for a JAX function from the vector of `params` to one with these labels."""
        quantity = Traced(Programs(lambda vector, _: function(vector)), ())
        return self.with_records(labels, self.uncertainty().records(quantity))

    def propagate(
        self, function: Callable[[Array, Inputs], Array], inputs: Inputs, level: float | None
    ) -> Columns:
        """For a JAX function of (that vector, inputs by row): each row's estimate and, with
        `level`, its std_error, lower and upper."""
        return self.uncertainty().describe(Traced(Programs(function), inputs), level)
