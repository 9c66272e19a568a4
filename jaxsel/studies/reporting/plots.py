"""A study's measures, with their Monte Carlo error bars."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsel.exceptions import OptionError, check_choice, suggestion
from jaxsel.results.coefficient_plot import legend_above, wrapped
from jaxsel.results.plots import panels
from jaxsel.studies.config.schema import StudyConfig

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 9


def cell_names(summary: pd.DataFrame, varying: bool = False) -> pd.Series:
    """Each row's cell in words, by all grid variables or just by those that vary."""
    grid = summary[summary.columns[: summary.columns.get_loc("estimator")]]
    grid = grid.loc[:, grid.nunique(dropna=False) > 1] if varying else grid

    def words(row: dict[str, object]) -> str:
        pairs = [(name, value) for name, value in row.items() if pd.notna(value)]
        return ", ".join(f"{k} = {v:g}" if isinstance(v, float) else f"{k} = {v}" for k, v in pairs)

    return pd.Series(list(map(words, grid.to_dict("records"))) or "", summary.index)


def default_parameters(summary: pd.DataFrame, measure: str) -> list[str]:
    """Tests of selection for size and power; else parameters on their plain scale, but for nu."""
    labels = summary.parameter[summary[measure].notna()]
    tested = labels.str.match(r"rho|lambda|\w+_test")
    wanted = tested if measure in ("size", "power") else ~labels.str.match(r"nu$|\w+\(")
    return labels[wanted].unique().tolist()[:_MOST_PANELS]


def nominal_levels(config: StudyConfig) -> dict[str, float]:
    """What each measure should be, if intervals and tests are right."""
    return {"coverage": config.level, "size": config.test_level, "rejection": config.test_level}


def plot_measure(
    figure: "Figure",
    summary: pd.DataFrame,
    measure: str,
    parameters: Sequence[str] | None = None,
    nominal: Mapping[str, float] | None = None,
) -> list["Axes"]:
    check_choice("measure", measure, [name for name in summary if f"{name}_mcse" in summary])
    unknown = sorted(set(parameters or ()) - set(summary.parameter))
    if unknown:
        hint = suggestion(unknown[0], summary.parameter.unique())
        raise OptionError(f"There is no parameter {unknown[0]!r}. {hint}")
    labels = list(parameters or default_parameters(summary, measure))
    if not labels:
        raise OptionError(f"No parameter of this study has a {measure}.")
    rows = summary.assign(cell=cell_names(summary, varying=True)).dropna(subset=measure)
    rows = rows[rows.parameter.isin(labels)]
    cells, names = rows.cell.unique().tolist(), summary.estimator.unique().tolist()
    ticks = [wrapped(cell, 32) for cell in cells]
    lines = 1 + max((tick.count("\n") for tick in ticks), default=0)
    height = 0.9 + len(cells) * max(0.11 * (len(names) + 0.5), 0.16 * lines)
    axes, aim = panels(figure, len(labels), 3.6, height, 3), (nominal or {}).get(measure)
    handles = {}
    for place, (ax, label) in enumerate(zip(axes, labels, strict=True)):
        for name, own in rows[rows.parameter == label].groupby("estimator"):
            turn = names.index(name)
            heights = np.array([cells.index(cell) for cell in own.cell]) + 0.7 * (
                (turn + 0.5) / len(names) - 0.5
            )
            errors = 1.96 * own[f"{measure}_mcse"].fillna(0)
            handles[str(name)] = ax.errorbar(
                own[measure], heights, xerr=errors, fmt="o", ms=3, color=f"C{turn}"
            )
        if measure == "bias":
            ax.axvline(0, color="0.6", lw=0.8, zorder=0)
        ax.set_yticks(range(len(cells)), ticks)
        ax.set(ylim=(len(cells) - 0.5, -0.5))
        ax.set_title(wrapped(label, 36), fontsize=9)
        ax.tick_params(labelsize=8, left=False, labelleft=place % 3 == 0)
    handles = {str(name): handles[str(name)] for name in names if str(name) in handles}
    if aim is not None:
        for ax in axes:
            line = ax.axvline(aim, color="0.4", ls="--", lw=1, zorder=0)
            least, most = ax.get_xlim()
            margin = 0.05 * (most - least)
            least, most = min(least, aim - margin), max(most, aim + margin)
            ax.set_xlim(max(least, -margin), min(most, 1 + margin))  # These measures are shares.
        handles[f"nominal {100 * aim:g}%"] = line
    if handles:
        legend_above(figure, handles)
    figure.supxlabel(f"{measure}, with 95% Monte Carlo intervals", fontsize=9)
    return axes
