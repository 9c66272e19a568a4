"""How the parameters' uncertainty passes to a quantity: by the delta method, or draw by draw.

Either way a number comes with what measures its uncertainty, in one array, its *record*: its value
and gradient, or its draws. The record of a weighted sum is the weighted sum of the records.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxsel.results.intervals import wald_interval
from jaxsel.results.quantities import BLOCK_SHAPE, Quantity, Vectors

#: The most rows that are encoded at once, and about the most numbers in one array made from them.
MOST_ROWS, MOST_CELLS = 65_536, 2_000_000
_CACHED_CELLS = 200_000

Columns = dict[str, np.ndarray]


def row_slices(rows: int, size: int = MOST_ROWS) -> list[slice]:
    return [slice(start, start + size) for start in range(0, rows, size)]


@dataclass(frozen=True, eq=False)
class Uncertainty(ABC):
    vectors: Vectors

    @property
    @abstractmethod
    def width(self) -> int:
        """The length of a record."""

    @property
    def rows_at_once(self) -> int:
        """How many rows to ask `records` for."""
        height = BLOCK_SHAPE[0]
        return min(max(MOST_CELLS // self.width // height, 1) * height, MOST_ROWS)

    @abstractmethod
    def records(self, quantity: Quantity) -> np.ndarray:
        """One for each row."""

    @abstractmethod
    def totals(self, quantities: Sequence[Quantity], shares: np.ndarray) -> np.ndarray:
        """For each quantity, the record of its weighted sum over rows."""

    def total(self, quantity: Quantity, shares: np.ndarray) -> np.ndarray:
        return self.totals([quantity], shares)[0]

    @abstractmethod
    def ratio(self, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        """The record of a quotient."""

    @abstractmethod
    def power(self, record: np.ndarray, exponent: float) -> np.ndarray:
        """The record of a power."""

    @abstractmethod
    def undefined(self) -> np.ndarray:
        """The record of a number that does not exist."""

    @abstractmethod
    def columns(self, records: np.ndarray, level: float) -> Columns:
        """Estimate, std_error, lower and upper."""

    def describe(self, quantity: Quantity, level: float | None) -> Columns:
        """Each row's estimate and, with `level`, the other columns."""
        if level is None:
            return {"estimate": quantity.at(self.vectors, slice(None)).mean(axis=1)}
        return self.columns(self.records(quantity), level)


@dataclass(frozen=True, eq=False)
class DeltaMethod(Uncertainty):
    """A parameter with no variance counts as known, except in `products`.

    Attributes:
        products: the places of a sigma and a rho that are uncertain by an unknown amount, and of
            their product, which has a variance. What depends on them otherwise has no error.
    """

    covariance: np.ndarray
    products: Sequence[np.ndarray] = ()

    @property
    def width(self) -> int:
        return 1 + self.vectors.values.shape[1]

    def records(self, quantity: Quantity) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.column_stack(quantity.jacobian(self.vectors))

    def totals(self, quantities: Sequence[Quantity], shares: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.array(
                [np.append(*x.total_gradient(self.vectors, shares)) for x in quantities]
            )

    def ratio(self, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        value = top[0] / bottom[0]
        return np.append(value, (top[1:] - value * bottom[1:]) / bottom[0])

    def power(self, record: np.ndarray, exponent: float) -> np.ndarray:
        return np.append(record[0] ** exponent, exponent * record[0] ** (exponent - 1) * record[1:])

    def undefined(self) -> np.ndarray:
        return np.append(np.nan, np.zeros(self.width - 1))

    def _jacobian(self, records: np.ndarray) -> np.ndarray:
        jacobian, values = records[:, 1 : 1 + len(self.covariance)].copy(), self.vectors.values[0]
        for sigma, rho, product in self.products:
            in_sigma, in_rho = jacobian[:, sigma], jacobian[:, rho]
            through = np.isclose(in_sigma * values[sigma], in_rho * values[rho], equal_nan=True)
            jacobian[:, product] += np.where(through, in_rho / values[sigma], np.nan)
        variances = np.diagonal(self.covariance)
        jacobian[:, variances == 0] = 0
        # A missing variance leaves just what depends on that parameter without a standard error.
        jacobian[(jacobian[:, np.isnan(variances)] != 0).any(axis=1)] = np.nan
        return jacobian

    @cached_property
    def _stated_covariance(self) -> np.ndarray:
        missing = np.isnan(np.diagonal(self.covariance))
        return np.where(missing | missing[:, None], 0.0, self.covariance)

    def joint_covariance(self, records: np.ndarray) -> np.ndarray:
        jacobian = self._jacobian(records)
        with np.errstate(invalid="ignore"):
            return jacobian @ self._stated_covariance @ jacobian.T

    def columns(self, records: np.ndarray, level: float) -> Columns:
        values, jacobian = records[:, 0].copy(), self._jacobian(records)
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(np.sum((jacobian @ self._stated_covariance) * jacobian, axis=1))
        lower, upper = wald_interval("derived", values, errors, level)
        return {"estimate": values, "std_error": errors, "lower": lower, "upper": upper}


@dataclass(frozen=True, eq=False)
class DrawByDraw(Uncertainty):
    @property
    def width(self) -> int:
        return len(self.vectors.values)

    def records(self, quantity: Quantity) -> np.ndarray:
        return quantity.at(self.vectors, slice(None))

    def totals(self, quantities: Sequence[Quantity], shares: np.ndarray) -> np.ndarray:
        width = BLOCK_SHAPE[1]
        size = max(_CACHED_CELLS // len(shares) // width, 1) * width
        with np.errstate(invalid="ignore"):
            blocks = [
                [shares @ quantity.at(self.vectors, draws) for quantity in quantities]
                for draws in row_slices(self.width, size)
            ]
        return np.hstack(blocks)

    def ratio(self, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return top / bottom

    def power(self, record: np.ndarray, exponent: float) -> np.ndarray:
        return record**exponent

    def undefined(self) -> np.ndarray:
        return np.full(self.width, np.nan)

    def columns(self, records: np.ndarray, level: float) -> Columns:
        lower, upper = np.quantile(records, [(1 - level) / 2, (1 + level) / 2], axis=1)
        means, errors = records.mean(axis=1), records.std(axis=1, ddof=1)
        return {"estimate": means, "std_error": errors, "lower": lower, "upper": upper}
