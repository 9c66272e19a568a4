"""Data-generating processes: one that a config describes, or a user's JAX function."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.data import terms
from jaxsel.data.formulas import Term
from jaxsel.data.response_kinds import as_response
from jaxsel.data.structure import Structure
from jaxsel.exceptions import ConfigError, suggestion
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.simulate import simulate
from jaxsel.studies.config import schema
from jaxsel.studies.config.grid import look_up
from jaxsel.studies.config.limits import MOST_ROWS
from jaxsel.studies.config.reading import blamed_on
from jaxsel.studies.config.schema import Cell
from jaxsel.studies.simulation.copulas import CopulaErrors
from jaxsel.studies.simulation.covariates import Covariates
from jaxsel.studies.simulation.effects import GroupEffects
from jaxsel.studies.simulation.equations import EquationOptions
from jaxsel.studies.simulation.errors import SimulatedErrors
from jaxsel.studies.simulation.regimes import SimulatedRegimes
from jaxsel.studies.simulation.smooths import truth_column

#: (key, cell) -> columns by name, each a vector over rows, NaN where unobserved.
SimulatorFunction = Callable[[Array, Cell], Mapping[str, Array]]


@dataclass(frozen=True, eq=False)
class DescribedSimulator:
    """The simulator of a config. Calling it draws one data set.

    `with_truth` adds each equation's true function of each variable, as further columns.
    """

    table: schema.Simulator
    with_truth: bool = False

    @cached_property
    def terms(self) -> dict[str, dict[Term, Any]]:
        """Equation -> term -> coefficient."""
        found = {}
        for name, equation in self.table.equations.items():
            with blamed_on(f"simulator.equations.{name}.coefficients"):
                found[name] = {terms.one_term(text): v for text, v in equation.coefficients.items()}
                terms.check_expressions([f for term in found[name] for f in term], self._regressors)
        return found

    @property
    def _regressors(self) -> list[str]:
        made = [e.response for e in self.table.equations.values() if e.kind != "duration"]
        return [*self.table.covariates, *made]

    @property
    def columns(self) -> list[str]:
        spells = [e for e in self.table.equations.values() if e.kind == "duration"]
        last = [name for e in spells for name in (e.response, e.event)]
        regimes = self.table.regimes
        chosen = [regimes.choice, regimes.response] if regimes else []
        return [*self._regressors, *last, *self.table.choices, *chosen]

    @cached_property
    def structure(self) -> Structure:
        responses = {}
        for name, equation in self.table.equations.items():
            used = {f"`{v}`" for term in self.terms[name] for f in term for v in f.variables}
            # A duration is made afterwards, from its index.
            latent = {"kind", "observed_if", "observed_unless", "lower", "upper"}
            table = equation.model_dump(include=set() if equation.kind == "duration" else latent)
            with blamed_on(f"simulator.equations.{name}"):
                formula = f"`{equation.response}` ~ {' + '.join(['1', *sorted(used)])}"
                responses[name] = as_response(name, table | {"formula": formula})
        with blamed_on("simulator.equations"):
            return Structure(responses)

    def category_counts(self) -> dict[str, int]:
        """Column -> its number of distinct values, for ordered responses and gridded covariates."""
        counts = Covariates(self.table.covariates).category_counts()
        equations = self.table.equations.values()
        if self.table.regimes:
            counts[self.table.regimes.choice] = len(self.table.regimes.alternatives)
        return counts | {e.response: len(e.cutpoints) + 2 for e in equations if e.kind == "ordered"}

    def _values(
        self, name: str, field: str, values: Iterable[float | str], cell: Cell
    ) -> list[Any]:
        return [look_up(value, cell, f"simulator.equations.{name}.{field}") for value in values]

    def coefficients(self, name: str, cell: Cell) -> list[Any]:
        return self._values(name, "coefficients", self.terms[name].values(), cell)

    def coefficients_by_term(self, name: str, cell: Cell) -> dict[Term, float]:
        return dict(zip(self.terms[name], self.coefficients(name, cell), strict=True))

    def cutpoints(self, name: str, cell: Cell) -> list[Any]:
        return self._values(name, "cutpoints", self.table.equations[name].cutpoints, cell)

    def errors(self, cell: Cell) -> SimulatedErrors:
        equations = self.table.equations
        scales = [self._values(name, "sigma", [e.sigma], cell)[0] for name, e in equations.items()]
        errors = SimulatedErrors.in_cell(self.table.errors, list(equations), scales, cell)
        if errors.law == "copula":
            return CopulaErrors.joined_in_cell(self.table.errors, list(equations), scales, cell)
        return errors

    def regimes(self, cell: Cell) -> SimulatedRegimes | None:
        stated = self.table.regimes
        return None if stated is None else SimulatedRegimes(self.table, stated, cell)

    def check(self, cells: list[Cell]) -> None:
        """Refuse anything that would fail, or be ignored, in some cell."""
        both = sorted(set(self.table.covariates) & set(self.columns[len(self.table.covariates) :]))
        if both:
            raise ConfigError(f"simulator: {both[0]!r} is both a covariate and a response.")
        for name, utilities in self.table.choices.items():
            unknown = sorted(set(utilities) - set(self._regressors))
            if unknown:
                hint = suggestion(unknown[0], self._regressors)
                raise ConfigError(
                    f"simulator.choices.{name}: there is no column {unknown[0]!r}. {hint}"
                )
        for cell in cells:
            rows = look_up(self.table.n, cell, "simulator.n")
            if not (isinstance(rows, int) and 5 <= rows <= MOST_ROWS):
                raise ConfigError(
                    f"simulator.n must be a whole number from 5 to {MOST_ROWS:,}, not {rows}."
                )
            Covariates(self.table.covariates).check(cell, rows)
            errors = self.errors(cell)
            errors.check()
            for name, scale in zip(self.structure.equations, errors.scales, strict=True):
                EquationOptions(self.table, name, cell).check()
                rising = np.all(np.diff([0, *self.cutpoints(name, cell)]) > 0)
                if not (
                    scale > 0
                    and rising
                    and math.isfinite(scale + sum(self.coefficients(name, cell)))
                ):
                    raise ConfigError(
                        f"simulator.equations.{name} needs finite coefficients, sigma > 0, and "
                        "cutpoints that are positive and increasing."
                    )
            GroupEffects(self.table, cell).check()
            if regimes := self.regimes(cell):
                factors = [f for own in self.terms.values() for term in own for f in term]
                regimes.check(self.columns, {name for f in factors for name in f.variables})
        laws = {self.errors(cell).law for cell in cells}
        used = {"law", "rho_effects"}.union(*(self.errors(cell).keys for cell in cells))
        unused = sorted(self.table.errors.model_fields_set - used)
        if unused:
            raise ConfigError(
                f"simulator.errors.{unused[0]} is not used with law = {' or '.join(sorted(laws))}."
            )

    def check_grid_is_used(self, cells: list[Cell], elsewhere: object) -> None:
        mentioned = set(_words([self.table.model_dump(), elsewhere]))
        unused = sorted({name for cell in cells for name in cell} - mentioned)
        if unused:
            raise ConfigError(
                f"grid.{unused[0]} is never used. Refer to it in the simulator, "
                f"as in rho = {unused[0]!r}."
            )

    def __call__(self, key: Array, cell: Cell) -> dict[str, Array]:
        rows, order = look_up(self.table.n, cell, "simulator.n"), self.structure.order
        equations = self.table.equations
        keys = jax.random.split(key, len(self.table.covariates) + 1)
        columns = Covariates(self.table.covariates).draw(keys[1:], cell, rows)
        options = {name: EquationOptions(self.table, name, cell) for name in equations}
        more = dict(
            zip(
                [*equations, None],
                jax.random.split(jax.random.fold_in(keys[0], 2**20), len(equations) + 1),
                strict=True,
            )
        )
        plain = dict(zip(equations, self.errors(cell).draw(keys[0], rows), strict=True))
        effects = GroupEffects(self.table, cell).draw({name: more[name] for name in equations})
        errors = {
            name: own.frailty(more[name], columns, rows)
            if own.table.kind == "duration"
            else own.error(own.correlated(plain, columns), effects.get(name), columns)
            for name, own in options.items()
        }
        levels = {name: len(e.cutpoints) + 2 for name, e in equations.items()}
        layout = self.structure.layout(
            {name: len(self.terms[name]) for name in order}, levels, Normal()
        )

        def index(j: int, known: dict[int, Array]) -> Array:
            available = columns | {equations[order[k]].response: known[k] for k in known}
            design = terms.design_matrix(self.terms[order[j]], available, rows)
            parts = jnp.array(self.coefficients(order[j], cell), float)[:, None] * design
            for term, part in zip(self.terms[order[j]], parts, strict=True):
                variables = {name for factor in term for name in factor.variables}
                if self.with_truth and len(variables) == 1:
                    column = truth_column(order[j], *variables)
                    columns[column] = columns.get(column, 0.0) + part
            return sum(parts[1:], parts[0])

        cutpoints = [self.cutpoints(name, cell) for name in order]
        causal = [order.index(name) for name in self.structure.causal_order]
        simulated = simulate(
            layout, index, [errors[name] for name in order], cutpoints, causal, more[None]
        )
        for name, values in zip(order, simulated.values, strict=True):
            # Equations that are never seen together, such as Roy's regimes, may share a column.
            column = equations[name].response
            columns[column] = jnp.where(jnp.isnan(values), columns.get(column, values), values)
            if equations[name].kind == "duration":
                columns |= options[name].spells(more[name], values)
        for name, utilities in self.table.choices.items():
            stacked = jnp.stack([jnp.zeros(rows), *(columns[utility] for utility in utilities)])
            columns[name] = jnp.argmax(stacked, axis=0).astype(float)
        if regimes := self.regimes(cell):
            columns |= regimes.draw(jax.random.fold_in(keys[0], 2**21), columns, rows)
        return columns


def _words(value: object) -> list[str]:
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [word for item in items for word in _words(item)]
    return [value] if isinstance(value, str) else []
