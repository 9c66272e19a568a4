"""Regressors from a formula, by formulaic, with the training encoding kept for new rows."""

import ast
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsel.data.expressions import Expression
from jaxsel.data.factors import FactorEvaluator, Learned, check_comparisons
from jaxsel.data.formulas import Formula
from jaxsel.data.frames import check_not_numbers_as_text, is_numeric
from jaxsel.data.levels import ColumnType
from jaxsel.data.responses import check_finite
from jaxsel.exceptions import DataError, DataWarning, JaxselError, listing, warn

if TYPE_CHECKING:
    from formulaic import ModelSpec

MOST_LEVELS, MOST_COLUMNS, MOST_CELLS = 1_000, 2_000, 500_000_000


def is_factor(factor: Expression, frame: pd.DataFrame) -> bool:
    return "C" in factor.calls or (factor.bare and not is_numeric(frame[factor.variables[0]]))


@contextmanager
def _building(formula: Formula) -> Iterator[None]:
    """Whatever formulaic or NumPy object to becomes an error of ours."""
    try:
        with np.errstate(all="ignore"):
            yield
    except JaxselError:
        raise
    except Exception as error:
        reason = str(error).split("\n")[0]
        raise DataError(f"Cannot build the regressors of {formula.text!r}: {reason}") from None


def _width(factor: Expression, value: object, learned: Learned, rows: int) -> int:
    """The most columns that a factor gives."""
    if learned.levels is None:
        if isinstance(value, dict):
            return sum(not str(key).startswith("__") for key in value)
        shape = getattr(value, "shape", ())
        if shape[:1] != (rows,):
            raise DataError(f"{factor.text!r} is a constant. A term needs a column of the data.")
        return math.prod(shape[1:])
    count = len(learned.levels.categories)
    if count > min(MOST_LEVELS, max(rows // 2, 2)):
        raise DataError(
            f"The factor {factor.text!r} has {count:,} levels on {rows:,} rows; the limit is "
            f"{MOST_LEVELS:,}, and half the rows. Is it an ID column, or a quantity?"
        )
    return max(count, 2)


def _check_size(formula: Formula, widths: Mapping[Expression, int], rows: int) -> None:
    """Refuse an oversized design before it is built."""
    columns = sum(math.prod(widths.get(factor, 1) for factor in term) for term in formula.terms)
    if columns > MOST_COLUMNS or columns * rows > MOST_CELLS:
        raise DataError(
            f"{formula.text!r} gives about {columns:,} columns or more on {rows:,} rows; the "
            f"limits are {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells."
        )


def _blank_rows(count: int) -> pd.DataFrame:
    """The table that formulaic sees. It looks each factor's value up, and evaluates nothing."""
    return pd.DataFrame(index=pd.RangeIndex(count))


@dataclass(frozen=True)
class Encoding:
    """How one equation's regressors are made from a table.

    Attributes:
        formula, spec: the terms, and how formulaic makes columns of them.
        types: what each variable was in the training data.
        learned: by label, what each factor took from them.
    """

    formula: Formula
    spec: "ModelSpec"
    types: Mapping[str, ColumnType]
    learned: Mapping[str, Learned]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.spec.column_names)

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The regressors of new rows, one row each; NaN where a covariate is missing."""
        complete = np.ones(len(frame), bool)
        for name in self.formula.variables:
            complete &= np.asarray(frame[name].notna())
        if complete.all() and len(frame):
            return self._complete_matrix(frame)
        matrix = np.full((len(frame), len(self.columns)), np.nan)
        if complete.any():
            matrix[complete] = self._complete_matrix(frame[complete])
        return matrix

    def _complete_matrix(self, frame: pd.DataFrame) -> np.ndarray:
        values, undefined = {}, np.zeros(len(frame), bool)
        with _building(self.formula):
            columns = {name: own.read(frame[name]) for name, own in self.types.items()}
            for label, factor in self.formula.labelled_factors.items():
                evaluator = FactorEvaluator(columns, self.learned[label])
                values[label] = evaluator.factor(factor)
                if evaluator.undefined is not None:
                    undefined |= evaluator.undefined
            built = self.spec.get_model_matrix(_blank_rows(len(frame)), context=values)
        matrix = np.asarray(built, float)
        matrix[undefined] = np.nan
        return matrix


def _check_columns(formula: Formula, frame: pd.DataFrame, source: pd.DataFrame) -> None:
    for factor in formula.factors:
        check_comparisons(factor, source)
        compares = any(isinstance(node, ast.Compare) for node in ast.walk(factor.tree))
        if "C" not in factor.calls and not compares:
            for name in factor.variables:
                check_not_numbers_as_text(frame[name])
    for name in formula.variables:
        # Before a transform such as scale(x) spreads one infinity to every row.
        if frame[name].dtype.kind == "f":
            check_finite(frame[name].to_numpy(), name, frame.index)


def _learn(formula: Formula, frame: pd.DataFrame) -> tuple[dict[str, object], dict[str, Learned]]:
    """By label, each factor's value and what it took from these rows."""
    values, learned, widths = {}, {}, {}
    _check_size(formula, {}, len(frame))
    for label, factor in formula.labelled_factors.items():
        learned[label] = Learned()
        evaluator = FactorEvaluator(frame, learned[label])
        values[label] = evaluator.factor(factor)
        if evaluator.undefined is not None:
            check_finite(np.where(evaluator.undefined, np.nan, 0.0), label, frame.index)
        widths[factor] = _width(factor, values[label], learned[label], len(frame))
        if widths[factor] > 1:
            _check_size(formula, widths, len(frame))
    return values, learned


def encode(
    formula: Formula, frame: pd.DataFrame, source: pd.DataFrame | None = None
) -> tuple[Encoding, np.ndarray]:
    """Learn the encoding from rows without missing values, and return their regressors.

    `source` is the table that those rows came from, which says what values a factor can take.
    """
    source = frame if source is None else source
    with _building(formula):
        _check_columns(formula, frame, source)
        values, learned = _learn(formula, frame)
        built = formula.parsed.get_model_matrix(
            _blank_rows(len(frame)), context=values, output="numpy", na_action="ignore"
        )
        types = {name: ColumnType.of(source[name]) for name in formula.variables}
    encoding, matrix = Encoding(formula, built.model_spec, types, learned), np.asarray(built, float)
    if not np.isfinite(matrix).all():  # One pass, where a pass for each column is slow.
        for name, column in zip(encoding.columns, matrix.T, strict=True):
            check_finite(column, name, frame.index)
    for doubt in formula.doubts:
        warn(DataWarning(doubt))
    return encoding, matrix


def _coded_column(factor: Expression, frame: pd.DataFrame) -> str | None:
    """The column whose own values are a factor's levels, if there is one."""
    match factor.tree:
        case ast.Name(id=name) if not is_numeric(frame[name]):
            return name
        case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=name), *_]):
            return name
    return None


def check_levels_present(
    formula: Formula, frame: pd.DataFrame, rows: np.ndarray, equation: str
) -> None:
    """Refuse a factor with a level that occurs only where the equation is not observed."""
    for factor in formula.factors:
        name = _coded_column(factor, frame)
        if name is None:
            continue
        series = frame[name]
        seen = set(pd.unique(series[rows]).tolist())
        absent = [x for x in pd.unique(series[~rows].dropna()).tolist() if x not in seen]
        absent = [x for x in absent if not (isinstance(x, float) and math.isinf(x))]
        if absent:
            raise DataError(
                f"The level {listing(absent)} of {name!r} occurs only on rows where equation "
                f"{equation!r} is not observed, so its effect cannot be estimated. Merge it "
                "with another level, or set it to missing on those rows."
            )
