"""The plot of averages or effects against the values and groups at which they were taken."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsel.exceptions import OptionError, check_choice
from jaxsel.results.cells import key_text, value_text
from jaxsel.results.plots import as_text, axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 10
#: A number with at least this many values gets a line and a band, in place of points and bars.
_VALUES_OF_A_CURVE = 6
_ROOM_FOR_TICKS = 45


def _is_number(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def _default_axis(grid: pd.DataFrame) -> str:
    """The name with the most values, and the last of those."""
    return max(reversed(list(grid)), key=lambda name: grid[name].nunique())


def _name_ticks(ax: "Axes", values: pd.Index) -> None:
    texts = [as_text(value_text(value)) for value in values]
    ax.set_xticks(range(len(texts)), texts)
    ax.set_xlim(-0.5, len(texts) - 0.5)
    if max(map(len, texts)) * len(texts) > _ROOM_FOR_TICKS:
        ax.set_xticks(range(len(texts)), texts, rotation=45, ha="right", rotation_mode="anchor")


def plot_grid(grid: pd.DataFrame, table: pd.DataFrame, x: str | None, ax: "Axes | None") -> "Axes":
    """`table` has the estimates in its first column, and the columns lower and upper."""
    if not len(grid.columns):
        raise OptionError("This is a single number. For a plot, give over=, or at= with a list.")
    x = x or _default_axis(grid)
    check_choice("x", x, list(grid))
    others = [name for name in grid if name != x and grid[name].nunique() > 1]
    lines: dict[str, list[int]] = {}
    for place in range(len(grid)):
        key = tuple((name, grid[name].iloc[place]) for name in others)
        lines.setdefault(key_text(key).removeprefix("effect="), []).append(place)
    if len(lines) > _MOST_LINES:
        raise OptionError(
            f"This plot would have {len(lines)} lines. Ask for fewer variables, groups or values, "
            "or choose another x=."
        )
    ax = axes_or_new(ax)
    codes, values = pd.factorize(grid[x])
    curve = _is_number(grid[x]) and len(values) >= _VALUES_OF_A_CURVE
    places = grid[x].to_numpy(float) if _is_number(grid[x]) else codes.astype(float)
    gap = np.diff(np.unique(places)).min() if len(values) > 1 else 1.0
    for number, (label, rows) in enumerate(lines.items()):
        rows = sorted(rows, key=lambda row: places[row])
        own, at = table.iloc[rows], places[rows]
        if curve:
            (line,) = ax.plot(at, own.iloc[:, 0], label=as_text(label))
            ax.fill_between(at, own.lower, own.upper, color=line.get_color(), alpha=0.2, lw=0)
        else:
            at = at + gap * min(0.08, 0.6 / len(lines)) * (number - (len(lines) - 1) / 2)
            (line,) = ax.plot(at, own.iloc[:, 0], "o", label=as_text(label))
            ax.vlines(at, own.lower, own.upper, color=line.get_color())
    if not _is_number(grid[x]):
        _name_ticks(ax, values)
    elif not curve:
        ax.set_xticks(np.unique(places))
    quantity = str(grid.index.name)
    if "effect" in grid and x != "effect" and "effect" not in others:
        quantity = quantity.replace("effect", f"effect of {grid['effect'].iloc[0]}", 1)
    ax.set(xlabel=as_text(x), ylabel=as_text(quantity))
    if "effect" in grid:
        ax.axhline(0, color="0.6", lw=0.8, zorder=0)
    if others:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
