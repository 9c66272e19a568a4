"""Values as JSON and plain arrays, and back."""

import datetime
import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from jaxsel import exceptions
from jaxsel.data.frames import SAVED_UNCHECKED
from jaxsel.data.levels import VALUE_LABELS, Labelled, ValueLabels
from jaxsel.results.cautions import Caution


def _zone(zone: datetime.tzinfo | None) -> str | None:
    """A time zone by a name that pandas reads back; UTC, which keeps the instants, if none."""
    if zone is None:
        return None
    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError):
        return "UTC"
    return str(zone)


class Packer:
    """Turns values into JSON, setting their arrays aside."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def array(self, values: np.ndarray) -> dict[str, object]:
        if values.size == 0:  # netCDF reads a length of zero as "unlimited".
            return {"$empty": list(values.shape), "dtype": values.dtype.name}
        name = f"array_{len(self.arrays)}"
        self.arrays[name] = values.astype(np.int8) if values.dtype == bool else values
        return {"$array": name, "dtype": values.dtype.name}

    def column(self, values: pd.Series | pd.Index) -> dict[str, object]:
        """A column or an index, with its type."""
        dtype = values.dtype
        if isinstance(values, pd.MultiIndex):
            levels = [values.get_level_values(level) for level in range(values.nlevels)]
            return {"$levels": [self.column(level) for level in levels]}
        if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
            return self.array(values.to_numpy())
        if isinstance(dtype, pd.CategoricalDtype):
            return {
                "$factor": self.array(values.array.codes),
                "levels": self.column(dtype.categories),
                "ordered": bool(dtype.ordered),
            }
        if isinstance(dtype, pd.PeriodDtype):
            return {"$periods": self.array(values.array.asi8), "dtype": dtype.name}
        if isinstance(values.array, pd.arrays.DatetimeArray | pd.arrays.TimedeltaArray):
            ticks, unit = self.array(values.array.asi8), f"{dtype.kind}8[{values.array.unit}]"
            return {"$ticks": ticks, "dtype": unit, "zone": _zone(getattr(dtype, "tz", None))}
        codes, distinct = values.factorize()
        items = [self.level(item) for item in distinct.tolist()]
        return {"$items": items, "codes": self.array(codes), "dtype": str(dtype)}

    def level(self, value: object) -> object:
        """A level or a row's name. One of a type that cannot be stored is kept as it prints."""
        if isinstance(value, Labelled):
            return {"$labelled": [str(value), value.code]}
        if isinstance(value, tuple):
            return [self.level(item) for item in value]
        packed = self.pack(value)
        return packed if isinstance(packed, dict | str | int | float | None) else str(value)

    def table(self, frame: pd.DataFrame) -> dict[str, object]:
        return {
            "$frame": [[self.level(name), self.column(frame[name])] for name in frame.columns],
            "index": self.column(frame.index),
            "index_names": [self.level(name) for name in frame.index.names],
            "value_labels": frame.attrs.get(VALUE_LABELS, {}),
            "unchecked": bool(frame.attrs.get(SAVED_UNCHECKED)),
        }

    def pack(self, value: object) -> object:
        if isinstance(value, pd.DataFrame):
            return self.table(value)
        if isinstance(value, pd.Interval):
            return {"$interval": [self.pack(value.left), self.pack(value.right), value.closed]}
        if isinstance(value, datetime.datetime | datetime.timedelta | pd.Period):
            return {"$only": self.column(pd.Index([value]))}
        if isinstance(value, datetime.date):
            return {"$date": value.isoformat()}
        if isinstance(value, Decimal):
            return {"$decimal": str(value)}
        if isinstance(value, np.ndarray):
            return self.array(value)
        if isinstance(value, Caution):
            return {"$doubt": [value.flag, value.category.__name__, value.message]}
        if hasattr(value, "to_dict"):
            return self.pack(value.to_dict())
        if isinstance(value, Mapping):
            return {"$dict": [[self.pack(key), self.pack(item)] for key, item in value.items()]}
        if isinstance(value, list | tuple):
            return [self.pack(item) for item in value]
        value = value.item() if isinstance(value, np.generic) else value
        return (
            {"$float": str(value)}
            if isinstance(value, float) and not math.isfinite(value)
            else value
        )


def as_plain(value: object) -> object:
    """A value as it is stored, so that it compares equal before and after saving."""
    return Packer().pack(value)


def _items(items: tuple, codes: np.ndarray, dtype: str) -> pd.Index:
    distinct = pd.Index([*items, np.nan], dtype=object, tupleize_cols=False)
    try:
        return distinct[codes].astype(dtype)
    except (TypeError, ValueError, NotImplementedError):  # Not every type is known by its name.
        return distinct[codes]


def _column(value: object, arrays: Mapping[str, np.ndarray]) -> pd.Index:
    match value:
        case {"$levels": levels}:
            return pd.MultiIndex.from_arrays([_column(level, arrays) for level in levels])
        case {"$factor": codes, "levels": levels, "ordered": ordered}:
            dtype = pd.CategoricalDtype(_column(levels, arrays), ordered)
            return pd.Index(pd.Categorical.from_codes(unpack(codes, arrays), dtype=dtype))
        case {"$periods": ordinals, "dtype": dtype}:
            periods = pd.api.types.pandas_dtype(dtype)
            return pd.Index(pd.arrays.PeriodArray(unpack(ordinals, arrays), dtype=periods))
        case {"$ticks": ticks, "dtype": dtype, "zone": zone}:
            times = pd.Index(unpack(ticks, arrays).view(dtype))
            return times if zone is None else times.tz_localize("UTC").tz_convert(zone)
        case {"$items": items, "codes": codes, "dtype": dtype}:
            return _items(unpack(items, arrays), unpack(codes, arrays), dtype)
    return pd.Index(unpack(value, arrays))


def _table(named: list, stored: Mapping, arrays: Mapping[str, np.ndarray]) -> pd.DataFrame:
    columns = {unpack(name, arrays): _column(own, arrays) for name, own in named}
    rows = _column(stored["index"], arrays).set_names(list(unpack(stored["index_names"], arrays)))
    frame = pd.DataFrame(columns, rows)
    if stored["value_labels"]:
        frame.attrs[VALUE_LABELS] = ValueLabels(stored["value_labels"])
    if stored["unchecked"]:
        frame.attrs[SAVED_UNCHECKED] = True
    return frame


def _format_1_table(columns: Mapping[str, np.ndarray], rows: pd.Index) -> pd.DataFrame:
    """The data as their model read them, so that they go with the stored estimates."""
    frame = pd.DataFrame(columns, rows)
    frame = frame.astype({name: float for name in frame if frame[name].dtype.kind == "f"})
    frame.attrs[SAVED_UNCHECKED] = True
    return frame


def unpack(value: object, arrays: Mapping[str, np.ndarray]) -> Any:
    match value:
        case {"$array": name, "dtype": dtype}:
            return np.asarray(arrays[name]).astype(dtype)
        case {"$empty": shape, "dtype": dtype}:
            return np.zeros(shape, dtype)
        case {"$codes": codes, "levels": levels, "ordered": ordered}:
            column = pd.Categorical.from_codes(unpack(codes, arrays), levels, bool(ordered))
            return np.asarray(column, object) if ordered is None else column
        case {"$table": columns, "index": index, "index_name": name}:
            rows = pd.Index(unpack(index, arrays), name=name)
            return _format_1_table({key: unpack(own, arrays) for key, own in columns}, rows)
        case {"$frame": columns, **rest}:
            return _table(columns, rest, arrays)
        case {"$labelled": [label, code]}:
            return Labelled(label, code)
        case {"$interval": [left, right, closed]}:
            return pd.Interval(unpack(left, arrays), unpack(right, arrays), closed)
        case {"$only": column}:
            return _column(column, arrays)[0]
        case {"$date": text}:
            return datetime.date.fromisoformat(text)
        case {"$decimal": text}:
            return Decimal(text)
        case {"$doubt": [flag, category, message]}:
            return Caution(flag, getattr(exceptions, category), message)
        case {"$dict": items}:
            return {unpack(key, arrays): unpack(item, arrays) for key, item in items}
        case {"$float": text}:
            return float(text)
        case list():
            return tuple(unpack(item, arrays) for item in value)
    return value
