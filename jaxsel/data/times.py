"""Dates and periods: how they print, how text is read as one, and their differences.

A difference of dates is a number of days, and one of periods a number of periods.
"""

import datetime
import re
from collections.abc import Hashable
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxsel.data.columns import DAY, is_numeric
from jaxsel.exceptions import DataError, listing

TimeType: TypeAlias = np.dtype | pd.DatetimeTZDtype | pd.PeriodDtype

#: With the year first, which cannot be misread as 01/02/2020 can.
WRITTEN_TIME = re.compile(r"\d{4}(-\d\d(-\d\d([ T][\d:.]+(Z|[+-][\d:]+)?)?)?|[Qq][1-4]|m\d\d?)?")
_WRITTEN_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?")
_PLAIN_DATES = np.dtype("M8[us]")
_UNITS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}


def is_time(value: object) -> bool:
    """Whether it is a column whose type is that of dates or of periods."""
    if not isinstance(value, pd.Series):
        return False
    return value.dtype.kind == "M" or isinstance(value.dtype, pd.PeriodDtype)


def _is_date(value: object) -> bool:
    if isinstance(value, str):
        return bool(_WRITTEN_DATE.fullmatch(value))
    return isinstance(value, datetime.date)


def time_type(value: object) -> TimeType | None:
    """A column's type as times, if it holds any. Text such as 2020-03-01 counts."""
    if not isinstance(value, pd.Series) or is_numeric(value):
        return None
    if is_time(value):
        return value.dtype
    if isinstance(value.dtype, pd.CategoricalDtype):
        return None
    distinct = value.dropna().unique()
    return _PLAIN_DATES if len(distinct) and all(map(_is_date, distinct)) else None


def printed(level: Hashable) -> str:
    """A level as text, and a date without the time of midnight."""
    if isinstance(level, datetime.datetime) and level is not pd.NaT:
        midnight = level.time() == datetime.time()
        return level.date().isoformat() if midnight else str(level)
    return str(level)


def as_factor(series: pd.Series) -> pd.Series:
    """Dates as a factor of their printed forms, in the order of time. Others stay as they are."""
    if series.dtype.kind != "M":
        return series
    codes, dates = pd.factorize(series, sort=True)
    levels = pd.Categorical.from_codes(codes, [printed(date) for date in dates])
    return pd.Series(levels, series.index, name=series.name)


def _one_time(value: object, dtype: TimeType) -> pd.Timestamp | pd.Period:
    if isinstance(value, str) and WRITTEN_TIME.fullmatch(value):
        value = re.sub(r"m(\d+)", lambda month: f"-{int(month[1]):02}", value)  # Stata's 2020m3.
    elif not isinstance(value, datetime.date | np.datetime64 | pd.Period):
        raise ValueError
    if isinstance(dtype, pd.PeriodDtype):
        if isinstance(value, pd.Period) and value.freq != dtype.freq:
            raise ValueError
        return pd.Period(value, dtype.freq)
    date, zone = pd.Timestamp(value), getattr(dtype, "tz", None)
    if date.tz is None:
        return date.tz_localize(zone)
    if zone is None:
        raise DataError(f"{date} has a time zone, and the dates it is used with have none.")
    return date.tz_convert(zone)


def _read_time(value: object, dtype: TimeType, source: str) -> pd.Timestamp | pd.Period:
    try:
        return _one_time(value, dtype)
    except DataError:
        raise
    except (ValueError, TypeError):
        kind = f"a {unit(dtype)}" if isinstance(dtype, pd.PeriodDtype) else "a date"
        raise DataError(
            f"{listing([value])}{source} is given where {kind} is needed. Write it in quotes with "
            "the year first, as in '2020-03-01', '2020-03' or '2020Q1'."
        ) from None


def as_times(series: pd.Series, dtype: TimeType) -> pd.Series:
    """A column as dates in a given time zone, or as periods of a given length."""
    plain = all(isinstance(own, np.dtype) and own.kind == "M" for own in (series.dtype, dtype))
    if plain or series.dtype == dtype:
        return series
    codes, distinct = pd.factorize(series)
    times = [_read_time(value, dtype, f" in {series.name!r}") for value in distinct.tolist()]
    own = pd.array(times) if times else pd.array([], dtype)
    return pd.Series(own.take(codes, allow_fill=True), series.index, name=series.name)


def paired(left: object, right: object) -> tuple[pd.Series, pd.Series]:
    """Two operands as columns of the same kind of time. One of them may be a constant."""
    sides = sorted((left, right), key=is_time, reverse=True)
    dated = [(side, dtype) for side in sides if (dtype := time_type(side)) is not None]
    if not dated:
        text = left if isinstance(left, str) else right
        raise DataError(
            f"{text!r} is a date, and needs a column of dates beside it. Convert the column with "
            "pandas.to_datetime, or write its dates as 2020-03-01."
        )
    column, dtype = dated[0]
    assert isinstance(column, pd.Series)

    def read(side: object) -> pd.Series:
        if pd.api.types.is_list_like(side):
            return as_times(pd.Series(side, column.index), dtype)
        return pd.Series(_read_time(np.asarray(side).item(), dtype, ""), column.index)

    return read(left), read(right)


def _ordinals(periods: pd.Series) -> np.ndarray:
    return np.where(periods.isna(), np.nan, periods.array.asi8 / periods.dtype.freq.n)


def difference(left: object, right: object) -> np.ndarray:
    """In days, or in periods; NaN where either is missing."""
    end, start = paired(left, right)
    if isinstance(end.dtype, pd.PeriodDtype):
        return _ordinals(end) - _ordinals(start)
    return ((end - start) / DAY).to_numpy(float)


def unit(dtype: TimeType) -> str:
    """What a difference counts."""
    if not isinstance(dtype, pd.PeriodDtype):
        return "day"
    return _UNITS.get(re.split(r"[][-]", dtype.name)[1], "period")


def mean_time(series: pd.Series, weights: np.ndarray) -> pd.Timestamp | pd.Period:
    """The weighted mean of a column without missing values, to the nearest second or period."""
    own = paired(series, series)[0]
    first = own.min()
    elapsed = np.average(difference(own, pd.Series(first, own.index)), weights=weights)
    if isinstance(first, pd.Period):
        return first + round(elapsed)
    return first + pd.Timedelta(days=elapsed).round("s")
