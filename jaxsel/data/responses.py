"""Response columns, read as the numbers that their equations need."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsel.data.columns import is_numeric, shortest_decimals
from jaxsel.data.expressions import Expression
from jaxsel.data.factors import check_comparisons
from jaxsel.data.formulas import Formula
from jaxsel.data.frames import name_rows
from jaxsel.data.levels import ColumnType, label_codes, places_among, row_places
from jaxsel.data.limits import Limit
from jaxsel.data.response_kinds import Response
from jaxsel.data.times import is_time
from jaxsel.exceptions import DataError, listing

MOST_CATEGORIES, LARGEST_COUNT = 30, 10**9
_PLAIN_PAIRS = (("0", "1"), ("0.0", "1.0"), ("false", "true"), ("no", "yes"), ("n", "y"))


class Coded(NamedTuple):
    """Numbers for the engine and, if the response is discrete, the level each stands for."""

    values: np.ndarray
    levels: tuple = ()
    #: Each row's lower and upper limit, if the response is censored by row.
    limits: tuple[np.ndarray, np.ndarray] | None = None


def evaluate(
    expression: Expression, frame: pd.DataFrame, source: pd.DataFrame | None = None
) -> pd.Series:
    """An expression's value on each row. Infinities and NaN are left for the caller to judge.

    `source` is the whole of the training data, if these rows are to be fitted.
    """
    try:
        if source is not None:
            check_comparisons(expression, source)
        values = expression.evaluate(frame, np)
    except Exception as error:
        raise DataError(f"Cannot compute {expression.text!r}: {error}") from None
    if expression.bare:
        return values
    return pd.Series(values, index=frame.index, name=expression.text)


def check_finite(values: np.ndarray, name: str, index: pd.Index) -> None:
    bad = ~np.isfinite(values)
    if bad.any():
        raise DataError(
            f"{name!r} is infinite or undefined in {name_rows(index, bad)}. "
            "Correct those values, or set them to missing to drop the rows."
        )


def numbers(series: pd.Series) -> Coded:
    if is_time(series):
        raise DataError(
            f"{series.name!r} holds dates, where a number is needed. For a length of time, "
            "subtract one date from another, as in I(end - start)."
        )
    if not is_numeric(series):
        words = pd.to_numeric(series.astype(object), errors="coerce").isna().to_numpy()
        where = f", but holds {listing(series[words].unique(), 3)} in " if words.any() else ""
        raise DataError(
            f"{series.name!r} must be numeric"
            + (where + name_rows(series.index, words) if where else ", but is stored as text")
            + "."
        )
    values = series.to_numpy(float)
    check_finite(values, str(series.name), series.index)
    return Coded(values)


def known_numbers(expression: Expression, frame: pd.DataFrame) -> np.ndarray:
    """An expression on new rows; NaN where a value is missing."""
    values = ColumnType(None, {}).read(evaluate(expression, frame)).to_numpy(float)
    return np.where(frame[list(expression.variables)].notna().all(axis=1), values, np.nan)


def offset_values(formula: Formula, frame: pd.DataFrame, source: pd.DataFrame) -> np.ndarray:
    """The sum of a formula's offsets, on rows that are to be fitted."""
    parts = [numbers(evaluate(offset, frame, source)).values for offset in formula.offsets]
    return sum(parts, np.zeros(len(frame)))


def known_offset(formula: Formula, frame: pd.DataFrame) -> np.ndarray:
    """That sum on new rows; NaN where it is missing or infinite."""
    total = sum((known_numbers(offset, frame) for offset in formula.offsets), np.zeros(len(frame)))
    return np.where(np.isfinite(total), total, np.nan)


def _counts(series: pd.Series) -> Coded:
    values = numbers(series).values
    bad = (values < 0) | (values % 1 != 0) | (values > LARGEST_COUNT)
    if bad.any():
        raise DataError(
            f"The count {series.name!r} must be a whole number from 0 to {LARGEST_COUNT:,}, but is "
            f"{listing(values[bad].tolist(), 3)} in {name_rows(series.index, bad)}."
        )
    return Coded(values)


def named_level(levels: list[Hashable], wanted: Hashable, codes: Mapping[str, float]) -> int:
    """The place of a level, or -1. Levels named on a command line arrive as text."""
    if not isinstance(wanted, Hashable):
        return -1
    place = int(places_among(levels, [wanted], codes)[0])
    if place >= 0:
        return place
    for place, level in enumerate(levels):
        for name in (level, codes.get(str(level), level)):
            try:
                same = float(name) == float(str(wanted))  # type: ignore[arg-type]
            except (TypeError, ValueError):
                same = str(name) == str(wanted)
            if same:
                return place
    return -1


def code_binary(
    series: pd.Series, positive: Hashable, argument: str = "", remedy: str = ""
) -> Coded:
    levels = pd.unique(series).tolist()
    if len(levels) == 1:
        raise DataError(
            f"{series.name!r} is {levels[0]!r} on all {len(series):,} of its rows. "
            "A binary equation needs rows of both kinds."
        )
    if len(levels) != 2:
        test = "> 0" if is_numeric(series) else f"== {levels[-1]!r}"
        raise DataError(
            f"{series.name!r} must take two values, not {len(levels):,}: {listing(levels, 5)}. "
            + (remedy or f"Recode it, or write a comparison such as I({series.name} {test}) ~ ...")
        )
    if positive is None:
        words = [str(level).strip().lower() for level in levels]
        if tuple(sorted(words)) not in _PLAIN_PAIRS:
            choices = " or ".join(f"{argument}={level!r}" for level in levels)
            raise DataError(
                f"{series.name!r} takes the values {listing(levels)}. "
                + (remedy or f"Say which of them is coded as 1, with {choices}.")
            )
        positive = levels[words.index(max(words))]
    one = named_level(levels, positive, label_codes(series))
    if one < 0:
        raise DataError(f"{argument}={positive!r}, but {series.name!r} takes {listing(levels)}.")
    return Coded((series == levels[one]).to_numpy(float), (levels[1 - one], levels[one]))


def _ordered(series: pd.Series, levels: tuple | None) -> Coded:
    present = pd.unique(series).tolist()
    if levels is not None:
        places = places_among(levels, present, label_codes(series))
        unlisted = [level for level, place in zip(present, places, strict=True) if place < 0]
        if unlisted:
            raise DataError(
                f"Category {listing(unlisted)} of {series.name!r} is not among levels=."
            )
        empty = [level for place, level in enumerate(levels) if place not in places]
        if empty and len(set(levels)) == len(levels):
            raise DataError(
                f"Category {listing(empty)} of {series.name!r} has no rows: "
                "merge it or leave it out."
            )
    elif isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered:
        levels = tuple(level for level in series.cat.categories if level in present)
    elif is_numeric(series):
        levels = tuple(np.unique(numbers(series).values).tolist())
    else:
        raise DataError(
            f"The order of {listing(present)} in {series.name!r} is not known. "
            "List them, lowest first, with levels=[...]."
        )
    if not 2 <= len(set(levels)) == len(levels) <= MOST_CATEGORIES:
        raise DataError(
            f"An ordered response has 2 to {MOST_CATEGORIES} distinct categories, "
            f"but {series.name!r} has {len(levels):,}."
        )
    return Coded(row_places(series, levels).astype(float), levels)


def _censored(series: pd.Series, lower: Limit, upper: Limit) -> pd.Series:
    # log(0) is censored like any other value below the limit.
    series = series.astype(float).clip(lower, upper)
    for limit in (lower, upper):
        # A limit taken from a float32 column, as by y.min(), means the decimal that it prints as.
        if (
            isinstance(limit, float)
            and limit
            and abs(limit) < 1e38
            and float(np.float32(limit)) == limit
        ):
            series = series.mask(series == shortest_decimals(np.array([limit], "f4"))[0], limit)
    return series


def code_response(response: Response, series: pd.Series, selects: bool) -> Coded:
    """Read a response on the rows where it is observed and not missing."""
    if response.kind == "binary":
        return code_binary(series, response.positive, "selected" if selects else "positive")
    if response.kind == "ordered":
        return _ordered(series, response.levels)
    if response.kind == "censored" and is_numeric(series):
        series = _censored(series, response.lower, response.upper)
    return _counts(series) if response.kind == "count" else numbers(series)
