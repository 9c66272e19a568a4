"""A table's responses that are known by their bounds: a row's own limits, or its band."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxsel.data.columns import is_numeric
from jaxsel.data.frames import name_rows
from jaxsel.data.levels import row_places
from jaxsel.data.limits import FEWEST_BANDS, Limit, limit_expression
from jaxsel.data.response_kinds import Response
from jaxsel.data.responses import Coded, code_response, known_numbers, numbers
from jaxsel.exceptions import DataError, DataWarning, listing, warn


def _limit_values(limit: Limit, none: float, frame: pd.DataFrame) -> np.ndarray:
    if not isinstance(limit, str):
        return np.full(len(frame), none if limit is None else limit)
    expression = limit_expression(limit)
    if expression.bare and not is_numeric(frame[expression.text]):
        raise DataError(f"The censoring limit {limit!r} must be a column of numbers.")
    return known_numbers(expression, frame)


def known_limits(response: Response, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each row's lower and upper limit: infinite if it has none, and NaN if missing or crossed."""
    lower = _limit_values(response.lower, -np.inf, frame)
    upper = _limit_values(response.upper, np.inf, frame)
    return np.where(lower < upper, lower, np.nan), np.where(lower < upper, upper, np.nan)


def _checked_limits(response: Response, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    for side, limit, none in (
        ("lower", response.lower, -np.inf),
        ("upper", response.upper, np.inf),
    ):
        # Neither guess is safe: a missing limit may mean that there is none, or that it is unknown.
        missing = np.isnan(_limit_values(limit, none, frame))
        if missing.any():
            raise DataError(
                f"The limit {side}={limit!r} is missing or undefined in "
                f"{name_rows(frame.index, missing)}. Where a row has no limit, write {none}, as "
                f"with fillna({'-' if none < 0 else ''}np.inf). If it is not known, drop the row."
            )
    lower, upper = known_limits(response, frame)
    if np.isnan(lower).any():
        raise DataError(
            f"lower={response.lower!r} is not less than upper={response.upper!r} in "
            f"{name_rows(frame.index, np.isnan(lower))}. For no limit on one side, set it to None."
        )
    return lower, upper


def _censored_by_row(response: Response, series: pd.Series, frame: pd.DataFrame) -> Coded:
    limits = _checked_limits(response, frame)
    if is_numeric(series):
        clipped = np.clip(series.to_numpy(float), *limits)
        series = pd.Series(clipped, series.index, name=series.name)
    return Coded(numbers(series).values, limits=limits)


def _band_names(response: Response, series: pd.Series, count: int) -> tuple[Hashable, ...]:
    if response.levels is not None:
        return response.levels
    if is_numeric(series):
        return tuple(range(count))
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered and len(dtype.categories) == count:
        return tuple(dtype.categories)
    raise DataError(
        f"It is not known which of the {count} bands each value of {series.name!r} stands for. "
        "List the value for each band, lowest first, with levels=[...]."
    )


def _bands(response: Response, series: pd.Series) -> Coded:
    assert response.edges is not None
    count = len(response.edges) - 1
    levels = _band_names(response, series, count)
    places = row_places(series, levels)
    if (places < 0).any():
        raise DataError(
            f"{series.name!r} must say which of the {count} bands a row is in, by one of "
            f"{listing(levels, 12)}, but is {listing(series[places < 0].unique().tolist(), 3)} in "
            f"{name_rows(series.index, places < 0)}. If the bands are coded otherwise, list "
            "their values, lowest first, with levels=[...]."
        )
    if len(np.unique(places)) < FEWEST_BANDS:
        raise DataError(
            f"{series.name!r} has rows in fewer than {FEWEST_BANDS} bands, too few to estimate "
            "sigma. Fit it as a binary response."
        )
    if response.levels is None and is_numeric(series) and places.min() > 0:
        warn(
            DataWarning(
                f"No row has {series.name} = 0, which is taken to be the lowest band. If the "
                "bands are numbered from 1, or that band is empty, say so with levels=[...]."
            )
        )
    return Coded(places.astype(float), levels)


def code_rows(response: Response, series: pd.Series, frame: pd.DataFrame, selects: bool) -> Coded:
    """As `code_response`, for a response of any kind. `frame` holds the same rows."""
    if response.kind == "interval":
        return _bands(response, series)
    if response.limit_variables:
        return _censored_by_row(response, series, frame)
    return code_response(response, series, selects)


def warn_of_idle_limits(name: str, response: Response, coded: Coded) -> None:
    values = coded.values
    lower, upper = coded.limits or (response.lower, response.upper)
    for side, limit, used, nearest in (
        ("lower", response.lower, lower, values.min()),
        ("upper", response.upper, upper, values.max()),
    ):
        if limit is not None and not np.any(values == used):
            hint = "" if isinstance(limit, str) else f": the nearest response is {float(nearest)!r}"
            warn(
                DataWarning(
                    f"{side}={limit!r} censors no row of equation {name!r}{hint}. Correct the "
                    f"limit, or set {side}=None."
                )
            )
