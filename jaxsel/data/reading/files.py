"""Choosing the reader for a file."""

import os
from pathlib import Path

import pandas as pd

from jaxsel.data.reading import formats, spss_sas
from jaxsel.data.reading.excel import read_excel
from jaxsel.data.reading.text import read_text
from jaxsel.data.stata import read_stata
from jaxsel.exceptions import DataError, OptionError

_WORKBOOKS = (formats.EXCEL, formats.OLD_EXCEL)
_TYPED_READERS = {
    formats.STATA: read_stata,
    formats.PARQUET: pd.read_parquet,
    formats.FEATHER: pd.read_feather,
}


def _options_of(kind: formats.Format) -> tuple[str, ...]:
    if kind in _WORKBOOKS:
        return "sheet", "decimal"
    if kind in _TYPED_READERS or kind == formats.SPSS_PORTABLE:
        return ()
    return ("encoding",) if kind in spss_sas.READERS else ("encoding", "separator", "decimal")


def _check_options(given: dict[str, str | None], kind: formats.Format, name: str) -> None:
    for option, value in given.items():
        if value is None:
            continue
        if option not in _options_of(kind):
            raise OptionError(f"{option}= has no effect on {name!r}. Leave it out.")
        if not isinstance(value, str):
            raise OptionError(f"{option}= takes text in quotes, not {value!r}.")
    if given["decimal"] not in (None, ".", ","):
        raise OptionError("decimal= must be '.' or ','.")
    separator = given["separator"]
    if separator and (len(separator) > 1 or separator in '"\r\n'):
        raise OptionError(
            "separator= must be one character, and not a quotation mark or a line break."
        )


def read_data(
    path: str | Path,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata, SPSS, SAS, Parquet or Feather file.

    Encodings, separators, decimal commas, titles above the header, blank rows and stray spaces are
    detected. Where a file is ambiguous, the error names the option that settles it. A last row of
    totals is left out, with a warning. Text may be compressed (.gz, .bz2, .xz or .zip).

    Args:
        path: the file.
        encoding: the encoding of a text, SPSS or SAS file, such as "cp1250".
        separator: the character between the columns of a text file.
        decimal: the decimal mark, "." or ",".
        sheet: the sheet to read, in a workbook with data on several.

    Returns:
        A pandas table.
    """
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"read_data takes the path of a file, not a {type(path).__name__}.")
    path = Path(path)
    if not os.path.isfile(path):
        raise DataError(f"There is no file {str(path)!r}.")
    separator = "\t" if separator == r"\t" else separator
    kind = formats.format_of(path)
    given = {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet}
    _check_options(given, kind, path.name)
    if kind in _WORKBOOKS:
        return read_excel(path, kind, sheet, decimal)
    if kind in spss_sas.READERS:
        with formats.reading(path, kind.name):
            return spss_sas.read_spss_or_sas(path, kind, encoding)
    if kind in _TYPED_READERS:
        with formats.reading(path, kind.name):
            return _TYPED_READERS[kind](path)
    return read_text(formats.text_bytes(path, kind), path.name, encoding, separator, decimal)
