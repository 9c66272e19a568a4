"""Plain-text summaries, laid out as Stata users expect."""

import math
import textwrap
from collections.abc import Iterable, Mapping

import pandas as pd

from jaxsel.results.coefficients import coefficients_of

_NUMBER_WIDTH = 11


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def number(value: float, digits: int = 5) -> str:
    """A number to so many significant digits, and a dot for one that does not exist."""
    if math.isnan(value):
        return "."
    return f"{value:.{digits}g}" if abs(value) >= 1e-4 or value == 0 else f"{value:.{digits - 2}e}"


def p_value(value: float) -> str:
    return "p < 0.0001" if value < 1e-4 else f"p = {value:.4f}"


def _cell(value: float, style: str) -> str:
    text = "." if math.isnan(value) else format(value, style) if style else number(value)
    return " " + text.rjust(_NUMBER_WIDTH - (3 if style else 0))


def _paragraphs(texts: Iterable[str], width: int, opening: str = "") -> list[str]:
    return [textwrap.fill(opening + text, width, subsequent_indent="  ") for text in texts]


def render(
    title: str,
    facts: Mapping[str, str],
    table: pd.DataFrame,
    columns: Mapping[str, tuple[str, str]],
    kinds: Mapping[str, str],
    notes: Iterable[str],
    warnings: Iterable[str],
) -> Summary:
    """A summary. `columns` maps a column of `table` to its heading and format."""
    groups: dict[str, list[tuple[str, str]]] = {}
    coefficients = coefficients_of(kinds, ("coefficient", "ratio"))
    for label in table.index:
        own = coefficients.get(label)
        equation, text = (own.equation, f"  {own.column}") if own else ("", label)
        groups.setdefault(equation, []).append((text, label))
    margin = max(
        12, *(len(text) for rows in groups.values() for text, _ in rows), *map(len, groups)
    )
    head = " " * margin + " |"
    head += "".join(
        " " + name.rjust(len(_cell(0.0, style)) - 1) for name, style in columns.values()
    )
    width = len(head)
    rule = "-" * (margin + 1) + "+" + "-" * (width - margin - 2)

    key_width = max(map(len, facts), default=0)
    lines = [title, *(f"  {key.ljust(key_width)}  {value}" for key, value in facts.items())]
    lines += ["-" * width, head]
    for equation, rows in groups.items():
        lines.append(rule)
        if equation:
            lines.append(equation.ljust(margin) + " |")
        for text, label in rows:
            cells = (_cell(table.at[label, name], style) for name, (_, style) in columns.items())
            lines.append(text.ljust(margin) + " |" + "".join(cells))
    lines += ["-" * width, *_paragraphs(notes, width), *_paragraphs(warnings, width, "Warning: ")]
    return Summary("\n".join(lines))
