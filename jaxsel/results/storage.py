"""Results as netCDF files: plain arrays and JSON, and never a pickle.

Format 1. The root's attributes are `jaxsel_format` and `header`, a JSON object with the result's
class, the model's class and arguments, and the result's fields. A field that is an array, a
table or a dict of arrays is a reference `{"$array": name}`, `{"$table": ...}` to variables of
the file. The model's own columns of the data are stored too: loading rebuilds the model from
them, which restores the encoding of its regressors.
"""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

from jaxsel.atomic import atomic_path
from jaxsel.exceptions import DataError
from jaxsel.results.packing import Packer, unpack

FORMAT = 1


def write_result(result: Any, path: str | Path) -> None:
    """Write a result and its model, replacing `path` only once the file is whole."""
    import xarray

    path, packer = Path(path), Packer()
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
        content = unpack(json.loads(stored.attrs["header"]), stored) if version <= FORMAT else {}
    except Exception:
        raise DataError(f"{str(path)!r} is not a result saved by jaxsel, or is damaged.") from None
    if version > FORMAT:
        raise DataError(f"{str(path)!r} has format {version}. Upgrade jaxsel to read it.")
    return content
