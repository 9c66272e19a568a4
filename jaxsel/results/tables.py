"""Several results side by side, as text, Markdown, LaTeX or HTML. Names always stay text."""

import html
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from jaxsel.exceptions import OptionError
from jaxsel.results.estimated import Estimated
from jaxsel.results.text import number

_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"))
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    **{sign: "\\" + sign for sign in "&%$#_{}"},
}


Several = Estimated | Sequence[Estimated] | Mapping[str, Estimated]


def named_results(results: Several) -> dict[str, Estimated]:
    """Results by name, from one, a list or a dict."""
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, Sequence) else [results]
        results = {f"({place})": result for place, result in enumerate(listed, 1)}
    if not results or not all(isinstance(result, Estimated) for result in results.values()):
        raise OptionError("Give results of fit() or sample(), in a list or in a dict by name.")
    return {str(name): result for name, result in results.items()}


def safe_csv(table: pd.DataFrame) -> str:
    """CSV in which no name can be taken for a formula by a spreadsheet."""

    def guard(value: object) -> object:
        return "'" + value if isinstance(value, str) and re.match(r"[=+\-@\t\r]", value) else value

    text = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    guarded = table.assign(**{name: table[name].map(guard) for name in text})
    return guarded.rename(columns=guard).to_csv(index=False)


@dataclass(frozen=True, eq=False, repr=False)
class SideBySide:
    """A table of text cells: a header, the estimates, and facts about each fit."""

    header: list[str]
    body: list[list[str]]
    footer: list[list[str]]
    note: str

    def to_text(self) -> str:
        widths = [
            max(map(len, column))
            for column in zip(self.header, *self.body, *self.footer, strict=True)
        ]

        def line(row: list[str]) -> str:
            cells = (cell.rjust(width + 2) for cell, width in zip(row[1:], widths[1:], strict=True))
            return row[0].ljust(widths[0]) + "".join(cells)

        rule = "-" * len(line(self.header))
        return "\n".join(
            [
                line(self.header),
                rule,
                *map(line, self.body),
                rule,
                *map(line, self.footer),
                self.note,
            ]
        )

    def to_markdown(self) -> str:
        def escape(text: str) -> str:
            return re.sub(r"([\\`*_\[\]|<>&$~])", r"\\\1", " ".join(text.split()))

        lines = [
            "| " + " | ".join(map(escape, row)) + " |"
            for row in [self.header, *self.body, *self.footer]
        ]
        lines.insert(1, "|:--|" + "--:|" * (len(self.header) - 1))
        return "\n".join([*lines, "", escape(self.note)])

    def to_latex(self) -> str:
        """A tabular that uses the booktabs package."""

        def line(row: list[str]) -> str:
            return (
                " & ".join("".join(_LATEX.get(sign, sign) for sign in cell) for cell in row)
                + r" \\"
            )

        count = len(self.header)
        lines = [
            r"\begin{tabular}{l" + "r" * (count - 1) + "}",
            r"\toprule",
            line(self.header),
            r"\midrule",
        ]
        lines += [*map(line, self.body), r"\midrule", *map(line, self.footer), r"\bottomrule"]
        note = rf"\multicolumn{{{count}}}{{l}}{{\footnotesize {line([self.note])[:-3]}}}"
        return "\n".join([*lines, note, r"\end{tabular}"])

    def to_html(self) -> str:
        def line(row: list[str], tag: str = "td") -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        caption = f'<caption style="caption-side: bottom">{html.escape(self.note)}</caption>'
        return "\n".join(
            [
                "<table>",
                caption,
                line(self.header, "th"),
                *map(line, self.body + self.footer),
                "</table>",
            ]
        )

    __repr__ = to_text
    _repr_html_ = to_html


def _aligned(value: float, digits: int) -> str:
    """As `number`, but keeping trailing zeros, and writing thousands out."""
    if not 1e-4 <= abs(value) < 1e9:
        return number(value, digits)
    power = math.floor(math.log10(abs(float(f"{value:.{digits}g}"))))
    return f"{value:.{max(digits - 1 - power, 0)}f}"


def _cells(table: pd.DataFrame, label: str, digits: int, stars: bool) -> tuple[str, str]:
    if label not in table.index:
        return "", ""
    value, error = table.loc[label].iloc[:2]
    p = table.loc[label].get("p_value", math.nan)
    marks = next((marks for level, marks in _STARS if stars and p < level), "")
    below = "" if math.isnan(error) else f"({_aligned(error, digits)})"
    return _aligned(value, digits) + marks, below


def _by_equation(kinds: Mapping[str, str]) -> list[str]:
    """The coefficients, with each equation's together, and then the other labels."""
    equations: dict[str, list[str]] = {}
    for label, kind in kinds.items():
        if kind == "coefficient":
            equations.setdefault(label.partition("[")[0], []).append(label)
    others = [label for label, kind in kinds.items() if kind != "coefficient"]
    return [label for own in equations.values() for label in own] + others


def side_by_side(results: Several, *, digits: int = 4, stars: bool = True) -> SideBySide:
    """A publishable table, with `to_text`, `to_markdown`, `to_latex` and `to_html`.

    Args:
        results: fits or posteriors, in a list or in a dict by column heading.
        digits: significant digits.
        stars: whether to mark p-values. Posteriors have none.
    """
    if not (isinstance(digits, int) and 2 <= digits <= 15):
        raise OptionError(f"digits must be a whole number from 2 to 15, not {digits!r}.")
    named = named_results(results)
    tables = [result.table() for result in named.values()]
    kinds = {label: kind for result in named.values() for label, kind in result.kinds.items()}
    body = []
    for label in _by_equation(kinds):
        values, errors = zip(
            *(_cells(table, label, digits, stars) for table in tables), strict=True
        )
        body += [[label, *values], ["", *errors]]
    logliks = [getattr(result, "loglik", math.nan) for result in named.values()]
    footer = [
        ["Method", *(result.method for result in named.values())],
        ["Observations", *(f"{result.nobs:,}" for result in named.values())],
        ["Log-likelihood", *("" if math.isnan(value) else f"{value:.2f}" for value in logliks)],
        ["Status", *(result.status for result in named.values())],
    ]
    footer = [row for row in footer if any(row[1:])]
    note = "Standard errors, or posterior standard deviations, in brackets."
    if stars and any("p_value" in table for table in tables):
        note += " * p<0.05, ** p<0.01, *** p<0.001."
    return SideBySide(["", *named], body, footer, note)
