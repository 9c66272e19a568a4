"""Excel workbooks."""

from pathlib import Path

import pandas as pd

from jaxsel.data.reading.cells import tidy
from jaxsel.data.reading.formats import EXCEL, Format, reading
from jaxsel.data.reading.header import doubt_header, find_header
from jaxsel.exceptions import DataError, listing, suggestion


def _grid(path: Path, kind: Format, sheet: str | None) -> pd.DataFrame:
    engine = "openpyxl" if kind == EXCEL else "calamine"
    with reading(path, kind.name), path.open("rb") as file:
        sheets = pd.read_excel(
            file, sheet_name=None, header=None, dtype=object, na_filter=False, engine=engine
        )
    if sheet is not None:
        if sheet not in sheets:
            raise DataError(f"{path.name!r} has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
        return sheets[sheet]
    filled = [name for name, grid in sheets.items() if not grid.empty]
    if not filled:
        raise DataError(f"{path.name!r} is empty.")
    if len(filled) > 1:
        raise DataError(
            f"{path.name!r} has data on the sheets {listing(filled)}. Name one with sheet=."
        )
    return sheets[filled[0]]


def read_excel(path: Path, kind: Format, sheet: str | None, decimal: str | None) -> pd.DataFrame:
    grid = _grid(path, kind, sheet)
    # Excel's errors, such as #DIV/0!, arrive as NaN.
    rows = [["NaN" if pd.isna(cell) else str(cell) for cell in row] for row in grid.to_numpy()]
    lines = range(1, len(rows) + 1)
    place = find_header(rows, lines, path.name)
    doubt_header(rows[place], rows[place + 1 :], lines[place], path.name)
    body = grid.set_axis(lines).iloc[place + 1 :]
    written = pd.DataFrame(rows[place + 1 :], body.index, body.columns, dtype=object)
    is_text = (body.map(lambda cell: isinstance(cell, str)) | body.isna()).astype(bool)
    return tidy(rows[place], written.where(is_text), path.name, decimal, stored=body.mask(is_text))
