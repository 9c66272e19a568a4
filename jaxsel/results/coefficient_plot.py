"""The layout of estimates and intervals: a panel for a parameter, or for a factor's levels."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsel.results.naming import Name, Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Tables = Mapping[str, pd.DataFrame]

#: A factor with more levels runs across the whole figure.
_MOST_LEVELS_DOWN = 12
_MOST_TICKS, _LEVEL_LETTERS, _ACROSS = 70, 28, 4
#: In inches.
_COLUMN, _LINE, _LETTER = 2.5, 0.16, 0.07


def as_text(label: object) -> str:
    """Matplotlib reads what stands between dollar signs as mathematics."""
    return str(label).replace("$", r"\$")


def wrapped(text: str, letters: int) -> str:
    return as_text(textwrap.fill(text, letters))


def legend_above(figure: "Figure", handles: Mapping[str, object]) -> None:
    """In as many columns as fit, with the figure made taller for it."""
    width, height = figure.get_size_inches()
    names = [wrapped(name, int(width / _LETTER) - 15) for name in handles]
    widest = 0.7 + _LETTER * max(len(name) for name in names)
    across = int(np.clip(width // widest, 1, len(names)))
    figure.legend(
        handles.values(), names, loc="outside upper center", ncols=across, frameon=False, fontsize=9
    )
    figure.set_size_inches(width, height + 0.1 + 0.2 * -(-len(names) // across))


@dataclass(frozen=True)
class Panel:
    """Parameters that share an axis. A lone one has no ticks."""

    title: str
    labels: list[str]
    ticks: list[str]

    @property
    def span(self) -> int:
        """The columns of the figure that it takes."""
        if len(self.labels) > _MOST_LEVELS_DOWN:
            return _ACROSS
        return 2 if self.ticks else 1

    def height(self, results: int) -> float:
        """Of its axes alone."""
        if self.span == _ACROSS:
            return 1.9
        lines = max((wrapped(x, _LEVEL_LETTERS).count("\n") for x in self.ticks), default=0) + 1
        return 0.2 + len(self.labels) * max(0.06 + _LINE * lines, 0.08 + 0.1 * results)

    @property
    def margin(self) -> float:
        """The height of its title and ticks."""
        title = _LINE * (1 + wrapped(self.title, 30 * self.span).count("\n"))
        letters = min(max(map(len, self.ticks)), _LEVEL_LETTERS) if self.span == _ACROSS else 0
        return 0.3 + title + _LETTER * letters


def panels_of(names: Sequence[Name], wording: Wording) -> list[Panel]:
    terms: dict[tuple[str, str], list[Name]] = {}
    for name in names:
        terms.setdefault((name.equation, name.term), []).append(name)
    panels = []
    for own in terms.values():
        first, several = own[0], len(own) > 1
        title = wording.term(first) if several else wording.column(first)
        if first.equation:
            equation = wording.equation(first)
            title = f"{equation}: {title}" if wording.words else wording.within(first, title)
        ticks = [wording.level(name) for name in own] if several else []
        panels.append(Panel(title, [name.label for name in own], ticks))
    return panels


def _shortened(text: str) -> str:
    """Levels that begin alike often differ at their ends."""
    half = _LEVEL_LETTERS // 2
    return as_text(text if len(text) <= _LEVEL_LETTERS else f"{text[: half - 1]}…{text[-half:]}")


def _draw_estimates(ax: "Axes", panel: Panel, tables: Tables) -> None:
    across = panel.span == _ACROSS
    present = {
        f"C{k}": table
        for k, table in enumerate(tables.values())
        if table.index.isin(panel.labels).any()
    }
    for turn, (colour, table) in enumerate(present.items()):
        rows = table.reindex(panel.labels)
        places = np.arange(len(rows)) + 0.7 * ((turn + 0.5) / len(present) - 0.5)
        ends, values = rows[["lower", "upper"]].to_numpy().T, rows.iloc[:, 0].to_numpy()
        beside = np.tile(places, (2, 1))
        ax.plot(*((beside, ends) if across else (ends, beside)), color=colour, lw=1.2)
        points = (places, values) if across else (values, places)
        ax.plot(*points, "o", color=colour, ms=2.5 if across else 4)


def _draw(ax: "Axes", panel: Panel, tables: Tables) -> None:
    _draw_estimates(ax, panel, tables)
    count = len(panel.labels)
    if panel.span == _ACROSS:
        step = -(-count // _MOST_TICKS)
        ticks = [_shortened(tick) for tick in panel.ticks[::step]]
        crowded = len(ticks) * (max(map(len, ticks)) + 1) * _LETTER > 0.9 * _ACROSS * _COLUMN
        ax.set_xticks(range(0, count, step), ticks, rotation=90 if crowded else 0)
        ax.set_xlim(-0.7, count - 0.3)
        ax.axhline(0, color="0.6", lw=0.8, zorder=0)
    else:
        ax.set_yticks(range(len(panel.ticks)), [wrapped(x, _LEVEL_LETTERS) for x in panel.ticks])
        ax.set_ylim(count - 0.5, -0.5)
        if not panel.ticks:
            ax.set_xlim(ax.get_xlim())  # Zero may be far from a lone parameter, such as sigma.
        ax.axvline(0, color="0.6", lw=0.8, zorder=0)
        ax.locator_params(axis="x", nbins=4)
        ax.ticklabel_format(axis="x", scilimits=(-3, 5))
    ax.set_title(wrapped(panel.title, 30 * panel.span), fontsize=9)
    ax.tick_params(labelsize=8)


def draw_panels(figure: "Figure", panels: Sequence[Panel], tables: Tables) -> list["Axes"]:
    """Lone parameters first and long factors last. The axes come in the order of the panels."""
    from matplotlib.lines import Line2D

    bands = []
    for span in (1, 2, _ACROSS):
        places, across = [k for k, own in enumerate(panels) if own.span == span], _ACROSS // span
        rows = [places[start : start + across] for start in range(0, len(places), across)]
        if rows:
            heights = [max(panels[k].height(len(tables)) for k in row) for row in rows]
            bands.append((span, rows, heights))
    columns = max(span * len(rows[0]) for span, rows, _ in bands)
    totals = [
        sum(heights) + sum(max(panels[k].margin for k in row) for row in rows)
        for _, rows, heights in bands
    ]
    figure.set_size_inches(max(_COLUMN * columns, 4), sum(totals) + 0.1)
    figure.set_layout_engine("constrained")
    whole, axes = figure.add_gridspec(len(bands), 1, height_ratios=totals), {}
    for band, (span, rows, heights) in zip(whole, bands, strict=True):
        grid = band.subgridspec(len(rows), columns // span, height_ratios=heights)
        for down, row in enumerate(rows):
            for along, place in enumerate(row):
                axes[place] = figure.add_subplot(grid[down, along])
                _draw(axes[place], panels[place], tables)
    if len(tables) > 1:
        keys = {x: Line2D([], [], color=f"C{k}", marker="o", ms=4) for k, x in enumerate(tables)}
        legend_above(figure, keys)
    return [axes[place] for place in range(len(panels))]
