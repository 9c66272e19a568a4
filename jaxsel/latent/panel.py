"""A selection model on groups of rows, each with an effect in both equations.

Its natural parameters are, in this order: the coefficients of selection, those of the outcome, the
standard deviations of the two effects, sigma (for a continuous outcome), the correlation of the
effects, and rho.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsel.latent.system import SystemData
from jaxsel.numerics.arrays import group_sums
from jaxsel.numerics.probit_products import Nodes


class PanelData(NamedTuple):
    """A panel in long form, in any row order. A unit is a group.

    Attributes:
        rows: the pooled system, with selection as equation 0 and the outcome as equation 1. Group
            means are among its regressors. Its weight is one on a row that counts, and else zero.
            A row that is predicted perfectly is not `observed` in that equation.
        groups: each row's group, numbered from zero. Rows that do not count may be in any.
        weight: each group's.
        nodes: those of the likelihood's integrals, if not the usual ones.
    """

    rows: SystemData
    groups: Array
    weight: Array
    nodes: Nodes | None = None

    def by_group(self, values: Array) -> Array:
        """Sums over each group's rows that count, along the last axis."""
        return group_sums(values * self.rows.weight, self.groups, len(self.weight))

    def within_groups(self, values: Array, used: Array) -> Array:
        """Values less their means over each group's `used` rows, and zero on the other rows."""
        means = self.by_group(used * values) / self.by_group(used).clip(min=1)
        return used * (values - means[..., self.groups])

    def of_groups(self, chosen: np.ndarray) -> "PanelData":
        """Some groups of a table, given by their rising numbers."""
        kept = np.isin(self.groups, chosen)
        rows = jax.tree.map(lambda array: array[..., kept], self.rows)
        groups = np.searchsorted(chosen, self.groups[kept])
        return PanelData(rows, groups, self.weight[chosen], self.nodes)  # type: ignore[arg-type]

    def pooled(self) -> SystemData:
        """The rows as if they were independent, each with its group's weight."""
        return self.rows._replace(weight=self.rows.weight * self.weight[self.groups])
