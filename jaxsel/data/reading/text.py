"""CSV and other delimited text."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

import pandas as pd

from jaxsel.data.reading.cells import header_line, tidy
from jaxsel.data.reading.decoding import decode
from jaxsel.exceptions import DataError

_SEPARATORS, _HEAD_LINES = ("\t", ";", ",", "|"), 60


def _rows(text: str, separator: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _separator(text: str) -> str:
    """The one that splits the most lines into the same number of columns."""

    def score(separator: str) -> int:
        counts = Counter(len(row) for row in islice(_rows(text, separator), _HEAD_LINES) if row[1:])
        return max(counts.values(), default=0)

    return max(_SEPARATORS, key=score) if any(map(score, _SEPARATORS)) else "\t"


def read_text(
    path: Path, encoding: str | None, separator: str | None, decimal: str | None
) -> pd.DataFrame:
    text = re.sub(r"\r\n?", "\n", decode(path.read_bytes(), path.name, encoding)).rstrip("\x1a")
    if stated := re.match(r'"?sep=(.)"?\n', text):  # Excel's own hint.
        separator, text = separator or stated[1], "\n" + text[stated.end() :]
    separator = separator or _separator(text)
    reader = _rows(text, separator)
    rows = list(reader)
    line = header_line(rows[:_HEAD_LINES], path.name)
    header, body = rows[line], []
    while header and not header[-1].strip():
        header = header[:-1]
    for number, row in enumerate(rows[line + 1 :], start=line + 2):
        extra = any(map(str.strip, row[len(header) :]))
        if extra or (len(row) < len(header) and any(map(str.strip, row))):
            raise DataError(
                f"Row {number} of {path.name!r} has {len(row)} fields, and the header "
                f"{len(header)}: {separator.join(row)[:60]!r}. Remove or mend that row, or name "
                "the separator=."
            )
        if len(row) >= len(header):
            body.append(row[: len(header)])
    return tidy(pd.DataFrame(body, columns=header, dtype="string"), path.name, decimal, separator)
