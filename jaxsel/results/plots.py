"""Plots of results. Each returns its matplotlib axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsel.exceptions import OptionError, suggestion
from jaxsel.results.tables import Several, named_results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, RED = "#24557f", "#b2182b"
_MOST_PANELS = 36


def as_text(label: object) -> str:
    """Matplotlib reads what stands between dollar signs as mathematics."""
    return str(label).replace("$", r"\$")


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
    parameters: Sequence[str] | None = None,
    level: float = 0.95,
    figure: "Figure | None" = None,
) -> list["Axes"]:
    """Estimates with their intervals: a panel per parameter, since their units differ.

    Args:
        results: one fit or posterior, a list of them, or a dict by name.
        parameters: labels; by default the first 36.
        level: of the intervals.
        figure: the matplotlib figure to draw on.
    """
    tables = {name: result.table(level) for name, result in named_results(results).items()}
    known = list(dict.fromkeys(label for table in tables.values() for label in table.index))
    unknown = [label for label in parameters or () if label not in known]
    if unknown:
        raise OptionError(f"There is no parameter {unknown[0]!r}. {suggestion(unknown[0], known)}")
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    labels = list(parameters or known[:_MOST_PANELS])
    axes = panels(figure, len(labels), 2.6, 0.65 + 0.18 * len(tables), 4)
    for place, (ax, label) in enumerate(zip(axes, labels, strict=True)):
        for height, table in enumerate(tables.values()):
            if label in table.index:
                ax.plot(table.loc[label, ["lower", "upper"]], [height] * 2, color=f"C{height}")
                ax.plot(table.loc[label].iloc[0], height, "o", color=f"C{height}", ms=4)
        shown = len(tables) > 1 and place % 4 == 0
        ax.set_yticks(range(len(tables)), [as_text(name) if shown else "" for name in tables])
        ax.set(ylim=(len(tables) - 0.4, -0.6), xlim=ax.get_xlim())
        ax.axvline(0, color="0.6", lw=0.8, zorder=0)
        ax.set_title(as_text(label), fontsize=9)
        ax.tick_params(labelsize=8, left=False)
    return axes


def plot_profile(profile: pd.Series, modes: pd.DataFrame, ax: "Axes | None") -> "Axes":
    ax, label = axes_or_new(ax), profile.index.name
    ax.plot(profile.index, profile, color=BLUE)
    ax.plot(modes[label], modes.loglik, "o", color=RED, label="maxima")
    # 1.92 is half the 95% point of chi-squared(1).
    ax.axhline(modes.loglik.max() - 1.92, color="0.6", ls="--", label="95% likelihood interval")
    ax.set(xlabel=as_text(label), ylabel="profile log-likelihood", xlim=(-1, 1))
    ax.legend(frameon=False)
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
