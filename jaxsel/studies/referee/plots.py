"""The estimates of many methods, a line each."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxsel.results.coefficient_plot import wrapped
from jaxsel.results.plots import BLUE, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_methods(table: pd.DataFrame, level: float, figure: "Figure | None") -> list["Axes"]:
    """`table` has a row per (parameter, method). A dashed line marks the first method."""
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    labels, methods = table.index.unique("parameter"), table.index.unique("method")
    columns, heights = 2 if len(labels) == 4 else 3, range(len(methods))
    axes = panels(figure, len(labels), 3.4, 0.6 + 0.17 * len(methods), columns)
    for place, (ax, label) in enumerate(zip(axes, labels, strict=True)):
        own = table.loc[label]
        ax.hlines(heights, own.lower, own.upper, color=BLUE, lw=1.2)
        ax.plot(own.estimate, heights, "o", color=BLUE, ms=4)
        ax.axvline(own.estimate.iloc[0], color="0.6", ls="--", lw=0.8, zorder=0)
        if own.lower.min() <= 0 <= own.upper.max():
            ax.axvline(0, color="0.3", lw=0.8, zorder=0)
        first = place % columns == 0
        ax.set_yticks(heights if first else [], methods if first else [])
        ax.set_ylim(len(methods) - 0.5, -0.5)
        ax.set_title(wrapped(label, 36), fontsize=10)
        ax.tick_params(labelsize=9, left=False)
    figure.supxlabel(f"{100 * level:g}% intervals; dashed: {methods[0]}", fontsize=9)
    return axes
