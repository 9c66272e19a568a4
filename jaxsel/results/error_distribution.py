"""The posterior predictive law of the errors under a mixture (van Hasselt, 2008, section 3.3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsel.exceptions import OptionError, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DENSITY_DRAWS = 400


@dataclass(frozen=True, eq=False, repr=False)
class ErrorDistribution:
    """The distribution of the errors: a mixture of normals for each posterior draw.

    In every draw the errors have mean zero, and those of discrete equations unit variance.

    Attributes:
        equations: the names of the equations.
        weights, means, covariances: with leading axes (draw, component).
        counts: the occupied components of each draw, for a Dirichlet process.
    """

    equations: tuple[str, ...]
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    counts: np.ndarray | None

    def components(self) -> pd.Series:
        """The posterior distribution of the number of components.

        Returns:
            A probability for each number.
        """
        if self.counts is None:
            raise OptionError(
                "The number of components is fixed; js.DirichletProcess() estimates it."
            )
        shares = pd.Series(np.bincount(self.counts) / len(self.counts), name="probability")
        return shares[1:].rename_axis("components")

    def sample(self, size: int = 100_000, seed: int = 0) -> pd.DataFrame:
        """Draw errors from their posterior predictive distribution.

        Returns:
            `size` rows, with a column for each equation.
        """
        rng = np.random.default_rng(seed)
        chosen = rng.choice(self.weights.size, size, p=self.weights.ravel() / self.weights.sum())
        count = len(self.equations)
        roots = np.linalg.cholesky(self.covariances.reshape(-1, count, count)[chosen])
        noise = np.einsum("nij,nj->ni", roots, rng.standard_normal((size, count)))
        return pd.DataFrame(self.means.reshape(-1, count)[chosen] + noise, columns=self.equations)

    def dependence(self, size: int = 200_000, seed: int = 0) -> pd.DataFrame:
        """The dependence between the errors, measured on `size` draws of them.

        Returns:
            A row for each pair of equations, with columns `pearson`, `kendall` and `spearman`.
        """
        errors = self.sample(size, seed)
        methods = ("pearson", "kendall", "spearman")
        pairs = {
            f"{a},{b}": [errors[a].corr(errors[b], method) for method in methods]
            for a, b in combinations(self.equations, 2)
        }
        return pd.DataFrame(pairs, methods).T

    def _pair(self, equations: Sequence[str] | None) -> list[int]:
        names = list(self.equations[1::-1] if equations is None else equations)
        if len(set(names)) != 2 or not set(names) <= set(self.equations):
            raise OptionError(f"Name two of the equations {listing(self.equations)}.")
        return [self.equations.index(name) for name in names]

    def density(
        self, x: np.ndarray | float, y: np.ndarray | float, equations: Sequence[str] | None = None
    ) -> np.ndarray:
        """The joint density of two equations' errors. By default, x is the selection error.

        Returns:
            The density at each pair of x and y.
        """
        a, b = self._pair(equations)
        chosen = np.unique(np.linspace(0, len(self.weights) - 1, _DENSITY_DRAWS).astype(int))
        total = np.zeros(np.broadcast(x, y).shape)
        for draw, slot in zip(*np.nonzero(self.weights[chosen] > 1e-5), strict=True):
            place = chosen[draw], slot
            mean, matrix = self.means[place], self.covariances[place]
            first, slope = x - mean[a], matrix[a, b] / matrix[a, a]
            second, left = y - mean[b] - slope * first, matrix[b, b] - slope * matrix[a, b]
            height = self.weights[place] / (2 * np.pi * np.sqrt(matrix[a, a] * left))
            total += height * np.exp(-0.5 * (first**2 / matrix[a, a] + second**2 / left))
        return total / len(chosen)

    def plot(self, equations: Sequence[str] | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the contours that hold 10%, 30%, 50%, 70%, 90% and 97% of the probability.

        Returns:
            The matplotlib axes.
        """
        import matplotlib.pyplot as plt

        ax = ax or plt.subplots(figsize=(4.8, 4.2), layout="constrained")[1]
        names = [self.equations[j] for j in self._pair(equations)]
        errors = self.sample(5000)[names].to_numpy()
        edges = np.quantile(errors, [0.002, 0.998], axis=0)
        edges += np.array([[-0.1], [0.1]]) * (edges[1] - edges[0])
        x, y = np.meshgrid(*np.linspace(edges[0], edges[1], 80).T)
        heights = self.density(errors[:, 0], errors[:, 1], names)
        masses = np.array([0.97, 0.9, 0.7, 0.5, 0.3, 0.1])
        levels = np.quantile(heights, 1 - masses)
        lines = ax.contour(x, y, self.density(x, y, names), levels, colors="#24557f")
        ax.clabel(
            lines, fmt={v: f"{m:.0%}" for v, m in zip(levels, masses, strict=True)}, fontsize=7
        )
        ax.set(xlabel=f"error of {names[0]}", ylabel=f"error of {names[1]}")
        return ax
