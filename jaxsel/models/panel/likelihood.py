"""A panel's maximum-likelihood estimate: when it has none, its boundaries, and its profile."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsel.estimators.profile import profile_likelihood
from jaxsel.exceptions import EstimationError, OptionError
from jaxsel.families.panel_likelihood import Quadrature
from jaxsel.latent.panel import PanelData
from jaxsel.mle.panel_likelihood import row_kinds
from jaxsel.models.system.base import TREATED_AS_FIXED
from jaxsel.numerics.arrays import on_host
from jaxsel.problem import Problem

_ROUNDING = 1e-7
#: A profile reaches correlations near one, which need more nodes than usual.
_PROFILE_LEVEL = 2


def _fits_exactly_within(data: PanelData) -> bool:
    """Whether the regressors leave nothing of the outcome's changes within groups."""
    rows, seen = data.rows, row_kinds(data)[0] & (data.weight > 0)[data.groups]
    columns = np.vstack([rows.designs[1], rows.less_offset(1, rows.responses[1])])
    changes = data.within_groups(columns, seen)[:, seen].T  # type: ignore[arg-type]
    # A regressor that is constant within groups leaves rounding errors, which must explain nothing.
    varying = changes[:, :-1][:, abs(changes[:, :-1]).max(axis=0) > _ROUNDING]
    residuals = changes[:, -1] - varying @ np.linalg.lstsq(varying, changes[:, -1], _ROUNDING)[0]
    return bool(abs(residuals).max() <= _ROUNDING * np.ptp(columns[-1, seen]))


def require_likelihood(data: PanelData, outcome_kind: str) -> None:
    if outcome_kind != "continuous":
        raise OptionError("In a panel, fit() is for a continuous outcome. Use sample().")
    require_changes_within_groups(data)


def require_changes_within_groups(data: PanelData) -> None:
    """Refuse a table in which a group's effects cannot be told from its rows' errors."""
    if not on_host(data):
        return
    selected, unselected = (data.by_group(rows) * (data.weight > 0) for rows in row_kinds(data))
    if not np.any(selected > 1):
        raise EstimationError(
            "No group has two selected rows, so the outcome's group effects cannot be "
            "distinguished from its errors. Use Heckman, with cluster= for the groups."
        )
    if not np.any(selected * unselected):
        raise EstimationError(
            "Every group is selected on all its rows or on none, so sigma_effect[selection] is "
            "infinite, and the data say nothing about rho. Use Heckman, with cluster= for the "
            "groups."
        )
    if data.rows.layout.equations[1].rule.discrete:
        ones = data.by_group(data.rows.sides[1] > 0)
        if not np.any(ones * (selected - ones) > 0):
            raise EstimationError(
                "The outcome never changes within a group, so sigma_effect[outcome] is infinite. "
                "For an outcome that belongs to a whole group, use Heckman on one row per group."
            )
    elif _fits_exactly_within(data):
        raise EstimationError(
            "Within each group the outcome is constant, or changes exactly as the regressors "
            "predict, so sigma is zero and the likelihood has no maximum. For an outcome that "
            "belongs to a whole group, use Heckman on one row per group."
        )


def profile(
    problem: Problem[PanelData],
    label: str,
    values: np.ndarray,
    fixed: Mapping[str, float],
    constraints: Sequence[str],
) -> pd.Series:
    finer = replace(problem, data=Quadrature(problem.data).at(_PROFILE_LEVEL))
    return profile_likelihood(finer, label, values, fixed, constraints)


def _boundary_message(label: str, values: Mapping[str, float]) -> str:
    """For a parameter that ended on a limit."""
    value, equation = values[label], label.partition("[")[2].removesuffix("]")
    if equation and value == 0:
        return (
            f"{label} is at its boundary, zero: the groups do not differ in the {equation} "
            "equation by more than chance and the regressors explain. It has no standard error. "
            "rho_effects is then undefined, and is reported as zero with no standard error."
        )
    if equation:
        cause = f"{value:.0f}: hardly any group is selected on some rows and not on others"
    elif label == "rho_effects":
        cause = f"{np.sign(value):+.0f}: one effect looks like a multiple of the other"
    else:
        cause = f"{np.sign(value):+.0f}: the equations' errors look identical"
    return f"{label} is at its boundary, {cause}. {TREATED_AS_FIXED}"


def boundary_messages(stopped: list[str], values: Mapping[str, float]) -> list[str]:
    """The correlation of an effect that has vanished needs no message of its own."""
    told = [label for label in stopped if label != "rho_effects" or values[label] != 0]
    return [_boundary_message(label, values) for label in told]
