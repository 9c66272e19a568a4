"""Numbers written as text, with either decimal mark."""

import re

import pandas as pd

from jaxsel.exceptions import DataError

_EXCEL_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!")
MISSING = ("", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", *_EXCEL_ERRORS)
_OTHER_MARK = {".": ",", ",": "."}
_SPACERS = " \u00a0\u202f\u2009'\u2019"
_SIGN = "[-+\u2212]?"
# Answers such as "1,2" to a question that allows several.
_CODES = "[1-9][0-9]?,[1-9][0-9]?"
# East Asian keyboards type digits and signs in a wide form.
_NARROW = {ord(sign) + 0xFEE0: sign for sign in "0123456789+,-."}
_WIDE = "".join(map(chr, _NARROW))


def _pattern(decimal: str) -> str:
    groups = f"(?:[{_OTHER_MARK[decimal]}][0-9]{{3}})+|(?:[{_SPACERS}][0-9]{{3}})+"
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{groups}))"
    digits = f"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return f"{_SIGN}(?:{digits}(?:[eE]{_SIGN}[0-9]+)?|[iI]nf)"


_ANY_NUMBER = re.compile(f"{_pattern('.')}|{_pattern(',')}")


def is_number(cell: str) -> bool:
    """With one decimal mark or the other."""
    return _ANY_NUMBER.fullmatch(cell.strip().translate(_NARROW)) is not None


def is_word(cell: str) -> bool:
    """Neither a number nor a missing value."""
    return cell.strip() not in MISSING and not is_number(cell)


def with_plain_digits(cells: pd.Series) -> pd.Series:
    """Numbers typed in wide characters, in the usual ones."""
    wide = cells[cells.str.contains(f"[{_WIDE}]", na=False)]
    if wide.empty:
        return cells
    return cells.mask(cells.isin(list(filter(is_number, wide))), cells.str.translate(_NARROW))


def parse(cells: pd.Series, decimal: str) -> pd.Series:
    """The number in each cell, and NaN where there is none."""
    plain = cells[cells.str.fullmatch(_pattern(decimal), na=False)]
    plain = plain.str.replace(f"[{_OTHER_MARK[decimal]}{_SPACERS}]", "", regex=True)
    plain = plain.str.replace(",", ".").str.replace("\u2212", "-")
    return plain.astype("float64[pyarrow]").astype(float).reindex(cells.index)


def _marked(cells: pd.Series) -> pd.Series:
    return cells[cells.str.contains("[0-9][.,]|[.,][0-9]", na=False)]


def _possible_marks(cells: pd.Series) -> list[str]:
    """The decimal marks that a column can be read with; none if it has no marks, or is words."""
    marked = _marked(cells)
    if marked.empty:
        return []
    fitting = [mark for mark in ".," if marked.str.fullmatch(_pattern(mark)).all()]
    return [mark for mark in fitting if cells.dropna().str.fullmatch(_pattern(mark)).mean() >= 0.5]


def _may_be_codes(cells: pd.Series, separator: str) -> bool:
    marked = _marked(cells)
    if not marked.str.fullmatch(_CODES).all():
        return False
    # Semicolons go with decimal commas, so there just codes in rising order raise a doubt.
    pairs = (cell.split(",") for cell in marked.unique())
    return separator != ";" or all(int(first) < int(second) for first, second in pairs)


def _settles(proof: pd.Series, mark: str, separator: str, as_thousands: bool) -> bool:
    """Whether one column is good enough evidence for how to read 1.250 or 1,250 in another."""
    if _marked(proof).str.contains(_OTHER_MARK[mark], regex=False).any():
        return True  # It groups its own digits.
    against_custom = separator == (";" if mark == "." else ",")
    return not (as_thousands and against_custom) and not _may_be_codes(proof, separator)


def _points_may_group(cells: pd.Series, separator: str) -> bool:
    """Semicolons go with decimal commas, and 950 beside 1.250 suggests thousands."""
    if separator in (",", ";"):
        return separator == ";"
    return bool(cells.str.fullmatch(f"{_SIGN}[1-9][0-9][0-9]").any())


def decimal_mark(columns: dict[str, pd.Series], name: str, separator: str) -> str:
    """The mark that some column can only be read with. "1.234" alone proves nothing."""
    possible = {label: _possible_marks(cells) for label, cells in columns.items()}
    points = [label for label in columns if possible[label] == ["."]]
    commas = [label for label in columns if possible[label] == [","]]
    if points and commas:
        raise DataError(
            f"In {name!r}, column {points[0]!r} has decimal points and {commas[0]!r} decimal "
            "commas. Use one mark throughout, or name it with decimal=."
        )
    mark = "," if commas else "."
    proofs = points or commas
    for label in [label for label in columns if len(possible[label]) == 2]:
        marked = _marked(columns[label])
        as_thousands = marked.str.contains(_OTHER_MARK[mark], regex=False).any()
        if proofs:
            settled = any(_settles(columns[by], mark, separator, as_thousands) for by in proofs)
        else:
            settled = not as_thousands and not _points_may_group(columns[label], separator)
        if not settled:
            raise DataError(
                f"In column {label!r} of {name!r}, {marked.iloc[0]!r} could have a decimal mark or "
                "a thousands separator. Say which mark is decimal, with decimal='.' or decimal=','."
            )
    return mark
