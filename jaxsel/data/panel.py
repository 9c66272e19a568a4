"""A panel as the user states it: the columns of its groups and periods, and its group means."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

from jax import Array

from jaxsel.data.expressions import Expression
from jaxsel.numerics.arrays import group_sums, namespace


@dataclass(frozen=True)
class GroupMean:
    """The mean within each group of a number or, for a factor, of the dummy of one `level`."""

    expression: Expression
    level: Hashable = None

    @property
    def name(self) -> str:
        """Of the column that holds it, and so of its coefficients."""
        text = self.expression.text + ("" if self.level is None else f"={self.level}")
        return f"mean({text.replace('`', '')})"


@dataclass(frozen=True)
class Panel:
    group: Expression
    time: Expression | None = None
    means: tuple[GroupMean, ...] = ()

    @property
    def mean_names(self) -> list[str]:
        return [mean.name for mean in self.means]

    def columns_behind(self, variables: Iterable[str]) -> list[str]:
        """The columns of a table that an equation with these variables needs."""
        read = filter(None, [self.group, self.time, *(mean.expression for mean in self.means)])
        own = [name for name in variables if name not in self.mean_names]
        return own + [name for expression in read for name in expression.variables]


def group_means(values: Array, groups: Array, count: int) -> Array:
    """On each row, the mean of its group."""
    sizes = group_sums(namespace(values).ones_like(values), groups, count)
    return group_sums(values, groups, count)[groups] / sizes[groups]
