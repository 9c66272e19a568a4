"""A report for a referee: its tables, as frames, as text and as a page."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsel.exceptions import DataError
from jaxsel.results.fit import Fit
from jaxsel.results.sensitivity import Sensitivity, is_sound
from jaxsel.results.tables import aligned, error_words
from jaxsel.results.text import Summary
from jaxsel.runtime.atomic import write_text
from jaxsel.studies.referee.exclusion import Exclusion
from jaxsel.studies.referee.plots import plot_methods
from jaxsel.studies.reporting.report import png, rendered

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH, _MOST_PANELS = 100, 12
_INDEPENDENCE = "independence"


def check_page(path: str | Path) -> None:
    if not isinstance(path, str | Path) or not Path(path).parent.is_dir() or Path(path).is_dir():
        raise DataError(f"Cannot write to {str(path)!r}: give a file name in a folder that exists.")


def _kendall_tau(fit: Fit) -> float:
    if "tau" in fit.kinds:
        return fit.params["tau"]
    rho = fit.params["rho"]
    return 2 / math.pi * math.asin(rho) if abs(rho) <= 1 else math.nan


def _text_table(table: pd.DataFrame) -> list[str]:
    rows = [["", *table.columns], *([name, *row] for name, row in table.iterrows())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lefts = [True, *(name == "Status" for name in table.columns)]
    lines = [
        "  ".join(
            cell.ljust(width) if left else cell.rjust(width)
            for cell, width, left in zip(row, widths, lefts, strict=True)
        ).rstrip()
        for row in rows
    ]
    return [lines[0], "-" * max(map(len, lines)), *lines[1:]]


def _within_width(cells: pd.DataFrame, groups: list[list[str]]) -> list[list[str]]:
    """The groups of columns, joined into as few tables as fit the page."""
    blocks = groups[:1]
    for group in groups[1:]:
        if len(_text_table(cells[blocks[-1] + group])[1]) <= _WIDTH:
            blocks[-1] = blocks[-1] + group
        else:
            blocks.append(group)
    return blocks


def _wrapped(texts: list[str]) -> list[str]:
    return [textwrap.fill(text, _WIDTH, subsequent_indent="  ") for text in texts]


@dataclass(frozen=True, eq=False, repr=False)
class RefereeReport:
    """What `referee` returns. Printing it gives the tables.

    Attributes:
        parameters: the labels of the chosen coefficients.
        fits: each method's fit, by name. The first has no correction: it is the normal model at rho
            = 0.
        left_out: for each method that has no fit, the reason.
        sensitivity: the normal model's `Sensitivity` to rho.
        exclusion: the excluded `columns`, their Wald `statistic` and `p_value`, and the `r_squared`
            and variance `inflation` of the inverse Mills ratio.
        level: the confidence level of the intervals.
    """

    parameters: tuple[str, ...]
    fits: Mapping[str, Fit]
    left_out: Mapping[str, str]
    sensitivity: Sensitivity
    exclusion: Exclusion
    level: float

    @property
    def _first(self) -> Fit:
        return next(iter(self.fits.values()))

    def table(self) -> pd.DataFrame:
        """The estimates under every method.

        Returns:
            A row for each (parameter, method), with the columns of `Fit.table`; NaN if it failed.
        """
        labels = list(self.parameters)
        tables = {
            name: fit.table(self.level).reindex(labels) * (1 if is_sound(fit) else np.nan)
            for name, fit in self.fits.items()
        }
        return pd.concat(tables, names=["method"]).swaplevel().loc[labels]

    def methods(self) -> pd.DataFrame:
        """How each method fits.

        Returns:
            A row for each method, with Kendall's `tau` of the errors, `loglik`, `aic` and `status`.
            With sampling weights `aic` is NaN, as it would change with the weights' scale.
        """
        weighted = self._first.model.arguments.get("weight_type") == "sampling"
        rows = {}
        for name, fit in self.fits.items():
            figures = [_kendall_tau(fit), fit.loglik, math.nan if weighted else fit.aic]
            rows[name] = [*(figures if is_sound(fit) else [math.nan] * 3), fit.status]
        columns = ["tau", "loglik", "aic", "status"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("method")

    def _flags(self, fit: Fit) -> list[str]:
        """What is said of this fit alone."""
        flags = dict.fromkeys(doubt.flag for doubt in fit.doubts if doubt not in self._first.doubts)
        independent = fit.params.get("tau") == 0
        return [_INDEPENDENCE if independent and flag == "boundary" else flag for flag in flags]

    def _facts(self) -> dict[str, str]:
        model = self._first.model
        facts = {name.title(): str(model.arguments[name]) for name in ("outcome", "selection")}
        facts |= {name: fact for name, fact in model.facts().items() if name != "Errors"}
        return facts | {"Standard errors": ", ".join(error_words(self._first))}

    def _cells(self) -> pd.DataFrame:
        """As text: each estimate with its standard error, and then the columns of `methods`."""

        def cell(value: float, error: float) -> str:
            return "" if math.isnan(value) else f"{aligned(value, 4)} ({aligned(error, 3)})"

        table, methods, cells = self.table(), self.methods(), {}
        for label in self.parameters:
            own = table.loc[label]
            cells[label] = list(map(cell, own.estimate, own.std_error))
        for heading, values, digits in (("tau", methods.tau, 3), ("AIC", methods.aic, 1)):
            cells[heading] = ["" if math.isnan(x) else f"{x:z.{digits}f}" for x in values]
        cells["Status"] = [", ".join(self._flags(fit)) for fit in self.fits.values()]
        shown = pd.DataFrame(cells, methods.index)
        return shown.loc[:, (shown != "").any()]

    def _legend(self) -> list[str]:
        first = next(iter(self.fits))
        lines = [
            f"Standard errors are in parentheses. The row '{first}' takes the errors to be "
            "independent. tau is Kendall's rank correlation between the errors. A lower AIC means "
            "a better fit to the observed data, and says nothing about the outcomes that are "
            "missing."
        ]
        if any(_INDEPENDENCE in self._flags(fit) for fit in self.fits.values()):
            lines.append(
                "A copula marked 'independence' allows dependence of one sign only, and the data "
                "show none of that sign."
            )
        return lines

    def _union(self) -> pd.DataFrame:
        union = self.sensitivity.union(self.parameters, self.level).map(aligned, digits=4)
        ranges = {
            "Estimates": union.least + " to " + union.most,
            f"Union of {100 * self.level:g}% intervals": union.lower + " to " + union.upper,
        }
        return pd.DataFrame(ranges)

    def _range(self) -> str:
        least, *_, most = self.sensitivity.fits
        return f"Normal errors, with rho fixed at values from {least:g} to {most:g}"

    def _warnings(self) -> list[str]:
        shared = [doubt.message for doubt in self._first.doubts]
        said: dict[str, list[str]] = {}
        for name, fit in self.fits.items():
            explained = "boundary" if _INDEPENDENCE in self._flags(fit) else None
            for doubt in fit.doubts:
                if doubt.message not in shared and doubt.flag != explained:
                    said.setdefault(doubt.message, []).append(name)
        for name, reason in self.left_out.items():
            said.setdefault(f"Left out. {reason}", []).append(name)
        own = [f"{', '.join(names)}: {message}" for message, names in said.items()]
        along = [text for text in self.sensitivity.warnings if text not in shared]
        of_data = [text for text in along if text in self._first.notes]
        of_rho = [f"Fixed rho: {text}" for text in along if text not in of_data]
        return [*of_data, *shared, *own, *of_rho]

    def summary(self) -> Summary:
        """Return the report's tables and findings as text."""
        facts, cells = self._facts(), self._cells()
        width = max(map(len, facts))
        lines = [f"{self._first.model.title}: how far the estimates rest on the assumptions"]
        lines += [f"  {name.ljust(width)}  {fact}" for name, fact in facts.items()]
        groups = [[label] for label in self.parameters if label in cells]
        groups.append([name for name in cells if name not in self.parameters])
        for block in _within_width(cells, groups):
            lines += ["", *_text_table(cells[block])]
        lines += ["", *_wrapped(self._legend()), "", self._range(), *_text_table(self._union())]
        findings = self.sensitivity.findings(self.parameters, self.level)
        lines += ["", *_wrapped([f"{label}: {words}." for label, words in findings.items()])]
        lines += ["", *_wrapped(self.exclusion.sentences())]
        if warnings := self._warnings():
            lines += ["", *_wrapped([f"Warning: {text}" for text in warnings])]
        return Summary("\n".join(lines))

    def plot(self, figure: "Figure | None" = None) -> list["Axes"]:
        """Plot each method's estimates and intervals, for the first 12 coefficients.

        Returns:
            The matplotlib axes, one for each coefficient.
        """
        table = self.table().loc[list(self.parameters[:_MOST_PANELS])]
        return plot_methods(table, self.level, figure)

    def to_html(self) -> str:
        """Return the report as one HTML page, with the plots in it."""
        plotted = self.parameters[:_MOST_PANELS]
        findings = self.sensitivity.findings(self.parameters, self.level)
        return rendered(
            "referee.html.jinja",
            title=self._first.model.title,
            facts=self._facts(),
            cells=self._cells(),
            legend=self._legend(),
            methods_plot=png(self.plot),
            range=self._range(),
            union=self._union().assign(Finding=pd.Series(findings)),
            rho_plot=png(lambda figure: self.sensitivity.plot(plotted, self.level, figure)),
            exclusion=self.exclusion.sentences(),
            warnings=self._warnings(),
        )

    def write(self, path: str | Path) -> None:
        """Write the page of `to_html` to a file."""
        check_page(path)
        page = self.to_html()
        try:
            write_text(Path(path), page)
        except OSError as error:
            raise DataError(f"Cannot write to {str(path)!r}: {error.strerror or error}.") from None

    def __repr__(self) -> str:
        return str(self.summary())
