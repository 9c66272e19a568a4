"""Values as JSON and plain arrays, and back."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsel import exceptions
from jaxsel.results.base import Doubt


class Packer:
    """Turns values into JSON, setting their arrays aside."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def array(self, values: np.ndarray) -> dict[str, Any]:
        if values.size == 0:  # netCDF reads a length of zero as "unlimited".
            return {"$empty": list(values.shape), "dtype": values.dtype.name}
        name = f"array_{len(self.arrays)}"
        self.arrays[name] = values.astype(np.int8) if values.dtype == bool else values
        return {"$array": name, "dtype": values.dtype.name}

    def column(self, values: pd.Series | pd.Index) -> dict[str, Any]:
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
            return self.array(values.to_numpy())
        categorical = isinstance(values.dtype, pd.CategoricalDtype)
        codes, levels = (
            (values.array.codes, values.dtype.categories) if categorical else values.factorize()
        )
        levels = [x if isinstance(x, str | int | float) else str(x) for x in levels.tolist()]
        ordered = bool(values.dtype.ordered) if categorical else None
        return {"$codes": self.array(np.asarray(codes)), "levels": levels, "ordered": ordered}

    def pack(self, value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            columns = [[name, self.column(value[name])] for name in value.columns]
            index = self.column(value.index.to_flat_index())
            return {"$table": columns, "index": index, "index_name": value.index.name}
        if isinstance(value, np.ndarray):
            return self.array(value)
        if isinstance(value, Doubt):
            return {"$doubt": [value.flag, value.category.__name__, value.message]}
        if hasattr(value, "to_dict"):
            return self.pack(value.to_dict())
        if isinstance(value, Mapping):
            return {"$dict": [[key, self.pack(item)] for key, item in value.items()]}
        if isinstance(value, list | tuple):
            return [self.pack(item) for item in value]
        value = value.item() if isinstance(value, np.generic) else value
        return (
            {"$float": str(value)}
            if isinstance(value, float) and not math.isfinite(value)
            else value
        )


def as_plain(value: Any) -> Any:
    """A value as it is stored, so that it compares equal before and after saving."""
    return Packer().pack(value)


def unpack(value: Any, arrays: Any) -> Any:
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
            return pd.DataFrame({key: unpack(column, arrays) for key, column in columns}, rows)
        case {"$doubt": [flag, category, message]}:
            return Doubt(flag, getattr(exceptions, category), message)
        case {"$dict": items}:
            return {key: unpack(item, arrays) for key, item in items}
        case {"$float": text}:
            return float(text)
        case list():
            return tuple(unpack(item, arrays) for item in value)
    return value
