"""A user's table, as a source of checked arrays."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy
from types import ModuleType
from typing import Self

import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.building import build_design
from jaxsel.data.design import Design
from jaxsel.data.encoding import Encoding, encode
from jaxsel.data.estimable import estimable
from jaxsel.data.expressions import STATEFUL, Expression
from jaxsel.data.formulas import Formula
from jaxsel.data.frames import name_rows, select_columns
from jaxsel.data.identification import whitening
from jaxsel.data.levels import row_places
from jaxsel.data.limit_design import limit_design
from jaxsel.data.perfect import Limit
from jaxsel.data.responses import code_binary, evaluate, numbers, offset_values
from jaxsel.data.source import Categories, Regressors, SystemColumns
from jaxsel.data.structure import Structure
from jaxsel.data.times import as_factor
from jaxsel.data.weights import ByRow, cluster_codes
from jaxsel.exceptions import DataError, listing
from jaxsel.latent.system import JointLaw, SystemData
from jaxsel.numerics.arrays import Values


class TableSource:
    """A `Source` that drops incomplete rows, refuses bad data, and orthogonalises regressors.

    Args:
        table: the whole table, so that `fit(cluster=...)` can name any column.
        names: the columns that every row needs.
        weight_column, weight_type: the weights, if there are any.

    Attributes:
        source: the columns in use, with every row.
        kept, frame: which rows are in use, and those rows.
        missing, dropped: the rows dropped for missing values, by column and in all.
        encodings: by name, how each formula that was read makes its regressors.
        design: the system that was read, if one was.
        limits: by name, the equations that are read without their perfectly predicted rows.
    """

    array_module: ModuleType = np
    design: Design

    def __init__(
        self,
        table: pd.DataFrame,
        names: Iterable[str],
        weight_column: str | None = None,
        weight_type: str | None = None,
    ) -> None:
        self.table, self.weight_column, self.weight_type = table, weight_column, weight_type
        self.source = select_columns(table, filter(None, [*names, weight_column]))
        present = np.ones(len(table), bool)
        if weight_column:
            present = (self.source[weight_column] != 0).to_numpy()
        absent = self.source.isna()[present]
        self.missing = {name: int(count) for name, count in absent.sum().items() if count}
        self.kept = present & self.source.notna().all(axis=1).to_numpy()
        self.frame, self.dropped = self.source[self.kept], int(absent.any(axis=1).sum())
        if not len(table):
            raise DataError("The data have no rows.")
        if not self.kept.any():
            cause = f" Values are missing in {listing(self.missing)}." if self.missing else ""
            raise DataError(f"The data have no complete rows.{cause}")
        self.encodings: dict[str, Encoding] = {}
        self.limits: Mapping[str, Limit] = {}

    def at_limit(self, limits: Mapping[str, Limit]) -> Self:
        """The same table, to be read again by the model that found these limits."""
        twin = copy(self)
        twin.limits = limits
        twin.encodings = {}
        return twin

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def stated_weights(self) -> np.ndarray:
        name = self.weight_column
        return self.frame[name].to_numpy(float) if name else np.ones(len(self))

    @property
    def weight_unit(self) -> float:
        return float(self.stated_weights.mean()) if self.weight_type == "sampling" else 1.0

    @property
    def weights(self) -> Array:
        return self.stated_weights / self.weight_unit  # type: ignore[return-value]

    def describe_dropped(self) -> str:
        counts = ", ".join(f"{name}: {count:,}" for name, count in self.missing.items())
        return f"{self.dropped:,} rows with missing values ({counts})"

    def regressors(self, formula: Formula, name: str, takes_offset: bool = False) -> Regressors:
        if not takes_offset:
            formula.refuse_offsets()
        if name in self.limits:
            encoding, _, transform = self.limits[name].fitted
            white = self.limits[name].regressors(len(self))
        else:
            everywhere = np.ones(len(self), bool)
            encoding, matrix, transform = estimable(
                formula, self.frame, everywhere, self.source, name
            )
            white = transform.T @ matrix.T
        self.encodings[name] = encoding
        return Regressors(white, transform, encoding.columns)  # type: ignore[arg-type]

    def regressors_on(self, formula: Formula, name: str, rows: Array, wider: Array) -> Regressors:
        formula.refuse_offsets()
        used, earlier = self.frame[list(formula.variables)], None
        known = np.asarray(wider) & used.notna().all(axis=1).to_numpy()
        if any(call in STATEFUL for factor in formula.factors for call in factor.calls):
            # A spline's knots must span all the rows that it is to predict.
            earlier = encode(formula, used[known], self.source)[0]
        fitted = np.asarray(rows)
        encoding, matrix, transform = estimable(formula, used, fitted, self.source, name, earlier)
        self.encodings[name] = encoding
        white = np.full((len(transform), len(self)), np.nan)
        white[:, fitted] = transform.T @ matrix.T
        with np.errstate(invalid="ignore", over="ignore"):
            white[:, known & ~fitted] = transform.T @ encoding.matrix(used[known & ~fitted]).T
        return Regressors(white, transform, encoding.columns)  # type: ignore[arg-type]

    def drop_incomplete(self, needs: Sequence[tuple[Sequence[str], Array]]) -> None:
        lacking = {name: np.zeros(len(self), bool) for names, _ in needs for name in names}
        self.source = select_columns(self.table, [*self.source, *lacking])
        for names, rows in needs:
            for name in names:
                lacking[name] |= rows & self.source[name].isna().to_numpy()[self.kept]
        counts = Counter({name: int(rows.sum()) for name, rows in lacking.items()})
        incomplete = np.any(list(lacking.values()), axis=0)
        self.missing = dict(Counter(self.missing) + counts)
        self.dropped += int(incomplete.sum())
        self.kept = self.kept.copy()
        self.kept[self.kept] = ~incomplete
        self.frame = self.source[self.kept]

    def offset(self, formula: Formula) -> Array | None:
        return offset_values(formula, self.frame, self.source) if formula.offsets else None  # type: ignore[return-value]

    def check_rank(self, matrix: Array, columns: Sequence[str], name: str) -> None:
        whitening(np.asarray(matrix).T, columns, name)

    def numbers(self, expression: Expression) -> Array:
        return numbers(evaluate(expression, self.frame, self.source)).values  # type: ignore[return-value]

    def incomplete_numbers(self, expression: Expression, where: Array) -> Array:
        self.source = select_columns(self.table, [*self.source, *expression.variables])
        self.frame = self.source[self.kept]
        rows = self.frame[list(expression.variables)].notna().all(axis=1).to_numpy() & where
        values = np.full(len(self), np.nan)
        values[rows] = numbers(evaluate(expression, self.frame[rows], self.source)).values
        return values  # type: ignore[return-value]

    def binary(self, expression: Expression) -> Array:
        series = evaluate(expression, self.frame, self.source)
        plain = series.dtype.kind in "biuf" and series.isin([0, 1]).all()
        example = f"I({expression.text} == {listing(series[-1:].tolist())})"
        remedy = f"Write the condition that is coded as 1, such as {example}."
        coded = series if plain else code_binary(series, None, remedy=remedy).values
        return np.asarray(coded, float)  # type: ignore[return-value]

    def categories(
        self, expression: Expression, levels: Sequence[Hashable] | None = None
    ) -> Categories:
        series = evaluate(expression, self.frame, self.source)
        if levels is None:
            try:
                codes, found = pd.factorize(as_factor(series), sort=True)
            except TypeError:
                codes, found = pd.factorize(series)
            return Categories(codes, tuple(found.tolist()))
        codes = row_places(series, levels)
        self.require(codes >= 0, f"{expression.text!r} is not one of {listing(levels, 20)}")
        empty = [level for code, level in enumerate(levels) if code not in codes]
        if empty:
            raise DataError(
                f"No row has {expression.text} = {empty[0]!r}. Leave it out of levels=."
            )
        return Categories(codes, tuple(levels))  # type: ignore[arg-type]

    def require(self, sound: Values | bool, fault: str) -> None:
        if not np.all(sound):
            place = (
                f" in {name_rows(self.frame.index, ~np.asarray(sound))}" if np.ndim(sound) else ""
            )
            raise DataError(f"{fault}{place}.")

    def clusters(self, cluster: ByRow) -> tuple[Array, int]:
        codes = cluster_codes(self.table, cluster, self.kept)
        return codes, int(codes.max()) + 1  # type: ignore[return-value]

    def system(self, structure: Structure, law: JointLaw) -> SystemColumns:
        """A row needs just the columns of the equations that it is observed in."""
        if self.limits:
            design: Design = limit_design(self.design, self.limits)
        else:
            design = build_design(structure, self.table, law, self.weight_column, self.weight_type)
        self.design, self.source, self.frame = design, design.source, design.frame
        self.kept, self.missing, self.dropped = design.kept, design.missing, design.dropped
        self.encodings = design.encodings
        return SystemColumns(
            design.arrays,
            {name: encoding.columns for name, encoding in self.encodings.items()},
            design.to_user,  # type: ignore[arg-type]
            tuple(equation.scale for equation in design.equations.values()),
            float(design.log_jacobian @ design.weights),
        )

    def with_all_covariates(self, data: SystemData) -> SystemData:
        return self.design.arrays_with_all_covariates()
