"""Results as netCDF files: plain arrays and JSON, and never a pickle.

Format 1. The root's attributes are `jaxsel_format` and `header`, a JSON object with the result's
class, the model's class and arguments, and the result's fields. A field that is an array, a
table or a dict of arrays is a reference `{"$array": name}`, `{"$table": ...}` to variables of
the file. The model's own columns of the data are stored too: loading rebuilds the model from
them, which restores the encoding of its regressors.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsel import exceptions
from jaxsel.atomic import atomic_path
from jaxsel.exceptions import DataError
from jaxsel.results.base import Doubt

FORMAT = 1


class _Packer:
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
    return _Packer().pack(value)


def _unpack(value: Any, arrays: Any) -> Any:
    match value:
        case {"$array": name, "dtype": dtype}:
            return np.asarray(arrays[name]).astype(dtype)
        case {"$empty": shape, "dtype": dtype}:
            return np.zeros(shape, dtype)
        case {"$codes": codes, "levels": levels, "ordered": ordered}:
            column = pd.Categorical.from_codes(_unpack(codes, arrays), levels, bool(ordered))
            return np.asarray(column, object) if ordered is None else column
        case {"$table": columns, "index": index, "index_name": name}:
            rows = pd.Index(_unpack(index, arrays), name=name)
            return pd.DataFrame({key: _unpack(column, arrays) for key, column in columns}, rows)
        case {"$doubt": [flag, category, message]}:
            return Doubt(flag, getattr(exceptions, category), message)
        case {"$dict": items}:
            return {key: _unpack(item, arrays) for key, item in items}
        case {"$float": text}:
            return float(text)
        case list():
            return tuple(_unpack(item, arrays) for item in value)
    return value


def write_result(result: Any, path: str | Path) -> None:
    """Write a result and its model, replacing `path` only once the file is whole."""
    import xarray

    path, packer = Path(path), _Packer()
    if not path.parent.is_dir() or path.is_dir():
        raise DataError(f"Cannot save to {str(path)!r}: give a file name in a folder that exists.")
    own = {item.name: getattr(result, item.name) for item in fields(result) if item.name != "model"}
    model = result.model
    content = {"result": type(result).__name__, "fields": own, "model": model.registered_name()}
    content |= {"arguments": model.arguments, "data": model.stored_data()}
    header = json.dumps(packer.pack(content))
    variables = {
        name: ([f"{name}_axis_{axis}" for axis in range(values.ndim)], values)
        for name, values in packer.arrays.items()
    }
    stored = xarray.Dataset(variables, attrs={"jaxsel_format": FORMAT, "header": header})
    try:
        with atomic_path(path) as temporary:
            stored.to_netcdf(temporary, engine="h5netcdf")
    except OSError as error:
        raise DataError(f"Cannot save to {str(path)!r}: {error}") from None


def read_result(path: str | Path) -> dict[str, Any]:
    """The content of a saved result: keys result, fields, model, arguments and data."""
    import xarray

    if not Path(path).is_file():
        raise DataError(f"There is no file {str(path)!r}.")
    try:
        stored = xarray.load_dataset(path, engine="h5netcdf", decode_cf=False)
        version = int(stored.attrs["jaxsel_format"])
        content = _unpack(json.loads(stored.attrs["header"]), stored) if version <= FORMAT else {}
    except Exception:
        raise DataError(f"{str(path)!r} is not a result saved by jaxsel, or is damaged.") from None
    if version > FORMAT:
        raise DataError(f"{str(path)!r} has format {version}. Upgrade jaxsel to read it.")
    return content
