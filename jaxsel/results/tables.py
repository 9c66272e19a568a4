"""Several results side by side, as text, Markdown, LaTeX or HTML. Names always stay text."""

import html
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Protocol, runtime_checkable

import pandas as pd

from jaxsel.exceptions import OptionError
from jaxsel.results import latex
from jaxsel.results.estimated import Estimated
from jaxsel.results.naming import Choices, Name, Wording, chosen, names_of
from jaxsel.results.text import number

_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"))
_LEAST_NOTE_WIDTH = 36
_ERRORS = {
    "hessian": "Hessian",
    "opg": "outer product",
    "heckman": "two-step",
    "cluster": "clustered",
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
    """What `side_by_side` returns: a header, the estimates, and facts about each fit.

    Attributes:
        headings: the positions in `body` of the rows that name an equation.
    """

    header: list[str]
    body: list[list[str]]
    footer: list[list[str]]
    note: str
    headings: tuple[int, ...] = ()

    def to_text(self) -> str:
        """Return the table as plain text."""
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
        """Return the table as Markdown."""

        def escape(text: str) -> str:
            return re.sub(r"([\\`*_\[\]|<>&$~])", r"\\\1", " ".join(text.split()))

        rows = [list(map(escape, row)) for row in [self.header, *self.body, *self.footer]]
        for place in self.headings:
            rows[place + 1][0] = f"**{rows[place + 1][0]}**"
        lines = ["| " + " | ".join(row) + " |" for row in rows]
        lines.insert(1, "|:--|" + "--:|" * (len(self.header) - 1))
        return "\n".join([*lines, "", escape(self.note)])

    def to_latex(self) -> str:
        """Return the table as a LaTeX tabular, which needs the booktabs package."""

        def line(row: list[str]) -> str:
            return " & ".join([latex.escaped(row[0]), *map(latex.numeric, row[1:])]) + r" \\"

        def across(content: str) -> str:
            return rf"\multicolumn{{{len(self.header)}}}{{l}}{{{content}}} \\"

        body = list(map(line, self.body))
        for place in self.headings:
            name = latex.escaped(self.body[place][0])
            body[place] = across(rf"\textit{{{name}}}")
            if place:
                body[place] = "\\addlinespace\n" + body[place]
        # A note that is wider than the table would stretch its last column.
        width = max(len(self.to_text().partition("\n")[0]), _LEAST_NOTE_WIDTH)
        sentences = self.note.replace(". ", ".\n").splitlines()
        parts = [part for sentence in sentences for part in textwrap.wrap(sentence, width)]
        notes = [across(rf"\footnotesize {latex.escaped(part)}") for part in parts]
        # Stars and minus signs hang into the space between columns, so it is wider than usual.
        columns = "l" + r"c@{\qquad}" * (len(self.header) - 1)
        header = " & ".join(map(latex.escaped, self.header)) + r" \\"
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header]
        lines += [r"\midrule", *body, r"\midrule", *map(line, self.footer)]
        return "\n".join([*lines, r"\bottomrule", *notes, r"\end{tabular}"])

    def to_html(self) -> str:
        """Return the table as HTML."""

        def line(row: list[str], tag: str = "td") -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        caption = f'<caption style="caption-side: bottom">{html.escape(self.note)}</caption>'
        return "\n".join(
            [
                "<table>",
                caption,
                line(self.header, "th"),
                *(
                    line(row, "th" if k in self.headings else "td")
                    for k, row in enumerate(self.body)
                ),
                *map(line, self.footer),
                "</table>",
            ]
        )

    __repr__ = to_text
    _repr_html_ = to_html


def aligned(value: float, digits: int) -> str:
    """As `number`, but keeping trailing zeros, and writing thousands out."""
    if value == 0 or not math.isfinite(value):
        return number(value)
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}e}"
    power = math.floor(math.log10(abs(float(f"{value:.{digits}g}"))))
    return f"{value:.{max(digits - 1 - power, 0)}f}"


def _cells(table: pd.DataFrame, label: str, digits: int, stars: bool) -> tuple[str, str]:
    if label not in table.index:
        return "", ""
    value, error = table.loc[label].iloc[:2]
    p = table.loc[label].get("p_value", math.nan)
    marks = next((marks for level, marks in _STARS if stars and p < level), "")
    below = "" if math.isnan(error) else f"({aligned(error, digits)})"
    return aligned(value, digits) + marks, below


def _hidden_terms(names: Sequence[Name], shown: Sequence[Name]) -> list[list[Name]]:
    """The coefficients of each factor of which no level is shown."""
    seen = {(name.equation, name.term) for name in shown}
    terms: dict[tuple[str, str], list[Name]] = {}
    for name in names:
        if name.equation and name.levels and (name.equation, name.term) not in seen:
            terms.setdefault((name.equation, name.plain_term), []).append(name)
    return list(terms.values())


@dataclass(frozen=True, eq=False)
class _Rows:
    """Writes the body of a table."""

    tables: list[pd.DataFrame]
    wording: Wording
    digits: int
    stars: bool
    headings: bool

    def _title(self, name: Name, words: str) -> str:
        return words if self.headings else self.wording.within(name, words)

    def estimate(self, name: Name) -> list[list[str]]:
        cells = [_cells(table, name.label, self.digits, self.stars) for table in self.tables]
        values, errors = zip(*cells, strict=True)
        reworded = self.headings or self.wording.words
        title = self._title(name, self.wording.column(name)) if reworded else name.label
        return [[title, *values], ["", *errors]]

    def presence(self, term: list[Name]) -> list[str]:
        present = [any(name.label in table.index for name in term) for table in self.tables]
        title = self._title(term[0], self.wording.whole_term(term[0]))
        return [title, *("Yes" if there else "No" for there in present)]

    def body(self, names: list[Name], shown: list[Name]) -> tuple[list[list[str]], list[int]]:
        """Each equation's rows and then the other parameters, and the places of the headings."""
        equations = {name.equation: name for name in shown if name.equation}
        several = len({name.equation for name in names if name.equation}) > 1
        hidden = _hidden_terms(names, shown)
        rows: list[list[str]] = []
        places = []
        for equation in (*equations, ""):
            own = [name for name in shown if name.equation == equation]
            if self.headings and several and own and equations:
                places.append(len(rows))
                heading = self.wording.equation(own[0]) or "Other parameters"
                rows.append([heading] + [""] * len(self.tables))
            rows += [row for name in own for row in self.estimate(name)]
            rows += [self.presence(term) for term in hidden if term[0].equation == equation]
        return rows, places


def error_words(result: Estimated) -> list[str]:
    """How a result's errors were computed, in short lines."""
    stated = getattr(result, "cov_type", "posterior s.d.")
    return [_ERRORS.get(words, words) for words in stated.split(", ")]


@runtime_checkable
class _Bounded(Protocol):
    def effect_interval(self) -> pd.Series: ...


def _effect_words(result: Estimated, digits: int) -> str:
    if not (isinstance(result, _Bounded) and "bound" in result.kinds.values()):
        return ""
    lower, upper, _ = result.effect_interval()
    return f"[{aligned(lower, digits)}, {aligned(upper, digits)}]"


def _facts(results: Sequence[Estimated], digits: int) -> list[list[str]]:
    logliks = [getattr(result, "loglik", math.nan) for result in results]
    errors, *details = zip_longest(*map(error_words, results), fillvalue="")
    rows = [
        ["Effect, 95% interval", *(_effect_words(result, digits) for result in results)],
        ["Method", *("bayes" if result.method == "auto" else result.method for result in results)],
        ["Standard errors", *errors],
        *(["", *row] for row in details),
        ["Observations", *(f"{result.nobs:,}" for result in results)],
        ["Log-likelihood", *("" if math.isnan(value) else f"{value:.2f}" for value in logliks)],
        ["Status", *(result.status for result in results)],
    ]
    return [row for row in rows if any(row[1:])]


def side_by_side(
    results: Several,
    *,
    digits: int = 4,
    stars: bool = True,
    keep: Choices | None = None,
    drop: Choices | None = None,
    rename: Mapping[str, str] | None = None,
    headings: bool | None = None,
) -> SideBySide:
    """Make a regression table, with a column for each result.

    A factor whose levels are all left out gets a row that says which results have it.

    Args:
        results: fits or posteriors, in a list or in a dict by column heading.
        digits: significant digits.
        stars: whether to mark p-values. Posteriors have none.
        keep: the rows to show, in this order within each equation. Each is a label
            (`"outcome[educ]"`), a regressor ("educ"), a factor ("C(year)" or "year"), an equation,
            a pattern (`"kids*"`), or a compiled regular expression for labels.
        drop: rows to leave out, named in the same ways.
        rename: a dict of new names for labels, regressors, factors and equations.
        headings: whether each equation is named once, above its rows; by default, if `rename` is
            given.

    Returns:
        A `SideBySide`, with `to_text`, `to_markdown`, `to_latex` and `to_html`.
    """
    if not (isinstance(digits, int) and 2 <= digits <= 15):
        raise OptionError(f"digits must be a whole number from 2 to 15, not {digits!r}.")
    named = named_results(results)
    tables = [result.table() for result in named.values()]
    names = names_of(result.kinds for result in named.values())
    headings = rename is not None if headings is None else headings
    rows = _Rows(tables, Wording(names, rename), digits, stars, headings)
    body, places = rows.body(names, chosen(names, keep, drop))
    note = "Standard errors in parentheses."
    if not all("p_value" in table for table in tables):
        note = "Standard errors, or posterior standard deviations, in parentheses."
    if stars and any("p_value" in table for table in tables):
        note += " * p<0.05, ** p<0.01, *** p<0.001."
    return SideBySide(["", *named], body, _facts(list(named.values()), digits), note, tuple(places))
