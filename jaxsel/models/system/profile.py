"""The likelihood's profile in one correlation."""

from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from jaxsel.exceptions import OptionError
from jaxsel.latent.parameters import COUNT_RHO_LIMIT
from jaxsel.models.system.first_step import first_step
from jaxsel.models.system.maxima import box_with, climb, reached_maximum

if TYPE_CHECKING:
    from jaxsel.models.system.model import SystemModel


def profile_likelihood(model: "SystemModel", label: str, values: np.ndarray) -> pd.Series:
    """The highest log-likelihood found with the correlation held at each value; NaN if none."""
    layout, names = model.design.layout, [own.name for own in model.design.labels]
    slot = names.index(label)
    j, k = next(pair for pair, place in layout.correlation_slots.items() if place == slot)
    if layout.equations[j].links[0] != k:
        raise OptionError(
            f"{label} is held only through partial correlations, so it has no profile."
        )
    if slot in layout.count_correlation_slots:
        # Beyond this limit a count's likelihood cannot be computed well.
        values = values * COUNT_RHO_LIMIT / np.max(np.abs(values))
    heights = []
    with jax.enable_x64(True):
        data = jax.device_put(model.design.arrays)
        start = first_step(model, data)[0]
        for value in values:
            (end,) = climb(data, start, box_with(layout, model.held | {slot: np.arctanh(value)}))
            heights.append(
                model.user_loglik(end.maximum.loglik) if reached_maximum(end) else np.nan
            )
    return pd.Series(heights, pd.Index(values, name=label), name="loglik")
