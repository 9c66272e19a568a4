"""A grid of cells, as people lay tables out, made into a table of numbers and words."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from jaxsel.data.reading.numerals import MISSING, decimal_mark, parse, with_plain_digits
from jaxsel.data.reading.totals import rows_of_totals
from jaxsel.exceptions import DataError, DataWarning, listing, warn

#: Arrow's string functions are many times faster than Python's.
TEXT = "string[pyarrow]"
_TRUTH = {"true": 1.0, "false": 0.0}
_AMOUNT = (
    "-?[$€£¥] ?-?[0-9][0-9.,]*|-?[0-9][0-9.,]*[ \u00a0]?[%$€£]"
    r"|\([$€£¥]?[0-9][0-9.,]*\)|[0-9][0-9.,]*-"  # Negative, as accountants write it.
)
_EXACT_IN_FLOAT = 2.0**53


def _names(header: Sequence[str], name: str) -> list[str]:
    names = [" ".join(cell.split()) or f"column {place + 1}" for place, cell in enumerate(header)]
    repeated = [label for label, count in Counter(names).items() if count > 1]
    if repeated:
        raise DataError(f"{name!r} has several columns named {listing(repeated)}. Rename them.")
    return names


def _stored_numbers(stored: pd.Series) -> pd.Series:
    return stored.where(stored.map(lambda cell: isinstance(cell, int | float))).astype(float)


def _doubt_text(cells: pd.Series, numbers: pd.Series, label: str, name: str) -> None:
    """Formulas refuse plain numbers among words, but would take "2,5" or "12%" for a category."""
    present = cells.dropna()
    amounts = numbers[present.index].notna() | present.str.fullmatch(_AMOUNT)
    words = present[numbers[present.index].isna()]
    if words.empty or amounts.sum() <= len(present) / 2:
        return
    if pd.to_numeric(present.astype(object), errors="coerce").count() <= len(present) / 2:
        message = (
            f"Column {label!r} of {name!r} was kept as text, because of {words.iloc[0]!r} on line "
            f"{words.index[0]}. A formula would take it for a factor. If it holds amounts, write "
            "them as bare numbers, and leave missing ones empty."
        )
        warn(DataWarning(message))


def _with_one_spelling(words: pd.Series) -> pd.Series:
    """An accent can be part of its letter or a character of its own. Both make one category."""
    composed = {word: unicodedata.normalize("NFC", word) for word in words.dropna().unique()}
    if len(set(composed.values())) == len(composed):
        return words
    return words.map(composed).astype(words.dtype)


def _from_text(text: pd.Series, numbers: pd.Series) -> pd.Series:
    """Numbers if every cell is one, and else text; formulas refuse text of mostly numbers."""
    present = text.dropna()
    complete = len(present) == len(text)
    if numbers.count() == len(present):
        if complete and present.str.fullmatch("[-+]?[0-9]{1,18}").all():
            return text.str.lstrip("+").astype("int64[pyarrow]").astype("int64")
        long = present[numbers.dropna().abs() >= _EXACT_IN_FLOAT]
        long = long[long.str.fullmatch("[0-9]+")]
        # Long identifiers stay text where rounding would make two of them one.
        if long.nunique() == numbers[long.index].nunique():
            return numbers
    elif present.str.lower().isin(_TRUTH).all():
        truth = text.str.lower().map(_TRUTH).astype(float)
        return truth.astype(bool) if complete else truth
    return text.astype("string")


def _from_workbook(text: pd.Series, stored: pd.Series, numbers: pd.Series) -> pd.Series:
    """A column in which some cells are stored as numbers, dates or truth values."""
    if text.isna().all():
        inferred = stored.infer_objects()
        if inferred.dtype != object:
            return inferred
    written = text.fillna(stored.map(str, na_action="ignore").astype(TEXT))
    if numbers.count() == written.count():
        whole = (numbers.abs() < _EXACT_IN_FLOAT).all() and (numbers == numbers.round()).all()
        return numbers.astype("int64") if whole else numbers
    if written.dropna().str.lower().isin(_TRUTH).all():
        return _from_text(written, numbers * float("nan"))
    return written.astype("string")


def tidy(
    header: Sequence[str],
    text: pd.DataFrame,
    name: str,
    decimal: str | None,
    *,
    separator: str = "",
    stored: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Trim names and text, drop blank rows, totals and unnamed blank columns, and read numbers.

    Args:
        text: the cells under the header that hold text, indexed by their line in the file.
        stored: a workbook's other cells. They are exact, and are never read as text.
    """
    names = _names(header, name)
    trimmed = [with_plain_digits(cells.astype(TEXT).str.strip()) for _, cells in text.items()]
    text = pd.DataFrame(dict(zip(names, trimmed, strict=True)))
    filled = (text.fillna("") != "").astype(bool).any(axis=1)
    held = {}
    if stored is not None:
        filled |= stored.notna().any(axis=1)
        stored = stored.set_axis(names, axis=1)[filled]
        held = {label: cells for label, cells in stored.items() if cells.notna().any()}
    columns = {label: cells.mask(cells.isin(MISSING)) for label, cells in text[filled].items()}

    decimal = decimal or decimal_mark(columns, name, separator)
    numbers = {label: parse(cells, decimal) for label, cells in columns.items()}
    for label, cells in held.items():
        numbers[label] = numbers[label].fillna(_stored_numbers(cells))
    totals = rows_of_totals(pd.DataFrame(columns), pd.DataFrame(numbers), name)

    table = {}
    for label, given in zip(names, header, strict=True):
        cells, values = columns[label].drop(totals), numbers[label].drop(totals)
        if label in held:
            cells = _from_workbook(cells, held[label].drop(totals), values)
        else:
            cells = _from_text(cells, values)
        if isinstance(cells.dtype, pd.StringDtype):
            _doubt_text(cells, values, label, name)
            cells = _with_one_spelling(cells)
        if given.strip() or cells.notna().any():
            table[label] = cells
    return pd.DataFrame(table).reset_index(drop=True)
