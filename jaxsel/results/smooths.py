"""Estimated smooth terms, as tables and plots with pointwise credible bands."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsel.data.smooths import SmoothDesign
from jaxsel.exceptions import OptionError, listing, suggestion
from jaxsel.results.intervals import check_level
from jaxsel.results.plots import BLUE, as_text, panels


def find_terms(posterior: Any, labels: Sequence[str] | None = None) -> list[SmoothDesign]:
    design: Any = getattr(posterior.model, "design", None)
    terms = {t.label: t for t in getattr(design, "smooths", ()) if t.label in posterior.extras}
    if not terms:
        raise OptionError("This result has no smooth terms. Write s(x) in a formula to add one.")
    for label in set(labels or ()) - set(terms):
        raise OptionError(
            f"There is no term {label!r} among {listing(terms)}. {suggestion(label, terms)}"
        )
    order = [
        t.label for name in design.structure.equations for t in terms.values() if t.equation == name
    ]
    return [terms[label] for label in labels or order]


def smooth_table(
    posterior: Any, term: SmoothDesign, at: Any, level: float, centered: bool
) -> pd.DataFrame:
    check_level(level)
    draws = posterior.extras[term.label].reshape(-1, len(term.points))
    if centered:
        rows = np.flatnonzero(posterior.model.design.equations[term.equation].observed)
        shares = np.bincount(np.asarray(term.data.levels)[rows], minlength=len(term.points)) / len(
            rows
        )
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


def plot_smooths(posterior: Any, labels: Sequence[str] | None, level: float, centered: bool) -> Any:
    import matplotlib.pyplot as plt

    terms = find_terms(posterior, labels)
    axes = panels(plt.figure(), len(terms), 4.2, 2.7, 2)
    for ax, term in zip(axes, terms, strict=True):
        table = smooth_table(posterior, term, None, level, centered)
        ax.fill_between(table.index, table.lower, table.upper, color="#8fb3d9", alpha=0.5, lw=0)
        ax.plot(table.index, table["mean"], color=BLUE)
        ax.set(xlabel=as_text(table.index.name), ylabel=as_text(term.label))
    return axes
