"""Excel workbooks."""

from pathlib import Path

import pandas as pd

from jaxsel.data.reading.cells import header_line, tidy
from jaxsel.exceptions import DataError, listing, suggestion

_HEAD_LINES = 60


def read_excel(path: Path, sheet: str | None, decimal: str | None) -> pd.DataFrame:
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
