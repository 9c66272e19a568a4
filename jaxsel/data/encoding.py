"""Regressors from a formula, by formulaic, with the training encoding kept for new rows."""

import ast
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxsel.data.expressions import Expression
from jaxsel.data.factors import FactorEvaluator, Learned, check_comparisons, levels_elsewhere
from jaxsel.data.formulas import Formula
from jaxsel.data.frames import check_not_numbers_as_text
from jaxsel.data.levels import ColumnType
from jaxsel.data.omissions import Omission, Redundancy
from jaxsel.data.responses import check_finite
from jaxsel.exceptions import DataError, DataWarning, JaxselError, warn

if TYPE_CHECKING:
    from formulaic import ModelSpec

MOST_LEVELS, MOST_COLUMNS, MOST_CELLS = 1_000, 2_000, 500_000_000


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
            f"{MOST_LEVELS:,} levels, or half the number of rows. Is it an ID column, or a "
            "continuous variable?"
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


class Divergence(NamedTuple):
    """Coefficients of an encoding, in columns, along which the likelihood rises for ever."""

    encoding: "Encoding"
    directions: np.ndarray


@dataclass(frozen=True)
class Encoding:
    """How one equation's regressors are made from a table.

    Attributes:
        formula, spec: the terms, and how formulaic makes columns of them.
        types: what each variable was in the training data.
        learned: by label, what each factor took from them.
        redundancy: how any columns that are omitted follow from the others.
        omissions: what has no coefficient.
        divergences: the ways in which coefficients went to infinity, the fastest first.
    """

    formula: Formula
    spec: "ModelSpec"
    types: Mapping[str, ColumnType]
    learned: Mapping[str, Learned]
    redundancy: Redundancy | None = None
    omissions: tuple[Omission, ...] = ()
    divergences: tuple[Divergence, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        names = tuple(self.spec.column_names)
        return names if self.redundancy is None else tuple(names[k] for k in self.redundancy.kept)

    @property
    def term_places(self) -> list[list[int]]:
        """The places of each term's columns."""
        places = [list(own) for own in self.spec.term_indices.values()]
        if self.redundancy is None:
            return places
        return [np.flatnonzero(np.isin(self.redundancy.kept, own)).tolist() for own in places]

    def limit_sides(self, frame: pd.DataFrame) -> np.ndarray:
        """The sign of each row's index if that is infinite, and else zero."""
        sides, undecided = np.zeros(len(frame)), np.ones(len(frame), bool)
        for encoding, directions in self.divergences:
            moves = encoding.matrix(frame) @ directions
            up, down = (moves > 0.5).any(axis=1), (moves < -0.5).any(axis=1)
            sides[undecided] = (1.0 * up - down)[undecided]
            undecided &= ~(up | down)
        return sides

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The regressors of new rows, one row each; NaN if incomplete or not estimable."""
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
        return matrix if self.redundancy is None else self.redundancy.reduce(matrix)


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


def _learn(
    formula: Formula, frame: pd.DataFrame, elsewhere: pd.DataFrame | None, earlier: Encoding | None
) -> tuple[dict[str, object], dict[str, Learned]]:
    """By label, each factor's value and what it took from these rows."""
    values, learned, widths = {}, {}, {}
    _check_size(formula, {}, len(frame))
    for label, factor in formula.labelled_factors.items():
        learned[label] = (
            Learned() if elsewhere is None else levels_elsewhere(factor, frame, elsewhere)
        )
        if earlier is not None:
            learned[label].transforms = earlier.learned[label].transforms
        evaluator = FactorEvaluator(frame, learned[label])
        values[label] = evaluator.factor(factor)
        if evaluator.undefined is not None:
            check_finite(np.where(evaluator.undefined, np.nan, 0.0), label, frame.index)
        widths[factor] = _width(factor, values[label], learned[label], len(frame))
        if widths[factor] > 1:
            _check_size(formula, widths, len(frame))
    return values, learned


def encode(
    formula: Formula,
    frame: pd.DataFrame,
    source: pd.DataFrame | None = None,
    elsewhere: pd.DataFrame | None = None,
    earlier: Encoding | None = None,
) -> tuple[Encoding, np.ndarray]:
    """Learn the encoding from rows without missing values, and return their regressors.

    `source` is the table that those rows came from, which says what values a factor can take.
    A level that is only on the rows `elsewhere` gets no column, and its rows no prediction.
    Means and knots are those of an `earlier` encoding of the formula, if one is given.
    """
    source = frame if source is None else source
    with _building(formula):
        _check_columns(formula, frame, source)
        values, learned = _learn(formula, frame, elsewhere, earlier)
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
