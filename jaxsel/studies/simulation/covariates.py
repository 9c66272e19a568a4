"""Simulated covariates, among them a panel's groups and periods."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.exceptions import ConfigError
from jaxsel.numerics import draws, normal
from jaxsel.studies.config.grid import look_up
from jaxsel.studies.config.limits import MOST_ROWS
from jaxsel.studies.config.schema import Cell, Covariate

KEY = "simulator.covariates"


def _places(key: Array, group: Covariate, rows: int) -> tuple[Array, Array]:
    """Each row's period and group, numbered from zero. The rows come period by period."""
    assert group.points is not None
    if group.periods is None or rows == group.periods * group.points:
        return jnp.divmod(jnp.arange(rows), group.points)
    turn = draws.uniform(key, (group.periods, group.points))
    # One period of each group goes first, so that no group is empty.
    turn = jnp.where(turn == turn.min(axis=0), -1.0, turn)
    return jnp.divmod(jnp.sort(jnp.argsort(turn.ravel())[:rows]), group.points)


@dataclass(frozen=True, eq=False)
class Covariates:
    """A simulator's covariates, by name."""

    tables: Mapping[str, Covariate]

    def group_count(self, name: str | None) -> int | None:
        """The number of groups, if `name` is a covariate of law 'group'."""
        table = self.tables.get(name or "")
        return table.points if table and table.law == "group" else None

    def category_counts(self) -> dict[str, int]:
        """Column -> its number of distinct values, where the config states it."""
        counts = {
            name: self.tables[table.group or ""].periods if table.law == "period" else table.points
            for name, table in self.tables.items()
        }
        return {name: count for name, count in counts.items() if count}

    def _value(self, name: str, field: str, cell: Cell) -> float:
        return look_up(getattr(self.tables[name], field), cell, f"{KEY}.{name}.{field}")

    def check(self, cell: Cell, rows: int) -> None:
        for name, table in self.tables.items():
            if table.law == "group":
                self._check_groups(name, rows)
        for name in self.tables:
            self._check_tie_to_groups(name, cell)
            fields = ("mean", "sd", "lower", "upper", "probability")
            mean, sd, lower, upper, chance = (self._value(name, field, cell) for field in fields)
            finite = math.isfinite(mean + sd + lower + upper)
            if not (finite and sd > 0 and lower < upper and 0 < chance < 1):
                raise ConfigError(
                    f"{KEY}.{name} needs finite values, sd > 0, lower < upper and "
                    "0 < probability < 1."
                )

    def _check_groups(self, name: str, rows: int) -> None:
        groups, periods = self.tables[name].points, self.tables[name].periods
        if groups is None or groups > MOST_ROWS:
            raise ConfigError(
                f"{KEY}.{name} needs `points`, the number of groups, of at most {MOST_ROWS:,}."
            )
        if periods is None:
            return
        if groups * periods > MOST_ROWS:
            raise ConfigError(f"{KEY}.{name}: points times periods may be at most {MOST_ROWS:,}.")
        if not groups <= rows <= groups * periods:
            raise ConfigError(
                f"{KEY}.{name} has {groups:,} groups in {periods} periods, so simulator.n must be "
                f"from {groups:,} to {groups * periods:,} (a balanced panel), not {rows:,}."
            )

    def _check_tie_to_groups(self, name: str, cell: Cell) -> None:
        table = self.tables[name]
        tied = table.law == "period" or {"group", "group_share"} & table.model_fields_set
        if tied and self.group_count(table.group) is None:
            raise ConfigError(f"{KEY}.{name} needs `group` to name a covariate of law 'group'.")
        if table.law == "period" and self.tables[table.group or ""].periods is None:
            raise ConfigError(f"{KEY}.{table.group} needs `periods`, since {name!r} is its period.")
        if not 0 <= self._value(name, "group_share", cell) <= 1:
            raise ConfigError(f"{KEY}.{name}.group_share must be from 0 to 1.")

    def draw(self, keys: Array, cell: Cell, rows: int) -> dict[str, Array]:
        """The columns, from a key for each."""
        own = dict(zip(self.tables, keys, strict=True))
        places = {
            name: _places(own[name], table, rows)
            for name, table in self.tables.items()
            if table.law == "group"
        }
        columns = {}
        for name, table in self.tables.items():
            if table.law == "group":
                column = places[name][1]
            elif table.law == "period":
                column = places[table.group or ""][0] + 1
            elif table.law == "sequence":
                column = jnp.arange(rows) + 1
            else:
                uniform = draws.uniform(own[name], (rows,))
                if table.group is not None:
                    uniform = self._shared(own[name], name, uniform, places[table.group][1], cell)
                column = self._quantile(name, uniform, cell)
            columns[name] = column.astype(float)
        return columns

    def _shared(self, key: Array, name: str, uniform: Array, groups: Array, cell: Cell) -> Array:
        """Uniforms whose normal scores have the correlation `group_share` within a group."""
        count = self.group_count(self.tables[name].group)
        assert count is not None
        share = self._value(name, "group_share", cell)
        common = draws.normal(jax.random.fold_in(key, 2**20), (count,))[groups]
        score = jnp.sqrt(share) * common + jnp.sqrt(1 - share) * draws.normal_from_uniform(uniform)
        return jnp.exp(normal.log_cdf(score))

    def _quantile(self, name: str, uniform: Array, cell: Cell) -> Array:
        table = self.tables[name]
        if table.law == "normal":
            mean, sd = self._value(name, "mean", cell), self._value(name, "sd", cell)
            return mean + sd * draws.normal_from_uniform(uniform)
        if table.law == "bernoulli":
            return uniform < self._value(name, "probability", cell)
        if table.law == "choice":
            return jnp.array(table.values)[(uniform * len(table.values)).astype(int)]
        if table.points:
            uniform = jnp.floor(uniform * table.points) / (table.points - 1)
        lower, upper = self._value(name, "lower", cell), self._value(name, "upper", cell)
        return lower + (upper - lower) * uniform
