"""Estimated smooth terms, as tables and plots with pointwise credible bands."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsel.data.smooths import SmoothDesign
from jaxsel.exceptions import OptionError, listing, suggestion
from jaxsel.results.described import Described, HasDesign
from jaxsel.results.intervals import check_level
from jaxsel.results.plots import BLUE, as_text, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class SmoothDraws:
    """A term, its draws at the design points, and the rows on which its equation is observed."""

    term: SmoothDesign
    draws: np.ndarray
    observed: np.ndarray

    def table(self, at: ArrayLike | None, level: float, centered: bool) -> pd.DataFrame:
        check_level(level)
        term = self.term
        draws = self.draws.reshape(-1, len(term.points))
        if centered:
            points = np.asarray(term.data.levels)[np.flatnonzero(self.observed)]
            shares = np.bincount(points, minlength=len(term.points)) / len(points)
            draws = draws - (draws @ shares)[:, None]
        x = term.points if at is None else np.atleast_1d(np.asarray(at, float))
        if x.ndim != 1 or not np.all(np.isfinite(x)):
            raise OptionError("at= must list finite values of the covariate.")
        draws = draws if at is None else term.at(draws, x)
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        columns = {
            "mean": draws.mean(axis=0),
            "sd": draws.std(axis=0, ddof=1),
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns, pd.Index(x, name=term.term.covariate.text))


def find_terms(
    model: Described, extras: Mapping[str, np.ndarray], labels: Sequence[str] | None
) -> list[SmoothDraws]:
    """The terms with these labels, or else all, in the order of their equations."""
    terms = {}
    if isinstance(model, HasDesign):
        for name in model.design.structure.equations:
            equation = model.design.equations[name]
            for term in equation.smooths:
                if term.label in extras:
                    terms[term.label] = SmoothDraws(term, extras[term.label], equation.observed)
    if not terms:
        raise OptionError("This result has no smooth terms. Write s(x) in a formula to add one.")
    unknown = [label for label in labels or () if label not in terms]
    if unknown:
        hint = suggestion(unknown[0], terms)
        raise OptionError(f"There is no term {unknown[0]!r} among {listing(terms)}. {hint}")
    return [terms[label] for label in labels or terms]


def plot_smooths(terms: Sequence[SmoothDraws], level: float, centered: bool) -> list["Axes"]:
    import matplotlib.pyplot as plt

    axes = panels(plt.figure(), len(terms), 4.2, 2.7, 2)
    for ax, own in zip(axes, terms, strict=True):
        table = own.table(None, level, centered)
        ax.fill_between(table.index, table.lower, table.upper, color="#8fb3d9", alpha=0.5, lw=0)
        ax.plot(table.index, table["mean"], color=BLUE)
        ax.set(xlabel=as_text(table.index.name), ylabel=as_text(own.term.label))
    return axes
