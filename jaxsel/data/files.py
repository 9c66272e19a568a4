"""Reading data files."""

from pathlib import Path

import pandas as pd

from jaxsel.exceptions import DataError


def read_data(path: str | Path) -> pd.DataFrame:
    """Read a CSV, Stata or Parquet file."""
    path = Path(path)
    if not path.is_file():
        raise DataError(f"There is no file {str(path)!r}.")
    readers = {".dta": pd.read_stata, ".parquet": pd.read_parquet}
    try:
        return readers.get(path.suffix.lower(), pd.read_csv)(path)
    except Exception as error:
        raise DataError(f"Cannot read {str(path)!r}: {error}") from None
