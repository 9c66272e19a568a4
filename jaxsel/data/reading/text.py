"""CSV and other delimited text."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from statistics import multimode
from typing import NamedTuple

import pandas as pd

from jaxsel.data.reading.cells import TEXT, tidy
from jaxsel.data.reading.decoding import decode
from jaxsel.data.reading.header import HEAD_ROWS, doubt_header, find_header, number_columns
from jaxsel.data.reading.numerals import is_number, is_word
from jaxsel.exceptions import DataError, DataWarning, warn

#: From the rarest inside a cell to the commonest.
_SEPARATORS = ("\t", ";", "|", ",")


class _Records(NamedTuple):
    rows: list[list[str]]
    #: The line on which each row starts.
    lines: list[int]
    #: The places of the rows that run over several lines.
    spanning: list[int]
    #: The places of the rows in which a stray quote may have joined two cells.
    misquoted: list[int]
    #: The lines that hold a quote without a partner in its cell.
    unpaired: list[int]


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


class _Fit(NamedTuple):
    """How well a separator splits the first rows."""

    #: How many of the rows with the commonest number of cells hold a number.
    numbered: int
    #: How many rows have that number of cells.
    even: int
    #: Whether the first row that is as wide could be the header.
    named: bool


def _fit(rows: Iterator[list[str]]) -> _Fit:
    split = []
    with suppress(csv.Error):  # An unclosed quote is reported when the rows are read.
        for row in islice(rows, HEAD_ROWS):
            if len(row) > 1 and any(map(str.strip, row)):
                split.append(row)
    if not split:
        return _Fit(0, 0, False)
    width = min(multimode(map(len, split)))
    numbered = [any(map(is_number, row)) for row in split if len(row) == width]
    first = next(row for row in split if len(row) >= width)
    return _Fit(sum(numbered), len(numbered), not any(map(is_number, first)))


def _separator(lines: list[str]) -> str:
    """The one that splits the rows most evenly, and sets numbers apart."""
    fits = {}
    for separator in _SEPARATORS:
        quoted = _split(filter(str.strip, lines), separator)
        # A stray quote would hide the separators after it.
        bare = (line.replace('"', "").split(separator) for line in filter(str.strip, lines))
        fits[separator] = max(_fit(quoted), _fit(bare))
    best = max(fits, key=fits.__getitem__)
    # Decimal commas under a title with a comma split evenly too, so the rarer sign comes first.
    for separator, fit in fits.items():
        if fit.named and fit.numbered and fit.numbered >= fits[best].numbered / 2:
            return separator
    return best


def _quote_error(name: str, line: int, problem: str) -> DataError:
    return DataError(
        f'In the row that starts on line {line} of {name!r}, a quotation mark (") {problem}. '
        "Close it or remove it."
    )


def _row_of(cell: str, separator: str) -> re.Pattern[str]:
    """Rows whose cells are quoted by the book, or else match `cell`."""
    mark = re.escape(separator)
    field = f'(?> *"(?:[^"]++|"")*+" *?(?=[{mark}\n])|{cell})'
    return re.compile(f"{field}(?:{mark}{field})*+\n")


def _records(lines: list[str], separator: str, name: str) -> _Records:
    """Split lines into rows. Any that runs over several lines must be quoted by the book."""
    ends = re.escape(separator) + "\n"
    well_quoted = _row_of(f'[^"{ends}]*+', separator)
    # A mark does no harm in `5" disk` or `"Big" Joe`, where it encloses no separator.
    harmless = _row_of(f'(?: *"(?:[^"{ends}]|"")++"|(?! *"))[^{ends}]*+', separator)
    # A mark between a digit and a space stands for inches, and needs no partner.
    paired = _row_of(f'(?:[^"{ends}]|(?<=[0-9])" (?! *[{ends}])|"[^"{ends}]*+")*+', separator)
    records = _Records([], [], [], [], [])
    # Only an open quote can draw the added blank line into a row.
    reader = csv.reader(chain(lines, ["\n"]), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            end = reader.line_num
            if end > start:
                if end > len(lines):
                    raise _quote_error(name, start, "is never closed")
                if not well_quoted.fullmatch("".join(lines[start - 1 : end])):
                    raise _quote_error(name, start, f"stays open until line {end}")
                records.spanning.append(len(records.rows))
            elif row and '"' in (line := lines[start - 1]) and not well_quoted.fullmatch(line):
                if not harmless.fullmatch(line):
                    records.misquoted.append(len(records.rows))
                if not paired.fullmatch(line):
                    records.unpaired.append(start)
            records.rows.append(row)
            records.lines.append(start)
            start = end + 1
    except csv.Error:
        limit = f"{csv.field_size_limit():,} characters"
        if '"' in lines[start - 1]:
            raise _quote_error(name, start, f"is not closed within {limit}") from None
        raise DataError(f"Line {start} of {name!r} has a cell of more than {limit}.") from None
    return records


def _unquoted(row: list[str], strays: list[int], separator: str) -> list[list[str]]:
    """The rows that there would be if the quotes round some cells were stray marks."""
    rows: list[list[str]] = [[]]
    for place, cell in enumerate(row):
        if place in strays:
            first, *others = (line.split(separator) for line in cell.split("\n"))
            rows[-1].extend(first)
            rows.extend(others)
        else:
            rows[-1].append(cell)
    return rows


def _check_quotes(records: _Records, header: int, width: int, separator: str, name: str) -> None:
    """Two stray quotes, such as ditto marks, make a valid cell of all that is between them."""
    for place in records.misquoted:
        hides_a_row = separator.join(records.rows[place]).count(separator) >= width - 1
        if place >= header or hides_a_row:
            raise _quote_error(name, records.lines[place], "runs on into the next cell")
    filled = (row for row in records.rows[header + 1 :] if any(map(str.strip, row)))
    below = list(islice(filled, HEAD_ROWS))
    numeric = number_columns(below)

    def could_be_data(cells: list[str]) -> bool:
        if len(cells) < width:
            return False
        # A quoted separator, taken for a real one, pushes the numbers along.
        if len(cells) > width and 0 < len(numeric) <= sum(map(is_number, cells)):
            return True
        words = sum(is_word(cells[place].replace('"', "")) for place in numeric if place < width)
        return words <= len(numeric) / 2

    def are_rows(rows: list[list[str]], place: int) -> bool:
        if place > header:
            return sum(map(could_be_data, rows)) > 1
        if place == header:
            return not below or sum(len(cells) >= width for cells in rows) > 1
        return any(len(cells) == len(records.rows[header]) for cells in rows[1:])

    for place in records.spanning:
        row = records.rows[place]
        broken = [column for column, cell in enumerate(row) if "\n" in cell]
        suspects = [broken, *([column] for column in broken)]
        if any(are_rows(_unquoted(row, strays, separator), place) for strays in suspects):
            start = records.lines[place]
            end = records.lines[place + 1] - 1
            raise DataError(
                f'Quotation marks (") join lines {start} to {end} of {name!r} '
                "into one row, but those lines look like rows of their own. Remove the marks. If "
                "they do enclose one cell, take out its line breaks, or save the table as .xlsx."
            )


def _doubt_quotes(unpaired: list[int], lines: list[str], name: str) -> None:
    """A lone mark makes another name or category, and a cell that lost its first may be split."""
    if not unpaired:
        return
    line = lines[unpaired[0] - 1].strip()
    shown = line if len(line) <= 60 else line[: line.rindex('"') + 20][-60:]
    others = f", as do others down to line {unpaired[-1]}" if len(unpaired) > 1 else ""
    message = (
        f'Line {unpaired[0]} of {name!r} has a quotation mark (") without a partner{others}: '
        f"{shown!r}. It was read as ordinary text. If it is stray, or its partner is lost, correct "
        "the file: a name or a category may be misspelt, or a cell split in two."
    )
    warn(DataWarning(message))


def _body(records: _Records, header: int, width: int, separator: str, name: str) -> pd.DataFrame:
    """The rows under the header, by line."""
    full = len(records.rows[header])
    below = zip(records.lines[header + 1 :], records.rows[header + 1 :], strict=True)
    rows = {line: row for line, row in below if any(map(str.strip, row))}
    # A spreadsheet pads every row to the width of a note at the side. Without that padding, an
    # extra field may be half of a cell that holds the separator.
    if all(len(row) == full for row in rows.values()):
        return pd.DataFrame(list(rows.values()), list(rows), range(full), dtype=TEXT)
    regular = [row for row in rows.values() if len(row) == full]
    mostly_regular = len(regular) >= len(rows) / 2
    may_end_blank = any(not row[width - 1].strip() for row in regular)
    for line, row in rows.items():
        # Blank fields at the end can hide that two cells were joined, or that one was split.
        joined = len(row) < full and any(separator in cell for cell in row)
        split = len(row) > full and may_end_blank
        shifted = mostly_regular and (joined or split)
        if shifted or len(row) < width or any(map(str.strip, row[width:])):
            raise DataError(
                f"Row {line} of {name!r} has {len(row)} fields, and the header "
                f"{full if shifted else width}: {separator.join(row)[:60]!r}. Remove or correct "
                "that row, or give separator=."
            )
    return pd.DataFrame(
        [row[:width] for row in rows.values()], list(rows), range(width), dtype=TEXT
    )


def read_text(
    raw: bytes, name: str, encoding: str | None, separator: str | None, decimal: str | None
) -> pd.DataFrame:
    text = re.sub(r"\r\n?", "\n", decode(raw, name, encoding)).rstrip("\x1a")
    if stated := re.match(r'"?sep=([^"\n])"?\1*\n', text):  # Excel's own hint.
        separator = separator or stated[1]
        text = "\n" + text[stated.end() :]
    lines = [line + "\n" for line in text.split("\n")]
    separator = separator or _separator(lines)
    records = _records(lines, separator, name)
    place = find_header(records.rows, records.lines, name)
    header = records.rows[place]
    width = max(column for column, cell in enumerate(header, start=1) if cell.strip())
    _check_quotes(records, place, width, separator, name)
    body = _body(records, place, width, separator, name)
    _doubt_quotes(records.unpaired, lines, name)
    doubt_header(header, records.rows[place + 1 :], records.lines[place], name)
    return tidy(header[: body.shape[1]], body, name, decimal, separator=separator)
