"""What a simulated equation may add to its index: a link, a variance, groups, a hazard."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.data import terms
from jaxsel.data.formulas import Term
from jaxsel.exceptions import ConfigError
from jaxsel.families.duration import draw_exits, draw_frailties
from jaxsel.latent.links import LINKS, Link
from jaxsel.numerics import normal
from jaxsel.studies.config import schema
from jaxsel.studies.config.grid import look_up
from jaxsel.studies.config.reading import blamed_on
from jaxsel.studies.config.schema import Cell
from jaxsel.studies.simulation.covariates import Covariates


@dataclass(frozen=True, eq=False)
class EquationOptions:
    """One equation of a simulator, in one cell."""

    simulator: schema.Simulator
    name: str
    cell: Cell

    @property
    def table(self) -> schema.SimulatedEquation:
        return self.simulator.equations[self.name]

    def _key(self, field: str) -> str:
        return f"simulator.equations.{self.name}.{field}"

    def value(self, field: str) -> Any:
        stated = getattr(self.table, field)
        if isinstance(stated, list):
            return [look_up(item, self.cell, self._key(field)) for item in stated]
        return look_up(stated, self.cell, self._key(field))

    def by_term(self, field: str) -> dict[Term, Any]:
        """`variance`, `atanh_rho`, `random` or `means`, whose terms are of covariates alone."""
        with blamed_on(self._key(field)):
            stated = {terms.one_term(text): v for text, v in getattr(self.table, field).items()}
            terms.check_expressions([f for term in stated for f in term], self.simulator.covariates)
        return {term: look_up(v, self.cell, self._key(field)) for term, v in stated.items()}

    def check(self) -> None:
        table = self.table
        grouped = Covariates(self.simulator.covariates).group_count(table.group) is not None
        if grouped != bool(table.random or table.means or (table.group and table.frailty)) or (
            table.group and not grouped
        ):
            raise ConfigError(
                f"{self._key('group')} must name a covariate with law = 'group'. It is used only "
                "with `random`, `means` or `frailty`, and the first two need it."
            )
        means = self.by_term("means")
        if () in means or not math.isfinite(sum(means.values())):
            raise ConfigError(f"{self._key('means')} needs finite values, and has no Intercept.")
        spreads = [*self.by_term("random").values(), self.value("frailty")]
        if min(spreads) < 0 or not math.isfinite(
            sum([*spreads, *self.by_term("variance").values()])
        ):
            raise ConfigError(f"{self._key('random')} and frailty must be finite and not negative.")
        if table.link != "probit" and self.simulator.errors.law != "normal":
            raise ConfigError(
                f"{self._key('link')} needs errors.law = 'normal', which it transforms."
            )
        if table.atanh_rho:
            self._check_correlation()
        if table.kind == "duration":
            rising = np.all(np.diff([0, *table.breaks, table.upper or math.inf]) > 0)
            if not (rising and len(table.baseline) == len(table.breaks) + 1):
                raise ConfigError(
                    f"{self._key('breaks')} must be positive, increasing and below `upper`, and "
                    "`baseline` must have one more entry."
                )

    def _check_correlation(self) -> None:
        errors, gates = self.simulator.errors, np.ravel(self.table.observed_if).tolist()
        finite = math.isfinite(sum(self.by_term("atanh_rho").values()))
        if not (finite and len(gates) == 1 and errors.law in ("normal", "t") and errors.rho == 0):
            raise ConfigError(
                f"{self._key('atanh_rho')} needs finite values, one equation in `observed_if`, and "
                "normal or t errors with no `rho`."
            )

    def _index(self, field: str, columns: Mapping[str, Array], rows: int) -> Array:
        stated = self.by_term(field)
        return jnp.array([*stated.values()]) @ terms.design_matrix(stated, columns, rows)

    def correlated(self, plain: Mapping[str, Array], columns: Mapping[str, Array]) -> Array:
        """Its error from the joint law, tied by any `atanh_rho` to that of its selection."""
        error = plain[self.name]
        if not self.table.atanh_rho:
            return error
        (gate,) = np.ravel(self.table.observed_if).tolist()
        other = plain[gate] * self.value("sigma") / replace(self, name=gate).value("sigma")
        index = self._index("atanh_rho", columns, len(error))
        return jnp.tanh(index) * other + error / jnp.cosh(index)

    def _groups(self, columns: Mapping[str, Array]) -> tuple[Array, int]:
        """Each row's group, and the number of groups."""
        count = Covariates(self.simulator.covariates).group_count(self.table.group)
        assert self.table.group is not None and count is not None
        return columns[self.table.group].astype(int), count

    def frailty(self, key: Array, columns: Mapping[str, Array], rows: int) -> Array:
        """What is added to the index of a duration."""
        if not self.table.frailty:
            return jnp.zeros(rows)
        groups, count = self._groups(columns) if self.table.group else (jnp.arange(rows), rows)
        variance = jnp.asarray(self.value("frailty"), float)
        return draw_frailties(key, variance, count, self.table.discrete)[groups]

    def error(self, plain: Array, effects: Array | None, columns: Mapping[str, Array]) -> Array:
        """All that is added to the index, from the joint law's error and the standard effects."""
        table, rows, link = self.table, len(plain), LINKS[self.table.link]
        error = plain
        if isinstance(link, Link):
            sigma = self.value("sigma")
            error = sigma * link.error(jnp.exp(normal.log_cdf(plain / sigma)))
        if table.variance:
            error *= jnp.exp(self._index("variance", columns, rows) / 2)
        if effects is not None:
            stated, (groups, _) = self.by_term("random"), self._groups(columns)
            error += jnp.array([*stated.values()]) @ (
                effects[:, groups] * terms.design_matrix(stated, columns, rows)
            )
        if table.means:
            groups, count = self._groups(columns)
            totals = jax.ops.segment_sum(self._index("means", columns, rows), groups, count)
            error += totals[groups] / jnp.bincount(groups, length=count)[groups]
        return error

    def spells(self, key: Array, index: Array) -> dict[str, Array]:
        """The columns of a duration equation."""
        table = self.table
        edges, levels = jnp.array([0, *table.breaks, jnp.inf]), jnp.array(self.value("baseline"))
        limit = jnp.full_like(index, table.upper or 1e100)
        key = jax.random.fold_in(key, 2**20)
        exit, event = draw_exits(
            key, levels[:, None] + index, edges, 0 * index, limit, table.discrete
        )
        return {table.response: exit, table.event: event}
