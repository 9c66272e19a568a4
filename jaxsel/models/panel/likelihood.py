"""When a panel has no maximum-likelihood estimate, and what it means if that is on a boundary."""

from collections.abc import Mapping

import numpy as np

from jaxsel.exceptions import EstimationError, OptionError
from jaxsel.latent.panel import PanelData
from jaxsel.mle.panel_likelihood import row_kinds
from jaxsel.numerics.arrays import on_host

_HELD = "It has no standard error, and the other standard errors treat it as fixed."


def require_likelihood(data: PanelData, outcome_kind: str) -> None:
    if outcome_kind != "continuous":
        raise OptionError("In a panel, fit() is for a continuous outcome. Use sample().")
    if not on_host(data):
        return
    selected, unselected = (data.by_group(rows) * (data.weight > 0) for rows in row_kinds(data))
    if not np.any(selected > 1):
        raise EstimationError(
            "No group has two selected rows, so the outcome's group effects cannot be told from "
            "its errors. Use Heckman, with cluster= for the groups."
        )
    if not np.any(selected * unselected):
        raise EstimationError(
            "Every group is selected on all its rows or on none, so sigma_effect[selection] is "
            "infinite, and nothing tells of rho. Use Heckman, with cluster= for the groups."
        )


def _boundary_message(label: str, values: Mapping[str, float]) -> str:
    """For a parameter that ended on a limit."""
    value, equation = values[label], label.partition("[")[2].removesuffix("]")
    if equation and value == 0:
        return (
            f"{label} is at its boundary, zero: the groups do not differ in the {equation} "
            "equation by more than chance and the regressors explain. It has no standard error. "
            "Nor has rho_effects, which then means nothing and is given as zero."
        )
    if equation:
        cause = f"{value:.0f}: hardly any group is selected on some rows and not on others"
    elif label == "rho_effects":
        cause = f"{np.sign(value):+.0f}: one effect looks like a multiple of the other"
    else:
        cause = f"{np.sign(value):+.0f}: the equations' errors look identical"
    return f"{label} is at its boundary, {cause}. {_HELD}"


def boundary_messages(stopped: list[str], values: Mapping[str, float]) -> list[str]:
    """The correlation of an effect that has vanished needs no message of its own."""
    told = [label for label in stopped if label != "rho_effects" or values[label] != 0]
    return [_boundary_message(label, values) for label in told]
