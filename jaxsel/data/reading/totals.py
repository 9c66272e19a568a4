"""Rows of totals at the foot of a table, which are not observations."""

import pandas as pd

from jaxsel.exceptions import DataWarning, warn

_LABEL = (
    r"(?:grand |sub-?|overall )?"
    r"(?:totals?|totale|totaal|totalt|sum|summe|suma|summa|somme|soma|gesamt|gesamtsumme|insgesamt"
    r"|gesamtergebnis|razem|celkem|итого|合計|合计|总计"
    r"|mean|average|mittelwert|moyenne)(?:[ :(].*)?"
)
_FOOT_ROWS = 8
_LARGEST = 1e100  # Beyond it, sums and squares may overflow.
# A total is often made before its terms are rounded.
_ROUNDING = 1e-3
_LABELLED_ROUNDING = 1e-2
_MEAN_ROUNDING = 0.05  # In standard deviations.


def _labels(text: pd.DataFrame) -> pd.Series:
    """Words such as "Total" by row, unless the rows above the foot use them as a category."""
    found = pd.Series("", text.index[-_FOOT_ROWS:], dtype=object)
    for _, cells in text.items():
        foot = cells.iloc[-_FOOT_ROWS:]
        for line, word in foot[foot.str.lower().str.fullmatch(_LABEL, na=False)].items():
            if (cells == word).sum() == 1:
                found[line] = word
    return found[found != ""]


def _agrees(row: pd.Series, expected: pd.Series, tolerance: float) -> pd.Series:
    return (row - expected).abs() <= tolerance * expected.abs()


def _bears_out_label(row: pd.Series, above: pd.DataFrame) -> bool:
    """Some column that varies has its sum in the row, or most have their mean."""
    terms = (above.fillna(0) != 0).sum()
    if (_agrees(row, above.sum(), _LABELLED_ROUNDING) & (terms >= 2)).any():
        return True
    varied = row.notna() & (above.max() > above.min())
    central = (row - above.mean()).abs() <= _MEAN_ROUNDING * above.std()
    return bool(central[varied].mean() > 0.5)


def _adds_up(row: pd.Series, above: pd.DataFrame, has_gap: bool) -> bool:
    """Without a label, the sums must be more than small numbers give by chance."""
    terms = (above.fillna(0) != 0).sum()
    largest = above.abs().max()
    sums = _agrees(row, above.sum(), _ROUNDING) & (row.abs() > largest)
    if sums.sum() < (row.notna() & (terms > 1)).sum() / 2:
        return False
    if (sums & (terms >= 10) & (row.abs() > 4 * largest)).any():
        return True
    return bool((sums & (terms >= (3 if has_gap else 6))).sum() >= 2)


def rows_of_totals(text: pd.DataFrame, numbers: pd.DataFrame, name: str) -> list[int]:
    """The lines to leave out, with a warning: totals and any footnotes under them.

    Both tables are indexed by line. `numbers` has NaN wherever a cell is not a number.
    """
    labels = _labels(text)
    numbered = numbers.notna().any(axis=1)
    ordinary = numbers.index[numbered & ~numbers.index.isin(labels.index)]
    if len(ordinary) < 2:
        return []
    numbers = numbers.where(numbers.abs() < _LARGEST)
    last = ordinary[-1]
    above = numbers.loc[ordinary]
    labels = labels[labels.index > last]
    for line, word in labels.items():
        if _bears_out_label(numbers.loc[line], above):
            return _left_out(numbers.index, labels.index[0], f"is a summary ({word!r})", name)
    filled = text.notna() | numbers.notna()
    has_gap = bool((filled.loc[ordinary[:-1]].all() & ~filled.loc[last]).any())
    if _adds_up(above.loc[last], above.iloc[:-1], has_gap):
        return _left_out(numbers.index, last, "holds the sums of the rows above it", name)
    for line, word in labels.items():
        row = numbers.loc[line]
        in_place_of_number = (above.notna().all() & (text.loc[line] == word).fillna(False)).any()
        if in_place_of_number or (row > above.max())[row.notna()].mean() > 0.5:
            message = (
                f"Line {line} of {name!r} is labelled {word!r}, but does not add up the rows above "
                "it, and was kept as data. If it is not an observation, remove it."
            )
            warn(DataWarning(message))
    return []


def _left_out(lines: pd.Index, first: int, reason: str, name: str) -> list[int]:
    dropped = lines[lines >= first].tolist()
    rest = f", with the rest down to line {dropped[-1]}" if len(dropped) > 1 else ""
    message = (
        f"Line {first} of {name!r} {reason}, and was left out{rest}. "
        "If it is an observation, move it higher in the file."
    )
    warn(DataWarning(message))
    return dropped
