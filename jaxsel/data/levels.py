"""The levels of a factor, named by value, or by the code or label that Stata gave them."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd

from jaxsel.data.columns import is_numeric, settle
from jaxsel.data.times import TimeType, as_times, is_time, printed, time_type
from jaxsel.exceptions import DataError, listing

#: The key in `DataFrame.attrs` of the labels of columns that stay numbers: column, label, code.
VALUE_LABELS = "value_labels"


class Labelled(str):
    """A level that remembers its code, through whatever pandas does with its column."""

    code: float

    def __new__(cls, label: str, code: float) -> Self:
        level = super().__new__(cls, label)
        level.code = code
        return level

    def __reduce__(self) -> tuple[type, tuple[str, float]]:
        return Labelled, (str(self), self.code)


class ValueLabels(dict[str, dict[str, float]]):
    """Shared among tables: pandas would otherwise copy every label at each operation."""

    def __deepcopy__(self, memo: object) -> Self:
        return self


def label_codes(series: pd.Series) -> Mapping[str, float]:
    """The code of each label; empty if the column is not a labelled variable."""
    if is_numeric(series):
        return series.attrs.get(VALUE_LABELS, {}).get(series.name, {})
    if isinstance(series.dtype, pd.CategoricalDtype):
        return {x: x.code for x in series.cat.categories if isinstance(x, Labelled)}
    return {}


def places_among(
    levels: Iterable[Hashable], wanted: Iterable[Hashable], codes: Mapping[str, float]
) -> np.ndarray:
    """The place of each wanted value among the levels, or -1. A code stands for its label."""
    places = {level: place for place, level in enumerate(levels)}
    # Intervals and dates are also known by how they print.
    texts = {
        text: place
        for x, place in places.items()
        if not isinstance(x, Real)
        for text in (str(x), printed(x))
    }
    others: dict[Hashable, int] = {}
    for label, code in codes.items():
        if label in places:
            others[code] = places[label]
        elif code in places:
            others[label] = places[code]

    def place(value: Hashable) -> int:
        if value in places:
            return places[value]
        if value in others or isinstance(value, Real):
            return others.get(value, -1)
        return texts.get(str(value), texts.get(printed(value), -1))

    return np.array([place(value) for value in wanted], int)


def row_places(
    series: pd.Series, levels: Iterable[Hashable], codes: Mapping[str, float] | None = None
) -> np.ndarray:
    """The place of each row among the levels; -1 if it is missing, or is none of them."""
    rows, distinct = pd.factorize(series)
    places = places_among(levels, distinct.tolist(), {**label_codes(series), **(codes or {})})
    return np.append(places, -1)[rows]


def level_numbers(series: pd.Series) -> np.ndarray | None:
    """Each row's code, or its level if that is a number; None for a factor of mere words."""
    rows, distinct = pd.factorize(series)
    numbers = [x.code if isinstance(x, Labelled) else x for x in distinct.tolist()]
    if not all(isinstance(number, Real) for number in numbers):
        return None
    return np.array([*numbers, np.nan], float)[rows]


def retyped(values: Iterable[Hashable], levels: Iterable[Hashable]) -> list[Hashable]:
    """The values that are text for a number among the levels, or numbers for such a text."""

    def keys(items: list[Hashable], flipped: bool) -> list[tuple[float, bool]]:
        numbers = pd.to_numeric(pd.Series(items, dtype=object), errors="coerce").tolist()
        return [
            (x, isinstance(item, str) != flipped) for x, item in zip(numbers, items, strict=True)
        ]

    values, others = list(values), set(keys(list(levels), True))
    return [value for value, key in zip(values, keys(values, False), strict=True) if key in others]


def describe_levels(levels: Iterable[Hashable]) -> str:
    shown = [
        f"{x.code:g} = {str(x)!r}" if isinstance(x, Labelled) else listing([x]) for x in levels
    ]
    return ", ".join(shown[:12]) + (f" and {len(shown) - 12:,} more" if shown[12:] else "")


def as_levels(
    series: pd.Series,
    dtype: pd.CategoricalDtype,
    codes: Mapping[str, float] | None = None,
    absent: Iterable[Hashable] = (),
) -> pd.Series:
    """A column as a factor with given levels. `absent` ones become missing; others are errors."""
    places = row_places(series, dtype.categories, codes)
    unseen = (places < 0) & series.notna().to_numpy()
    if unseen.any():
        unseen &= row_places(series, absent, codes) < 0
    if unseen.any():
        raise DataError(
            f"The level {listing(series[unseen].unique().tolist(), 5)} of {series.name!r} was not "
            f"seen when the model was fitted. Its levels are {describe_levels(dtype.categories)}."
        )
    return pd.Series(pd.Categorical.from_codes(places, dtype=dtype), series.index, name=series.name)


@dataclass(frozen=True, eq=False)
class ColumnType:
    """What a column was in the training data, which is how new values of it are read.

    Attributes:
        factor: its levels and whether they have an order; None if it held numbers.
        codes: the code of each of its labels.
        time: its type, if it held dates or periods.
        written_dates: whether it held dates as text, of which new rows may have others.
    """

    factor: pd.CategoricalDtype | None
    codes: Mapping[str, float]
    time: TimeType | None = None
    written_dates: bool = False

    @classmethod
    def of(cls, series: pd.Series) -> Self:
        if is_numeric(series):
            return cls(None, label_codes(series))
        if (time := time_type(series)) is not None:
            return cls(None, {}, time, written_dates=not is_time(series))
        return cls(pd.Categorical(series).dtype, label_codes(series))

    def read(self, series: pd.Series) -> pd.Series:
        series = settle(series)
        if self.time is not None:
            dates = as_times(series, self.time)
            return series.astype(object) if self.written_dates and not is_time(series) else dates
        if self.factor is not None:
            return as_levels(series, self.factor, self.codes)
        if not is_numeric(series):
            series = pd.Series(self._numbers(series), series.index, name=series.name)
        if self.codes:
            series = series.copy(deep=False)
            series.attrs = {VALUE_LABELS: ValueLabels({series.name: dict(self.codes)})}
        return series

    def _numbers(self, series: pd.Series) -> np.ndarray:
        rows, distinct = pd.factorize(series)
        codes = {**label_codes(series), **self.codes}
        numbers = [codes.get(value, value) for value in distinct.tolist()]
        words = [number for number in numbers if not isinstance(number, Real)]
        if words:
            raise DataError(
                f"{series.name!r} held numbers when the model was fitted, but here it holds "
                f"{listing(words, 3)}. Convert it to numbers."
            )
        return np.array([*numbers, np.nan], float)[rows]
