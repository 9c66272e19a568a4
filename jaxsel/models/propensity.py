"""Reweighting a selected sample by its propensity to be selected (Obrizan, 2010, section 2.3.1)."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxsel.data.frames import as_frame
from jaxsel.exceptions import DataError, check_count
from jaxsel.models.base import Table
from jaxsel.models.single import Probit


def propensity_weights(
    selection: str, data: Table, *, groups: int = 10, selected: Hashable = None
) -> pd.Series:
    """Sampling weights that make the selected rows represent all rows.

    Rows are sorted into groups by a probit's probability of selection. This corrects only for
    selection on the covariates.

    Args:
        selection: `selected ~ regressors`.
        data: the table.
        groups: the number of groups; ten gives deciles.
        selected: as for `Heckman`.

    Returns:
        A weight for each row. A selected row's is the inverse of its group's selected share. Other
        rows get zero, and rows with a missing value NaN.
    """
    frame, groups = as_frame(data), check_count("groups", groups, 1)
    model = Probit(selection, frame, positive=selected)
    chance, chosen = model.fit().predict().to_numpy(), model.design.equations["outcome"].values
    # Tied scores stay in one group.
    group = np.searchsorted(np.quantile(chance, np.arange(1, groups) / groups), chance)
    shares = pd.Series(chosen).groupby(group).transform("mean").to_numpy()
    if (shares == 0).any():
        raise DataError(
            "In one group of the propensity score no row is selected, so no weights can represent "
            "that group. Set groups= to a smaller number."
        )
    weights = np.full(len(frame), np.nan)
    weights[model.design.kept] = chosen / shares
    return pd.Series(weights, frame.index, name="propensity_weight")
