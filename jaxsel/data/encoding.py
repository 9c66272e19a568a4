"""Regressors from a formula, by formulaic, with the training encoding kept for new rows."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsel.data.expressions import Expression, functions
from jaxsel.data.formulas import Formula
from jaxsel.data.frames import check_not_numbers_as_text, is_numeric
from jaxsel.data.responses import check_finite
from jaxsel.exceptions import DataError, listing

MOST_LEVELS, MOST_COLUMNS, MOST_CELLS = 1_000, 2_000, 500_000_000


def is_factor(factor: Expression, frame: pd.DataFrame) -> bool:
    return "C" in factor.calls or (factor.bare and not is_numeric(frame[factor.variables[0]]))


def _check_size(formula: Formula, frame: pd.DataFrame) -> None:
    """Refuse an oversized design before it is built."""
    widths = {}
    for factor in formula.factors:
        if factor.bare:
            check_not_numbers_as_text(frame[factor.text])
        elif "C" not in factor.calls and not any(sign in factor.text for sign in ("==", "!=")):
            for name in factor.variables:
                if not is_numeric(frame[name]):
                    check_not_numbers_as_text(frame[name])
                    raise DataError(f"{factor.text!r} needs numbers, but {name!r} is not numeric.")
        plain = factor.bare or (factor.calls[:1] == ("C",) and len(factor.variables) == 1)
        if plain and is_factor(factor, frame) and not any(sign in factor.text for sign in "<>/%"):
            widths[factor] = frame[factor.variables[0]].nunique()
            if widths[factor] > min(MOST_LEVELS, max(len(frame) // 2, 2)):
                raise DataError(
                    f"The factor {factor.text!r} has {widths[factor]:,} levels on {len(frame):,} "
                    f"rows; the limit is {MOST_LEVELS:,}, and half the rows. Is it an ID column?"
                )
    columns = sum(math.prod(widths.get(factor, 1) for factor in term) for term in formula.terms)
    if columns > MOST_COLUMNS or columns * len(frame) > MOST_CELLS:
        raise DataError(
            f"{formula.text!r} gives about {columns:,} columns on {len(frame):,} rows; the limits "
            f"are {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells."
        )


def _materialise(source: Any, formula: Formula, frame: pd.DataFrame, **options: Any) -> Any:
    from formulaic.errors import DataMismatchWarning

    columns = {}
    for name in formula.variables:
        series = frame[name].reset_index(drop=True)
        if isinstance(series.dtype, pd.CategoricalDtype):
            series = series.cat.remove_unused_categories()
        elif series.dtype.kind in "iu" and series.dtype.itemsize < 8:
            series = series.astype(np.int64)  # Or a square would wrap around.
        elif series.dtype.kind == "f":
            series = series.astype(float)
        columns[name] = series
    table = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)
    context = {name: function for name, function in functions(np).items() if name != "I"}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return source.get_model_matrix(table, context=context, **options)
        except DataMismatchWarning as warning:
            levels = str(warning).partition("{")[2].partition("}")[0]
            raise DataError(
                f"The level {levels} was not seen when {formula.text!r} was fitted."
            ) from None
        except Exception as error:
            reason = str(error).split("\n")[0]
            raise DataError(f"Cannot build the regressors of {formula.text!r}: {reason}") from None


@dataclass(frozen=True)
class Encoding:
    """How one equation's regressors are made from a table."""

    formula: Formula
    spec: Any

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.spec.column_names)

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The regressors of new rows, one row each; NaN where a covariate is missing."""
        complete = frame[list(self.formula.variables)].notna().all(axis=1).to_numpy()
        matrix = np.full((len(frame), len(self.columns)), np.nan)
        if complete.any():
            matrix[complete] = _materialise(self.spec, self.formula, frame[complete])
        return matrix


def encode(formula: Formula, frame: pd.DataFrame) -> tuple[Encoding, np.ndarray]:
    """Learn the encoding from rows without missing values, and return their regressors."""
    _check_size(formula, frame)
    for name in formula.variables:
        # Before a transform such as scale(x) spreads one infinity to every row.
        if frame[name].dtype.kind == "f":
            check_finite(frame[name].to_numpy(), name, frame.index)
    built = _materialise(formula.parsed, formula, frame, output="numpy", na_action="ignore")
    encoding, matrix = Encoding(formula, built.model_spec), np.asarray(built, float)
    for name, values in zip(encoding.columns, matrix.T, strict=True):
        check_finite(values, name, frame.index)
    return encoding, matrix


def check_levels_present(
    formula: Formula, frame: pd.DataFrame, rows: np.ndarray, equation: str
) -> None:
    """Refuse a factor with a level that occurs only where the equation is not observed."""
    for factor in formula.factors:
        name = factor.variables[0] if factor.variables else ""
        if is_factor(factor, frame) and (factor.bare or factor.text.startswith(f"C({name}")):
            if any(sign in factor.text for sign in "<>/%") or "==" in factor.text:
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
