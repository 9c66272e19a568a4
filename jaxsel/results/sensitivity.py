"""A model's estimates along a range of a correlation that is held fixed."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from jaxsel.exceptions import OptionError
from jaxsel.results.coefficient_plot import as_text, legend_above, wrapped
from jaxsel.results.fit import Fit
from jaxsel.results.naming import Choices, chosen, names_of
from jaxsel.results.plots import BLUE, RED, panels
from jaxsel.results.tables import error_words
from jaxsel.results.text import Summary, number, render

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_LEVELS = 12, 5
#: For each curve, the side of the null on which it makes a finding, and that finding.
_FINDINGS = {
    "lower": (1, "significantly above"),
    "estimate": (1, "above"),
    "upper": (-1, "significantly below"),
}


def chosen_labels(kinds: Mapping[str, str], parameters: Choices | None) -> list[str]:
    """By default the outcome's coefficients, but for the intercept and factors of many levels."""
    names = names_of([kinds])
    if parameters is not None:
        return [name.label for name in chosen(names, parameters, None, "parameters")]
    own = [name for name in names if name.equation not in ("", "selection")] or names
    slopes = [name for name in own if name.column != "Intercept"]
    sizes = Counter((name.equation, name.term) for name in slopes)
    few = [name for name in slopes if sizes[name.equation, name.term] <= _MOST_LEVELS]
    return [name.label for name in few or slopes or own]


def is_sound(fit: Fit) -> bool:
    """Whether it reached a maximum, and one that is not a ridge."""
    return fit.converged and all(doubt.flag != "singular" for doubt in fit.doubts)


def _crossings(curve: pd.Series) -> list[tuple[float, bool]]:
    """Where a curve over rho starts or stops being positive, and whether it starts."""
    from scipy.interpolate import PchipInterpolator
    from scipy.optimize import brentq

    curve = curve[np.isfinite(curve)]
    places, positive = np.arctanh(curve.index.to_numpy(float)), curve.to_numpy() > 0
    steps = np.flatnonzero(positive[1:] != positive[:-1])
    if not len(steps):
        return []
    between = PchipInterpolator(places, curve.to_numpy())
    roots = [brentq(between, places[step], places[step + 1]) for step in steps]
    return list(zip(np.tanh(roots).tolist(), positive[steps + 1].tolist(), strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """What `model.sensitivity` returns: a fit at each of many values of a correlation.

    Each method takes `parameters`, which are labels, terms or patterns as for `keep` in
    `side_by_side`. By default they are the outcome's coefficients, except the intercept and any
    factor with more than five of them.

    Attributes:
        parameter: the label of the correlation.
        fits: a dict from each value of the correlation, in increasing order, to its fit.
        warnings: the warnings that any of the fits gave.
    """

    parameter: str
    fits: Mapping[float, Fit]
    warnings: tuple[str, ...] = ()

    @property
    def _first(self) -> Fit:
        return next(iter(self.fits.values()))

    @property
    def loglik(self) -> pd.Series:
        """The log-likelihood at each value of the correlation."""
        heights = {rho: fit.loglik if is_sound(fit) else np.nan for rho, fit in self.fits.items()}
        return pd.Series(heights, name="loglik").rename_axis(self.parameter)

    def labels(self, parameters: Choices | None = None) -> list[str]:
        """Find the parameters that `parameters` stands for.

        Returns:
            Their labels.
        """
        return chosen_labels(self._first.kinds, parameters)

    def table(self, parameters: Choices | None = None, level: float = 0.95) -> pd.DataFrame:
        """Every estimate along the range.

        Returns:
            A row for each (parameter, rho), with the columns of `Fit.table`; NaN where a fit
            failed.
        """
        labels = self.labels(parameters)
        tables = {
            rho: fit.table(level).loc[labels] * (1 if is_sound(fit) else np.nan)
            for rho, fit in self.fits.items()
        }
        return pd.concat(tables, names=["rho"]).swaplevel().loc[labels]

    def union(self, parameters: Choices | None = None, level: float = 0.95) -> pd.DataFrame:
        """The union of each parameter's intervals over the range.

        If the true correlation is in the range, the union has at least this confidence level.

        Returns:
            A row for each parameter, with its lowest and highest estimate, `least` and `most`, and
            the ends of the union, `lower` and `upper`.
        """
        by_label = self.table(parameters, level).groupby("parameter", sort=False)
        ends = {"least": ("estimate", "min"), "most": ("estimate", "max")}
        return by_label.agg(**ends, lower=("lower", "min"), upper=("upper", "max"))

    def turning_points(
        self, parameters: Choices | None = None, level: float = 0.95, null: float = 0.0
    ) -> pd.DataFrame:
        """The values of rho at which an estimate, or an end of its interval, crosses `null`.

        Returns:
            A row for each crossing, with columns `parameter`; `rho`, interpolated between the fits;
            `finding`, such as "significantly above 0"; and `holds_for`, "lower rho" or "higher
            rho".
        """
        rows = []
        for label, own in self.table(parameters, level).groupby("parameter", sort=False):
            found = [
                (label, rho, f"{words} {null:g}", "higher rho" if starts else "lower rho")
                for column, (side, words) in _FINDINGS.items()
                for rho, starts in _crossings(side * (own[column].droplevel(0) - null))
            ]
            rows += sorted(found)
        return pd.DataFrame(rows, columns=["parameter", "rho", "finding", "holds_for"])

    def apply(self, function: Callable[[Fit], Fit]) -> Self:
        """Apply a function to every fit, such as `lambda fit: fit.average()`.

        Returns:
            The `Sensitivity` of what the function returns.
        """
        results = {rho: function(fit) for rho, fit in self.fits.items()}
        if not all(isinstance(result, Fit) for result in results.values()):
            raise OptionError(
                "The function must return a result, as average, margins, derive and "
                "treatment_effects do."
            )
        return replace(self, fits=results)

    def findings(self, parameters: Choices | None = None, level: float = 0.95) -> dict[str, str]:
        """Where in the range each parameter differs significantly from zero.

        Returns:
            A phrase for each label.
        """
        turns, said = self.turning_points(parameters, level), {}
        for label, own in self.table(parameters, level).groupby("parameter", sort=False):
            own, parts = own.droplevel(0).dropna(subset="lower"), []
            if own.empty:
                said[label] = "no standard error"
                continue
            for words, holds in (("above", own.lower > 0), ("below", own.upper < 0)):
                finding = f"significantly {words} 0"
                ends = turns.rho[(turns.parameter == label) & (turns.finding == finding)].tolist()
                ends = [*own.index[:1][holds.iloc[:1]], *ends, *own.index[-1:][holds.iloc[-1:]]]
                pairs = zip(ends[::2], ends[1::2], strict=True)
                spans = " and ".join(f"from {start:.2f} to {end:.2f}" for start, end in pairs)
                if holds.any():
                    where = "throughout" if holds.all() else f"for {self.parameter} {spans}"
                    parts.append(f"{finding} {where}")
            said[label] = "; ".join(parts) or "nowhere significantly different from 0"
        return said

    def summary(self, parameters: Choices | None = None, level: float = 0.95) -> Summary:
        """The table of `union`, with the `findings`.

        Returns:
            Text, for printing.
        """
        first, (least, *_, most) = self._first, self.fits
        facts = first.model.facts() | {"Standard errors": ", ".join(error_words(first))}
        facts["Fits"] = (
            f"{len(self.fits)}, with {self.parameter} fixed at values from {least:g} to {most:g}"
        )
        if self.loglik.notna().any():
            best = self.loglik.idxmax()
            facts["Highest log-likelihood"] = f"{number(self.loglik[best], 7)}, at {best:g}"
        columns = {"least": ("Min. est.", ""), "most": ("Max. est.", "")}
        columns |= {"lower": (f"[{100 * level:g}% union", ""), "upper": ("interval]", "")}
        notes = [f"{label}: {words}." for label, words in self.findings(parameters, level).items()]
        title = f"{first.model.title}: sensitivity to {self.parameter}"
        table = self.union(parameters, level)
        return render(title, facts, table, columns, first.kinds, notes, self.warnings)

    def plot(
        self, parameters: Choices | None = None, level: float = 0.95, figure: "Figure | None" = None
    ) -> list["Axes"]:
        """Plot each estimate and its interval against rho; at most 12, unless you name them.

        Returns:
            The matplotlib axes, one for each parameter.
        """
        labels = self.labels(parameters)[: _MOST_PANELS if parameters is None else None]
        table, turns = self.table(labels, level), self.turning_points(labels, level)
        turns = turns[turns.finding.str.startswith("significantly")]
        if figure is None:
            import matplotlib.pyplot as plt

            figure = plt.figure()
        columns = 2 if len(labels) == 4 else 3
        axes, handles = panels(figure, len(labels), 3.4, 2.6, columns), {}
        for ax, label in zip(axes, labels, strict=True):
            own = table.loc[label]
            (handles["estimate"],) = ax.plot(own.index, own.estimate, color=BLUE)
            handles[f"{100 * level:g}% interval"] = ax.fill_between(
                own.index, own.lower, own.upper, color=BLUE, alpha=0.18, lw=0
            )
            if own.lower.min() <= 0 <= own.upper.max():
                ax.axhline(0, color="0.4", lw=0.8)
            for rho in turns.rho[turns.parameter == label]:
                handles["turning point"] = ax.axvline(rho, color=RED, ls="--", lw=1)
            ax.set_title(wrapped(label, 36), fontsize=10)
            ax.set(xlabel=as_text(self.parameter), xlim=(own.index[0], own.index[-1]))
            ax.tick_params(labelsize=9)
        legend_above(figure, handles)
        return axes

    def __repr__(self) -> str:
        return str(self.summary())
