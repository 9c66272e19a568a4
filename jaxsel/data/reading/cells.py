"""A grid of text cells, as people lay tables out, made into a table of numbers and words."""

import re
from collections import Counter

import pandas as pd

from jaxsel.exceptions import DataError, listing

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null")
_TRUTH = {"true": 1.0, "false": 0.0}


def _number_pattern(decimal: str) -> str:
    point, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d{{0,2}}(?:[ \u00a0\u202f']\d{{3}})+)"
    return rf"[-+]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?|[-+]?[iI]nf"


def header_line(rows: list[list[str]], name: str) -> int:
    """The header is the first row that names nearly every column; a title above it is shorter."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        raise DataError(f"{name!r} is empty.")
    # A spreadsheet's own index column has no name, hence the one to spare.
    needed = max(filled) if max(filled) <= 2 else max(filled) - 1
    line = next(place for place, count in enumerate(filled) if count >= needed)
    words = [cell.strip() for cell in rows[line] if cell.strip()]
    if all(re.fullmatch(r"[-+\d.,eE ]+", word) and re.search(r"\d", word) for word in words):
        raise DataError(
            f"{name!r} has numbers on line {line + 1}, where its column names should be."
        )
    return line


def _decimal_mark(columns: dict[str, pd.Series], name: str, separator: str) -> str:
    """The mark that some column can only be read with. "1.234" alone proves nothing."""
    proofs, doubtful = {}, None
    for column, cells in columns.items():
        marked = cells[cells.str.contains(r"[.,]", na=False)]
        fits = {mark: marked.str.fullmatch(_number_pattern(mark)).all() for mark in ".,"}
        if len(marked) and sum(fits.values()) == 1:
            proofs["." if fits["."] else ","] = column
        elif (
            len(marked)
            and all(fits.values())
            and (separator == ";" or marked.str.contains(",").any())
        ):
            doubtful = column, marked.iloc[0]
    if len(proofs) == 2:
        raise DataError(
            f"In {name!r}, column {proofs['.']!r} has decimal points and {proofs[',']!r} decimal "
            "commas. Use one mark throughout, or name it with decimal=."
        )
    if doubtful and not proofs:
        raise DataError(
            f"In column {doubtful[0]!r} of {name!r}, {doubtful[1]!r} could have a decimal mark or "
            "a thousands separator. Say which mark is decimal, with decimal='.' or decimal=','."
        )
    return next(iter(proofs), ".")


def _typed(cells: pd.Series, decimal: str) -> pd.Series:
    """Numbers if every cell is one, and else text; formulas refuse text of mostly numbers."""
    present = cells.dropna()
    if present.str.fullmatch(_number_pattern(decimal)).all():
        plain = cells.str.replace(rf"[^-+\w{re.escape(decimal)}]", "", regex=True)
        values = plain.str.replace(decimal, ".").astype(float)
        whole = len(present) == len(cells) and present.str.fullmatch(r"[-+]?\d{1,15}").all()
        return values.astype("int64") if whole else values
    if present.str.lower().isin(_TRUTH).all():
        truth = cells.str.lower().map(_TRUTH)
        return truth.astype(bool) if len(present) == len(cells) else truth
    return cells


def tidy(frame: pd.DataFrame, name: str, decimal: str | None, separator: str = "") -> pd.DataFrame:
    """Trim names and text, drop blank rows and unnamed blank columns, and read numbers in text."""
    names = [" ".join(str(column).split()) for column in frame.columns]
    columns, text = {}, {}
    for label in [label for label, count in Counter(names).items() if label and count > 1][:1]:
        raise DataError(f"{name!r} has several columns named {listing([label])}. Rename them.")
    blank = pd.Series(True, frame.index)
    for place, label in enumerate(names):
        cells = frame.iloc[:, place]
        if cells.dtype == object or pd.api.types.is_string_dtype(cells.dtype):
            cells = cells.astype("string").str.strip().str.replace("\u2212", "-")
            blank &= cells.fillna("") == ""
            cells = text[label or f"column {place + 1}"] = cells.mask(cells.isin(MISSING)).astype(
                object
            )
        else:
            blank &= cells.isna()
        if label or cells.notna().any():
            columns[label or f"column {place + 1}"] = cells
    text = {
        label: cells[~blank].astype("string") for label, cells in text.items() if label in columns
    }
    decimal = decimal or _decimal_mark(text, name, separator)
    typed = {label: _typed(cells, decimal) for label, cells in text.items()}
    table = pd.DataFrame(
        {label: typed.get(label, cells[~blank]) for label, cells in columns.items()}
    )
    return table.reset_index(drop=True)
