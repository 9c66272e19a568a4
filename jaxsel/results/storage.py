"""Results as netCDF files: plain arrays and JSON, and never a pickle.

The root's attributes are `jaxsel_format` and `header`, a JSON object with the result's
class, the model's class and arguments, and the result's fields. A field that is an array, a
table or a dict of arrays is a reference `{"$array": name}`, `{"$table": ...}` to variables of
the file. The model's own columns of the data are stored too: loading rebuilds the model from
them, which restores the encoding of its regressors.

A file of format 2 ends with a checksum of all its bytes, which netCDF readers ignore. Format 1
has none.
"""

import io
import json
from dataclasses import fields
from pathlib import Path
from typing import Any

from jaxsel.exceptions import DataError
from jaxsel.results.estimated import Estimated
from jaxsel.results.packing import Packer, unpack
from jaxsel.runtime.atomic import write_bytes
from jaxsel.runtime.checksums import checksum_of, has_checksum, is_intact

FORMAT = 2
_FORMAT_WITHOUT_CHECKSUM = 1


def write_result(result: Estimated, path: str | Path) -> None:
    """Write a result and its model, replacing `path` only once the file is whole."""
    import xarray

    path, packer = Path(path), Packer()
    if not path.parent.is_dir() or path.is_dir():
        raise DataError(f"Cannot save to {str(path)!r}: give a file name in a folder that exists.")
    own = {item.name: getattr(result, item.name) for item in fields(result) if item.name != "model"}
    model = result.model
    content = {"result": type(result).__name__, "fields": own, "model": model.registered_name()}
    content |= {"arguments": model.given, "data": model.stored_data()}
    header = json.dumps(packer.pack(content))
    variables = {
        name: ([f"{name}_axis_{axis}" for axis in range(values.ndim)], values)
        for name, values in packer.arrays.items()
    }
    stored = xarray.Dataset(variables, attrs={"jaxsel_format": FORMAT, "header": header})
    # HDF5 crashes the process if one of its own writes fails, so it writes to memory.
    image = io.BytesIO()
    stored.to_netcdf(image, engine="h5netcdf")
    try:
        write_bytes(path, image.getbuffer(), checksum_of(image.getbuffer()))
    except OSError as error:
        raise DataError(
            f"Cannot save to {str(path)!r}: {error.strerror or error}. "
            "Any earlier file of that name is unchanged. Free some space, or save elsewhere."
        ) from None


def unreadable(path: str | Path) -> DataError:
    return DataError(f"{str(path)!r} is not a result saved by jaxsel, or is damaged.")


def _altered(path: str | Path) -> DataError:
    return DataError(
        f"{str(path)!r} is damaged, or was changed after it was saved: it fails its checksum. "
        "Use another copy, or estimate the model again."
    )


def _checked_bytes(path: str | Path) -> bytes:
    """A file's bytes, if it is whole and of a known format. HDF5 can hang on damaged ones."""
    import h5py

    if not Path(path).is_file():
        raise DataError(f"There is no file {str(path)!r}.")
    try:
        image = Path(path).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error.strerror or error}.") from None
    if has_checksum(image) and not is_intact(image):
        raise _altered(path)
    try:
        with h5py.File(io.BytesIO(image)) as file:
            version = int(file.attrs["jaxsel_format"].item())
    except Exception:
        raise unreadable(path) from None
    if version > FORMAT:
        raise DataError(f"{str(path)!r} has format {version}. Upgrade jaxsel to read it.")
    if version != _FORMAT_WITHOUT_CHECKSUM and not has_checksum(image):
        raise _altered(path)
    return image


def read_result(path: str | Path) -> dict[str, Any]:
    """The content of a saved result: keys result, fields, model, arguments and data."""
    import xarray

    image = io.BytesIO(_checked_bytes(path))
    try:
        stored = xarray.load_dataset(image, engine="h5netcdf", decode_cf=False)
        return unpack(json.loads(stored.attrs["header"]), stored)
    except Exception:
        raise unreadable(path) from None
