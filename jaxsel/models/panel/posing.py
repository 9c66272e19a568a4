"""From a pooled selection problem to a panel's: its groups, their checks, and its labels."""

from dataclasses import replace

import numpy as np
from jax import Array

from jaxsel.data.panel import Panel
from jaxsel.data.source import Categories, Source
from jaxsel.data.structure import Label
from jaxsel.families.base import Family
from jaxsel.latent.panel import PanelData
from jaxsel.latent.system import SystemData
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import replaced
from jaxsel.problem import Problem, Report


def _groups(source: Source, panel: Panel) -> Categories:
    xp, name = source.array_module, panel.group.text
    groups = source.categories(panel.group)
    source.require(len(groups.levels) > 1, f"All rows are in one group of {name!r}. Use Heckman")
    source.require(
        len(groups.levels) < len(source),
        f"Every group of {name!r} has only one row, so this is no panel, and a group's effects "
        "cannot be distinguished from a row's errors. Check group=, or use Heckman",
    )
    if panel.time is not None:
        periods = source.categories(panel.time)
        pairs = groups.codes * len(periods.levels) + periods.codes
        order = xp.argsort(pairs, stable=True)
        source.require(
            replaced(xp.ones(len(pairs), bool), order[1:], xp.diff(pairs[order]) > 0),
            f"A group may have one row in each period, but a pair of {name!r} and "
            f"{panel.time.text!r} is repeated",
        )
    return groups


def _group_weights(source: Source, groups: Categories) -> Array:
    xp, by_row = source.array_module, source.weights
    weights = replaced(xp.zeros(len(groups.levels)), groups.codes, by_row)
    source.require(
        xp.isclose(weights[groups.codes], by_row, rtol=1e-6, atol=0),
        "A weight is that of a whole group, and must be the same on all its rows. It differs from "
        "that of the group's last row",
    )
    return weights


def _report(pooled: Problem[SystemData]) -> Report:
    """In the order that `jaxsel.latent.panel` states, and reported with the outcome first."""
    layout, (_, scale) = pooled.data.layout, pooled.scales
    count, first = layout.coefficient_count, layout.coefficient_slices[1].start
    scales = {"sigma_effect[selection]": 1.0, "sigma_effect[outcome]": scale}
    scales |= {"sigma": scale} if layout.scale_slots else {}
    labels = [*pooled.report.labels[:count], *(Label(name, "sigma") for name in scales)]
    labels += [Label("rho_effects", "rho"), Label("rho", "rho")]
    to_user = pooled.report.to_user
    if to_user is not None:
        to_user = linalg.block_diagonal(to_user[:count, :count], np.diag(list(scales.values())))
    order = *range(first, count), *range(first), *range(count, len(labels))
    return Report(tuple(labels), to_user, order)


def panel_problem(
    pooled: Problem, source: Source, panel: Panel, family: Family | None
) -> Problem[PanelData]:
    xp, rows, groups = source.array_module, pooled.data, _groups(source, panel)
    data = PanelData(
        rows._replace(weight=(rows.weight > 0).astype(rows.weight.dtype)),
        xp.pad(groups.codes, (0, len(rows.weight) - len(source))),
        _group_weights(source, groups),
    )
    return replace(
        pooled,
        family=family,
        data=data,
        report=_report(pooled),
        unit_count=len(groups.levels),
        unit_of_row=groups.codes,
        levels=groups.levels,
        has_two_step=False,
    )
