"""Stata files, with their value labels."""

import io
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsel.data.reading.labels import with_labels
from jaxsel.exceptions import DataWarning, listing, warn

_OPENING = b"<stata_dta><header><release>"
_RELEASE = slice(len(_OPENING), len(_OPENING) + 3)
#: Formats 120 and 121 are 118 and 119 with one more type of variable, the alias.
_WITHOUT_ALIASES = {b"120": b"118", b"121": b"119"}
_ALIAS, _EMPTY_TEXT = 65525, 0


def _for_pandas(path: Path) -> tuple[Path | bytes, list[int]]:
    """The file in a format that pandas reads, and the places of its aliases."""
    with path.open("rb") as file:
        head = file.read(64)
    if not head.startswith(_OPENING) or head[_RELEASE] not in _WITHOUT_ALIASES:
        return path, []
    content = bytearray(path.read_bytes())
    content[_RELEASE] = _WITHOUT_ALIASES[head[_RELEASE]]
    tag = b"</map><variable_types>"
    start = content.index(tag) + len(tag)
    count = (content.index(b"</variable_types>", start) - start) // 2
    types = np.frombuffer(content, ">u2" if b"<byteorder>MSF" in head else "<u2", count, start)
    aliases = np.flatnonzero(types == _ALIAS)
    types[aliases] = _EMPTY_TEXT  # Like an alias, it takes no room in a row.
    return bytes(content), aliases.tolist()


def read_stata(path: Path) -> pd.DataFrame:
    source, aliases = _for_pandas(path)
    opened = io.BytesIO(source) if isinstance(source, bytes) else source
    with pd.read_stata(opened, convert_categoricals=False, iterator=True) as reader:
        frame = reader.read()
        tables = reader.value_labels()
        names = dict(zip(frame.columns, reader._lbllist, strict=True))
    for name in frame:
        if frame[name].dtype.kind == "i":
            frame[name] = frame[name].astype(np.int64)  # Or the user's own squares would overflow.
    if aliases:
        message = (
            f"Left out {listing(frame.columns[aliases])}: an alias has its values in another of "
            f"Stata's frames, and not in {path.name!r}. To keep it, run frunalias before saving."
        )
        warn(DataWarning(message))
        frame = frame.drop(columns=frame.columns[aliases])
    return with_labels(frame, {name: tables.get(names[name], {}) for name in frame})
