"""Reading data files as people really save them."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

import pandas as pd

from jaxsel.data.cells import header_line, tidy
from jaxsel.data.decoding import decode
from jaxsel.data.stata import read_stata
from jaxsel.exceptions import DataError, JaxselError, OptionError, listing, suggestion

_SEPARATORS, _HEAD_LINES = ("\t", ";", ",", "|"), 60
_TEXT_OPTIONS = ("encoding", "separator", "decimal")


def _rows(text: str, separator: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _separator(text: str) -> str:
    """The one that splits the most lines into the same number of columns."""

    def score(separator: str) -> int:
        counts = Counter(len(row) for row in islice(_rows(text, separator), _HEAD_LINES) if row[1:])
        return max(counts.values(), default=0)

    return max(_SEPARATORS, key=score) if any(map(score, _SEPARATORS)) else "\t"


def _read_text(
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


def _read_excel(path: Path, sheet: str | None, decimal: str | None) -> pd.DataFrame:
    sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, keep_default_na=False)
    filled = [name for name, grid in sheets.items() if not grid.empty]
    if sheet is not None and sheet not in sheets:
        raise DataError(f"{path.name!r} has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
    if sheet is None and len(filled) != 1:
        raise DataError(
            f"{path.name!r} has data on the sheets {listing(filled)}. Name one with sheet=."
        )
    grid = sheets[sheet or filled[0]]
    line = header_line(grid[:_HEAD_LINES].map(str).to_numpy().tolist(), path.name)
    body = grid[line + 1 :].set_axis(grid.iloc[line].tolist(), axis=1)
    # Cells that Excel holds as numbers are exact; just its text needs reading.
    body = body.mask(
        body.map(lambda cell: isinstance(cell, str) and not cell.strip())
    ).infer_objects()
    return tidy(body, path.name, decimal)


def read_data(
    path: str | Path,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel (.xlsx), Stata (.dta) or Parquet file.

    Encodings, separators, decimal commas, titles above the header, blank rows and stray spaces are
    detected. Where a file is ambiguous, the error names the option that settles it.

    Args:
        path: the file.
        encoding, separator: of a text file.
        decimal: "." or ",".
        sheet: of a workbook with data on several.
    """
    path = Path(path)
    if not path.is_file():
        raise DataError(f"There is no file {str(path)!r}.")
    separator = "\t" if separator == r"\t" else separator
    if decimal not in (None, ".", ",") or len(separator or ",") != 1:
        raise OptionError("decimal is '.' or ',', and separator is one character.")
    kind, given = (
        path.suffix.lower(),
        {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet},
    )
    accepted = {
        ".xlsx": ("sheet", "decimal"),
        ".xlsm": ("sheet", "decimal"),
        ".dta": (),
        ".parquet": (),
    }
    for name in given.keys() - set(accepted.get(kind, _TEXT_OPTIONS)):
        if given[name] is not None:
            raise OptionError(f"{name}= has no effect on {path.name!r}. Leave it out.")
    if kind in (".xls", ".ods", ".sav", ".rds", ".sas7bdat", ".gz", ".zip"):
        raise DataError(
            f"Cannot read {kind} files. Save {path.name!r} as CSV, .xlsx, .dta or Parquet."
        )
    try:
        if kind == ".parquet":
            return pd.read_parquet(path)
        if kind == ".dta":
            return read_stata(path)
        if kind in accepted:
            return _read_excel(path, sheet, decimal)
        return _read_text(path, encoding, separator, decimal)
    except JaxselError:
        raise
    except Exception as error:
        raise DataError(f"Cannot read {str(path)!r}: {error}") from None
