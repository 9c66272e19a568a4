"""What a changepoint regression predicts."""

from dataclasses import replace

import jax.numpy as jnp
import pandas as pd
from jax import Array

from jaxsel.data.expressions import Expression
from jaxsel.models.predictors.reading import Encodings, Outcome, number
from jaxsel.results.parts import Regressors
from jaxsel.results.prediction import Prediction


def _kinked(indices: Array, scalars: Array) -> Array:
    (first, time), (changepoint, slope_change) = indices, scalars
    since = time - changepoint
    return first + slope_change * jnp.where(since <= 0, 0.0, since)


def _jumping(indices: Array, scalars: Array) -> Array:
    before, after, time = indices
    return jnp.where(time > scalars[0], after, before) + 0 * time


def changepoint_predictors(
    encodings: Encodings, frame: pd.DataFrame, time: Expression, kink: bool
) -> dict[str, Prediction]:
    encoding = encodings["outcome"]
    outcome = Outcome([encoding], frame)
    if kink:
        parts = [Regressors.named(0, encoding, "outcome"), number(1, time)]
        return {"mean": outcome.prediction("mean", parts, _kinked, ["changepoint", "slope_change"])}
    regimes = Regressors.named(0, encoding, "before"), Regressors.named(1, encoding, "after")
    mean = outcome.prediction("mean", [*regimes, number(2, time)], _jumping, ["changepoint"])
    note = (
        f"The effect of {time.text} is its slope within each regime, and leaves out the jump at "
        "the changepoint. For the jump, compare predict() at times on either side."
    )
    return {"mean": replace(mean, slope_notes=dict.fromkeys(time.variables, note))}
