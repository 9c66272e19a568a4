"""Finding the row of column names, under any titles."""

from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise, takewhile

from jaxsel.data.reading.numerals import is_number, is_word
from jaxsel.exceptions import DataError, DataWarning, listing, warn

#: How many rows are looked at to learn a table's layout.
HEAD_ROWS = 60

Row = Sequence[str]


def _filled(row: Row) -> set[int]:
    return {place for place, cell in enumerate(row) if cell.strip()}


def number_columns(rows: Sequence[Row]) -> set[int]:
    """The places of the columns that hold more numbers than words."""
    balance: Counter[int] = Counter()
    for row in rows:
        for place, cell in enumerate(row):
            balance[place] += is_number(cell) - is_word(cell)
    return {place for place, count in balance.items() if count > 0}


def _cells_at(row: Row, places: set[int]) -> list[str]:
    return [row[place].strip() for place in sorted(places & _filled(row))]


def _first_full_row(rows: list[Row]) -> int:
    """The first to fill the columns that most rows fill. Notes at the side do not count."""
    filled = [_filled(row) for row in rows]
    # Lone cells are titles and footnotes, unless they are the table's only column.
    lone_numbers = sum(len(_filled(row)) == 1 and any(map(is_number, row)) for row in rows)
    wide = [places for places in filled if len(places) > 1]
    counted = wide if len(wide) > lone_numbers else filled
    counts = Counter(place for places in counted for place in places)
    usual = {place for place, count in counts.items() if count > len(counted) / 2}
    # A spreadsheet's own index column has no name, hence the one to spare.
    spare = 1 if len(usual) > 2 else 0
    full = (line for line, places in enumerate(filled) if len(usual - places) <= spare)
    return next(full, 0)


def _is_title(row: Row, below: Row, numeric: set[int]) -> bool:
    """Whether the next row is a wider one that names the columns of numbers."""
    if len(_filled(below)) <= len(_filled(row)) or _filled(below) - _filled(row) == {0}:
        return False
    if not all(map(is_word, _cells_at(below, _filled(below)))):
        return False
    return bool(_cells_at(below, numeric)) or len(_filled(row)) == 1


def _looks_like_data(row: Row, numeric: set[int]) -> bool:
    """It has numbers over the columns of numbers, and they are not years or 1, 2, 3."""
    cells = _cells_at(row, numeric)
    if not any(map(is_number, cells)) or any(map(is_word, cells)):
        return False
    if not all(cell.isdecimal() and len(cell) <= 4 for cell in cells):
        return True
    values = [int(cell) for cell in cells]
    years = all(1800 <= value <= 2100 for value in values)
    counting = len(values) > 1 and all(b == a + 1 for a, b in pairwise(values))
    return not (years or counting)


def _header_among(rows: list[Row]) -> int:
    line = _first_full_row(rows)
    while line + 1 < len(rows):
        if not _is_title(rows[line], rows[line + 1], number_columns(rows[line + 2 :])):
            break
        line += 1
    numeric = number_columns(rows[line + 1 :])
    if not any(map(is_word, _cells_at(rows[line], numeric))):
        # The header may leave several columns without a name.
        above = [
            place for place in range(line) if any(map(is_word, _cells_at(rows[place], numeric)))
        ]
        years = any(map(is_number, rows[line])) and not _looks_like_data(rows[line], numeric)
        if above and not years and _filled(rows[above[-1]]) != {0}:
            return above[-1]
    return line


def find_header(rows: Sequence[Row], lines: Sequence[int], name: str) -> int:
    """The place of the header among the rows. `lines` numbers them for messages."""
    places = list(islice((place for place, row in enumerate(rows) if _filled(row)), HEAD_ROWS))
    if not places:
        raise DataError(f"{name!r} is empty.")
    place = places[_header_among([rows[place] for place in places])]
    names = _cells_at(rows[place], _filled(rows[place]))
    if any(map(is_number, names)) and not any(map(is_word, names)):
        raise DataError(
            f"{name!r} has numbers on line {lines[place]}, where its column names should be. "
            "Add a row of names above the data."
        )
    return place


def _likelier_header(header: Row, below: Sequence[Row]) -> Row | None:
    """A fuller row of words, above all numbers, that names a column of them."""
    wordy = list(takewhile(lambda row: not any(map(is_number, row)), below))
    numeric = number_columns(below[len(wordy) :])
    fuller = (row for row in wordy if len(_filled(row)) > len(_filled(header)))
    return next((row for row in fuller if any(map(is_word, _cells_at(row, numeric)))), None)


def _has_second_header(below: Sequence[Row]) -> bool:
    """The next row has words, and no number, over two or more columns that hold no other word."""
    rows = [row for row in below if _filled(row)]
    if not rows or any(map(is_number, rows[0])):
        return False
    wordy = {place for row in rows[1:] for place, cell in enumerate(row) if is_word(cell)}
    return sum(map(is_word, _cells_at(rows[0], number_columns(rows[1:]) - wordy))) > 1


def doubt_header(header: Row, below: Sequence[Row], line: int, name: str) -> None:
    """Warn if the names look like a title or like data, or if more names follow them."""
    if other := _likelier_header(header, below[:HEAD_ROWS]):
        message = (
            f"Line {line} of {name!r} was taken for the column names, but may be a title. If the "
            f"names are {listing(other, 4)}, remove the lines above them."
        )
        warn(DataWarning(message))
    elif _looks_like_data(header, number_columns(below[:HEAD_ROWS])):
        message = (
            f"Line {line} of {name!r} was taken for the column names, but looks like data: "
            f"{listing(header, 4)}. If it is, add a row of names above it."
        )
        warn(DataWarning(message))
    elif _has_second_header(below[:HEAD_ROWS]):
        message = (
            f"Line {line} of {name!r} was taken for the column names, but the next row has words "
            "above columns of numbers too, and was kept as data. If one of the two is a title or "
            "a row of units, remove it."
        )
        warn(DataWarning(message))
