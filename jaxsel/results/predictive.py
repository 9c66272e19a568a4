"""Simulated data sets, set against the observed one (Obrizan, 2010, section 2.4.1)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Statistic = Callable[[pd.DataFrame], float]


@dataclass(frozen=True, eq=False)
class Predictive:
    """Data sets drawn from a model, at the observed covariates. Iterate to get them.

    Attributes:
        source: "prior" or "posterior".
        observed: the real data in the same form: responses are missing where unobserved.
        count: the number of data sets.
        simulate: a function from a data set's number to that data set. They are made on demand, and
            so take no memory.
    """

    source: str
    observed: pd.DataFrame
    count: int
    simulate: Callable[[int], pd.DataFrame]

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return map(self.simulate, range(self.count))

    def statistic(self, function: Statistic) -> pd.Series:
        """Apply a function of a table to every simulated data set.

        Returns:
            Its value on each.
        """
        return pd.Series([function(frame) for frame in self], dtype=float)

    def p_value(self, function: Statistic) -> float:
        """The predictive p-value of a statistic, which is a function of a table.

        Returns:
            The share of data sets in which it is at least as large as in the real data.
        """
        return float((self.statistic(function).dropna() >= function(self.observed)).mean())

    def plot(
        self, function: Statistic, label: str = "statistic", ax: "Axes | None" = None
    ) -> "Axes":
        """Plot a histogram of the statistic, with its observed value marked.

        Returns:
            The matplotlib axes.
        """
        import matplotlib.pyplot as plt

        ax = ax or plt.subplots(figsize=(6, 3.5), layout="constrained")[1]
        values, observed = self.statistic(function).to_numpy(), function(self.observed)
        values = values[np.isfinite(values)]
        ax.hist(values, bins=30, color="#8fb3d9", label=f"{self.source} predictive")
        share = np.mean(values >= observed)
        ax.axvline(observed, color="#b2182b", label=f"observed ({share:.0%} lie at or above)")
        ax.set(xlabel=label, ylabel="data sets")
        ax.legend(frameon=False)
        return ax
