"""Plots of results. Each returns its matplotlib axes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsel.results.coefficient_plot import as_text, draw_panels, panels_of
from jaxsel.results.naming import Choices, Wording, chosen, names_of
from jaxsel.results.tables import Several, named_results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, RED = "#24557f", "#b2182b"
_MOST_PANELS = 36
#: Half the 95% point of chi-squared(1).
_INTERVAL_DEPTH = 1.92
#: How far below its maximum a profile is drawn.
PROFILE_DEPTH = 12.0


def panels(figure: "Figure", count: int, width: float, height: float, columns: int) -> list["Axes"]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure.set_size_inches(max(width * columns, 4), height * rows + 0.4)
    figure.set_layout_engine("constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for ax in axes:
        ax.locator_params(axis="x", nbins=4)
    return axes


def axes_or_new(ax: "Axes | None") -> "Axes":
    import matplotlib.pyplot as plt

    return ax or plt.subplots(figsize=(5.5, 3.8), layout="constrained")[1]


def plot_coefficients(
    results: Several,
    parameters: Choices | None = None,
    level: float = 0.95,
    figure: "Figure | None" = None,
    *,
    drop: Choices | None = None,
    rename: Mapping[str, str] | None = None,
) -> list["Axes"]:
    """Plot estimates with their intervals, in a panel for each parameter or factor.

    Args:
        results: one fit or posterior, a list of them, or a dict by name.
        parameters: labels, terms or patterns, as for `keep` in `side_by_side`; by default those of
            the first 36 panels.
        level: the confidence level of the intervals.
        figure: the matplotlib figure to draw on.
        drop, rename: as in `side_by_side`.

    Returns:
        The matplotlib axes, one for each panel.
    """
    named = named_results(results)
    tables = {name: result.table(level) for name, result in named.items()}
    names = names_of(result.kinds for result in named.values())
    if isinstance(parameters, list | tuple) and not parameters:
        parameters = None
    shown = panels_of(chosen(names, parameters, drop, "parameters"), Wording(names, rename))
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    return draw_panels(figure, shown[:_MOST_PANELS] if parameters is None else shown, tables)


def plot_profile(profile: pd.Series, modes: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """The top of a profile: it may fall by thousands at the ends, which would hide the interval."""
    ax, label, best = axes_or_new(ax), profile.index.name, modes.loglik.max()
    floor = max(best - PROFILE_DEPTH, min(profile.min(), best - 2 * _INTERVAL_DEPTH))
    high, low = modes[modes.loglik >= floor], modes[modes.loglik < floor]
    ax.plot(profile.index, profile, color=BLUE)
    ax.plot(high[label], high.loglik, "o", color=RED, label="maxima", clip_on=False)
    ax.axhline(best - _INTERVAL_DEPTH, color="0.4", ls="--", lw=1, label="95% likelihood interval")
    if len(low):
        below = np.full(len(low), floor)
        ax.plot(
            low[label], below, "v", color=RED, label="maxima below the plotted range", clip_on=False
        )
    seen = np.append(profile.index[profile >= floor], modes[label])
    margin = max(0.2 * np.ptp(seen), 0.01)
    ax.set_xlim(max(seen.min() - margin, -1), min(seen.max() + margin, 1))
    ax.set_ylim(floor, max(best, profile.max()) + 0.25 * (best - floor))
    ax.set(xlabel=as_text(label), ylabel="profile log-likelihood")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(frameon=False, loc="upper center", ncols=2, fontsize=9)
    return ax


def plot_quantiles(observed: np.ndarray, simulated: np.ndarray, ax: "Axes | None") -> "Axes":
    """Sorted residuals against those of simulated data sets, which come a row each."""
    ax = axes_or_new(ax)
    lower, middle, upper = np.quantile(simulated, [0.025, 0.5, 0.975], axis=0)
    ax.fill_between(
        middle, lower, upper, color="#8fb3d9", alpha=0.5, lw=0, label="95% of simulations"
    )
    ax.plot(middle, observed, ".", color=BLUE, ms=4, label="observed")
    ax.set(xlabel="residual quantile under the model", ylabel="residual")
    ax.legend(frameon=False)
    return ax


def plot_curve(table: pd.DataFrame, name: str, at: object, ax: "Axes | None") -> "Axes":
    ax = axes_or_new(ax)
    label = ", ".join(f"{key} = {x}" for key, x in at.items()) if isinstance(at, dict) else None
    (line,) = ax.plot(table.index, table.estimate, label=label and as_text(label))
    ax.fill_between(table.index, table.lower, table.upper, color=line.get_color(), alpha=0.2, lw=0)
    ax.set(xlabel="time", ylabel=name)
    if label:
        ax.legend(frameon=False)
    return ax
