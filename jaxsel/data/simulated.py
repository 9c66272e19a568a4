"""A study's simulated columns, as a source that can be traced."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.data import terms
from jaxsel.data.expressions import Expression, column
from jaxsel.data.formulas import Formula, SmoothTerm
from jaxsel.data.limits import Limit, limit_expression
from jaxsel.data.panel import Panel, group_means
from jaxsel.data.response_kinds import Response
from jaxsel.data.source import Categories, Regressors, SystemColumns
from jaxsel.data.structure import Structure
from jaxsel.data.weights import ByRow
from jaxsel.exceptions import DataError, OptionError
from jaxsel.latent.layout import system_data
from jaxsel.latent.smooths import Smooth, SmoothData, smooth_data
from jaxsel.latent.system import VARYING, JointLaw, SystemData, Varying, by_equation
from jaxsel.numerics import linalg
from jaxsel.numerics.whitening import whitening


def _numeric_levels(levels: Sequence[Hashable]) -> np.ndarray:
    if not all(isinstance(level, int | float) for level in levels):
        raise OptionError(
            "In a study, levels must be numbers, because every simulated column is numeric."
        )
    return np.array(levels)


class SimulatedSource:
    """A `Source` on which bad data clear `sound`, where a table's would be refused.

    Args:
        columns: by name, NaN where unobserved.
        counts: column -> its number of distinct values, where that is known and small.
        whiten: orthogonalise the regressors, as single precision needs.

    Attributes:
        doubts: a message for each part of a formula that is unlikely to be what was meant.
    """

    array_module: ModuleType = jnp
    weight_type: str | None = None
    weight_unit = 1.0

    def __init__(
        self, columns: Mapping[str, Array], counts: Mapping[str, int], whiten: bool = False
    ) -> None:
        self.columns, self.counts, self.whiten = columns, counts, whiten
        self.sound = jnp.array(True)
        self.doubts: list[str] = []

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def weights(self) -> Array:
        return jnp.ones(len(self))

    def _plain_regressors(self, formula: Formula) -> tuple[Array, list[str]]:
        terms.check_expressions(formula.factors, self.columns)
        self.doubts += formula.doubts
        matrix = terms.design_matrix(formula.terms, self.columns, len(self))
        return matrix, [terms.term_name(term) for term in formula.terms]

    def _whitened_on(self, formula: Formula, rows: Array) -> Regressors:
        matrix, names = self._plain_regressors(formula)
        if not self.whiten:
            return Regressors(matrix, np.eye(len(matrix)), names)  # type: ignore[arg-type]
        transform = whitening(jnp.where(rows, matrix, 0), self.weights * rows)
        return Regressors(transform.T @ matrix, transform, names)

    def regressors(self, formula: Formula, name: str, takes_offset: bool = False) -> Regressors:
        if not takes_offset:
            formula.refuse_offsets()
        return self._whitened_on(formula, jnp.ones(len(self), bool))

    def regressors_on(self, formula: Formula, name: str, rows: Array, wider: Array) -> Regressors:
        formula.refuse_offsets()
        return self._whitened_on(formula, rows)

    def drop_incomplete(self, needs: Sequence[tuple[Sequence[str], Array]]) -> None:
        """No row is dropped, so a missing value shows as a failed replication."""

    def offset(self, formula: Formula) -> Array | None:
        parts = [self.numbers(offset) for offset in formula.offsets]
        return sum(parts[1:], parts[0]) if parts else None

    def check_rank(self, matrix: Array, columns: Sequence[str], name: str) -> None:
        """A rank that is too low shows as a failed replication."""

    def numbers(self, expression: Expression) -> Array:
        terms.check_expressions([expression], self.columns)
        return terms.evaluate(expression, self.columns)

    def incomplete_numbers(self, expression: Expression, where: Array) -> Array:
        values = self.numbers(expression)
        for name in expression.variables:
            where &= ~jnp.isnan(self.columns[name])
        self.require(jnp.isfinite(values) | ~where, "")
        return jnp.where(where, values, jnp.nan)

    def binary(self, expression: Expression) -> Array:
        return self.categories(expression, (0, 1)).codes.astype(float)

    def categories(
        self, expression: Expression, levels: Sequence[Hashable] | None = None
    ) -> Categories:
        values = self.numbers(expression)
        if levels is None:
            # Unless the simulator tells how many there are, each row may be a group of its own.
            count = self.counts.get(expression.text, len(self) - 1)
            _, codes = jnp.unique(values, return_inverse=True, size=count)
            self.require(codes < count, "")
            return Categories(codes, tuple(range(count)))
        matches = values == _numeric_levels(levels)[:, None]
        self.require(matches.any(axis=0), "")
        return Categories(jnp.argmax(matches, axis=0), tuple(levels))

    def clusters(self, cluster: ByRow) -> tuple[Array, int]:
        if not isinstance(cluster, str):
            raise OptionError("In a study, cluster must be the name of a simulated column.")
        codes, levels = self.categories(column(cluster))
        return codes, len(levels)

    def require(self, sound: Array | bool, fault: str) -> None:
        if sound is False:
            raise DataError(f"{fault}.")
        self.sound &= jnp.all(sound)

    def _response(self, structure: Structure, name: str) -> Array:
        """A value that its equation cannot take is NaN, which fails the replication."""
        response, gated = structure.equations[name], structure.inferred_from(name)
        left = structure.equations[gated or name].parsed.response
        assert left is not None
        value = self.numbers(left)
        if response.edges is not None:
            codes = _numeric_levels(response.levels or range(len(response.edges) - 1))
            matches = value == codes[:, None]
            return jnp.where(matches.any(axis=0), jnp.argmax(matches, axis=0), jnp.nan)
        if gated is not None:
            value = jnp.isfinite(value).astype(value.dtype)
        elif response.positive is not None or response.levels:
            listed = response.levels or (np.nan, response.positive)
            coded = sum(code * (value == level) for code, level in enumerate(listed))
            value = jnp.where(jnp.isnan(value), jnp.nan, coded)
        if response.kind == "binary":
            return jnp.where((value == 0) | (value == 1), value, jnp.nan)
        if response.kind == "count":
            return jnp.where((value >= 0) & (value % 1 == 0), value, jnp.nan)
        return value

    def _limit(self, limit: Limit, none: float) -> Array:
        if isinstance(limit, str):
            return self.numbers(limit_expression(limit))
        return jnp.full(len(self), none if limit is None else limit)

    def _limits(self, response: Response) -> tuple[Array, Array] | None:
        """Limits that are missing or cross are NaN, and fail the replication if they are used."""
        if not response.limit_variables:
            return None
        lower, upper = self._limit(response.lower, -np.inf), self._limit(response.upper, np.inf)
        return jnp.where(lower < upper, lower, jnp.nan), upper

    def _level_count(self, structure: Structure, name: str) -> int:
        response = structure.equations[name]
        left = response.parsed.response
        count = len(response.levels or ()) or self.counts.get(left.text if left else "", 0)
        if response.kind == "ordered" and count < 2:
            raise OptionError(
                f"Equation {name!r} needs levels = [0, 1, ...], or an ordered response."
            )
        return count

    def _smooth(self, term: SmoothTerm, observed: Array, size: int) -> SmoothData:
        x = self.numbers(term.covariate)
        ends = jnp.min(jnp.where(observed, x, jnp.inf)), jnp.max(jnp.where(observed, x, -jnp.inf))
        return smooth_data(term.binned(x, *ends, jnp), observed, size)[0]

    def _add_means(self, panel: Panel) -> None:
        groups, levels = self.categories(panel.group)
        for mean in panel.means:
            values = group_means(self.numbers(mean.expression), groups, len(levels))
            self.columns = {**self.columns, mean.name: values}

    def system(self, structure: Structure, law: JointLaw) -> SystemColumns:
        if structure.panel is not None:
            self._add_means(structure.panel)
        order = structure.order
        plain = {name: self._plain_regressors(structure.equations[name].parsed) for name in order}
        names = {name: columns for name, (_, columns) in plain.items()}
        sizes = {name: len(columns) for name, columns in names.items()}
        levels = {name: self._level_count(structure, name) for name in order}
        smooths = tuple(
            Smooth(order.index(name), t.bins or self.counts.get(t.covariate.text, len(self)))
            for name, t in structure.smooths
        )
        layout = replace(structure.layout(sizes, levels, law), smooths=smooths)
        responses = [self._response(structure, name) for name in order]
        offsets = [self.offset(structure.equations[name].parsed) for name in order]
        matrices = [matrix for matrix, _ in plain.values()]
        limits = [self._limits(structure.equations[name]) for name in order]
        data = system_data(layout, matrices, responses, offsets=offsets, limits=limits)
        arrays = tuple(
            self._smooth(term, data.observed[own.equation], own.size)
            for (_, term), own in zip(structure.smooths, smooths, strict=True)
        )
        data, to_user = data._replace(smooths=arrays), None
        if self.whiten:
            pairs = list(zip(data.designs, data.observed, strict=True))
            transforms = [whitening(design, data.weight * seen) for design, seen in pairs]
            designs = tuple(t.T @ design for t, (design, _) in zip(transforms, pairs, strict=True))
            data, to_user = data._replace(designs=designs), linalg.block_diagonal(*transforms)
        varying = {}
        for stem, formula in structure.varying.items():
            matrix, names[stem] = self._plain_regressors(formula)
            varying[stem] = Varying(jnp.where(data.observed[1], matrix, 0.0))
        data = data._replace(varying=by_equation(map(varying.get, VARYING.values())))
        return SystemColumns(data, names, to_user, (1.0,) * len(order), 0.0)

    def with_all_covariates(self, data: SystemData) -> SystemData:
        return data
