"""Choosing the reader for a file."""

from pathlib import Path

import pandas as pd

from jaxsel.data.reading.excel import read_excel
from jaxsel.data.reading.text import read_text
from jaxsel.data.stata import read_stata
from jaxsel.exceptions import DataError, JaxselError, OptionError

_TEXT_OPTIONS = ("encoding", "separator", "decimal")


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
            return read_excel(path, sheet, decimal)
        return read_text(path, encoding, separator, decimal)
    except JaxselError:
        raise
    except Exception as error:
        raise DataError(f"Cannot read {str(path)!r}: {error}") from None
