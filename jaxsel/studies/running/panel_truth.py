"""The true values of `PanelHeckman`."""

import math
from collections.abc import Iterable

import numpy as np

from jaxsel.data import terms
from jaxsel.models.panel.model import PanelHeckman
from jaxsel.studies.config.schema import Cell
from jaxsel.studies.running.system_truth import matching_equations, truth_under
from jaxsel.studies.simulation.effects import GroupEffects
from jaxsel.studies.simulation.equations import EquationOptions
from jaxsel.studies.simulation.simulator import DescribedSimulator


def panel_truth(
    simulator: DescribedSimulator,
    model: PanelHeckman,
    cell: Cell,
    labels: Iterable[str],
) -> dict[str, float]:
    """Those of the rows' system, and then of the group means, the effects and the two steps."""
    structure, equations, errors = model.stated, simulator.table.equations, simulator.errors(cell)
    panel, matches = structure.panel, matching_equations(simulator, structure)
    assert panel is not None
    places = {name: list(equations).index(source) for name, source in matches.items()}
    between = GroupEffects(simulator.table, cell).intercept_covariance()
    spreads = np.sqrt(np.diagonal(between))
    same_groups = all(equations[x].group in (None, panel.group.text) for x in matches.values())
    truth = truth_under(simulator, model, cell, errors)
    for name, j in places.items():
        unit = errors.scales[j] if structure.equations[name].kind == "binary" else 1.0
        means = EquationOptions(simulator.table, matches[name], cell).by_term("means")
        stated = {terms.term_name(term): value for term, value in means.items()}
        for mean in panel.means:
            value = stated.get(mean.expression.text, 0.0) if same_groups else math.nan
            truth[f"{name}[{mean.name}]"] = value / unit
        truth[f"sigma_effect[{name}]"] = spreads[j] / unit if same_groups else math.nan
    if len(places) < 2:
        return truth
    j, k = places["selection"], places["outcome"]
    if same_groups and spreads[j] * spreads[k] > 0:
        truth["rho_effects"] = between[j, k] / (spreads[j] * spreads[k])

    # The two steps see one error in each equation: the sum of the effect and the row's.
    total = errors.moments()[1] + between
    mills = total[j, k] / math.sqrt(total[j, j]) if errors.law == "normal" else math.nan
    time = panel.time.text if panel.time else None
    trend = any(time in x.variables for term in simulator.terms[matches["outcome"]] for x in term)
    for label in labels:
        if label.startswith("lambda["):
            truth[label] = mills
        elif (
            label.startswith(f"outcome[{time}=")
            and () in structure.equations["outcome"].parsed.terms
        ):
            truth[label] = math.nan if trend else 0.0
    return truth
