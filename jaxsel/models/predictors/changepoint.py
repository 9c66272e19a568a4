"""What a changepoint regression predicts."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data import times
from jaxsel.data.expressions import Expression
from jaxsel.models.predictors.reading import Encodings, Outcome, number
from jaxsel.results.parts import Part, Regressors
from jaxsel.results.prediction import Prediction
from jaxsel.results.quantities import ONE


@dataclass(frozen=True)
class Clock:
    """Counts the days, or periods, of a column from the earliest that was fitted."""

    name: str
    dtype: times.TimeType
    origin: pd.Timestamp | pd.Period

    def read(self, frame: pd.DataFrame) -> pd.Series:
        return times.as_times(frame[self.name], self.dtype)

    def elapsed(self, frame: pd.DataFrame) -> np.ndarray:
        return times.difference(self.read(frame), pd.Series(self.origin, frame.index))


def clock_of(fitted: pd.Series) -> Clock | None:
    """None for a column that holds no dates."""
    dtype = times.time_type(fitted)
    if dtype is None:
        return None
    return Clock(str(fitted.name), dtype, times.as_times(fitted, dtype).min())


def _time_part(target: int, time: Expression, frame: pd.DataFrame) -> Part:
    clock = clock_of(frame[time.text])
    return Part(target, time.variables, clock.elapsed, [ONE]) if clock else number(target, time)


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
    outcome = Outcome([encoding], frame, numbers=time.variables)
    if kink:
        parts = [Regressors.named(0, encoding, "outcome"), _time_part(1, time, frame)]
        return {"mean": outcome.prediction("mean", parts, _kinked, ["changepoint", "slope_change"])}
    regimes = Regressors.named(0, encoding, "before"), Regressors.named(1, encoding, "after")
    parts = [*regimes, _time_part(2, time, frame)]
    mean = outcome.prediction("mean", parts, _jumping, ["changepoint"])
    note = (
        f"The effect of {time.text} is its slope within each regime, and leaves out the jump at "
        "the changepoint. For the jump, compare predict() at times on either side."
    )
    return {"mean": replace(mean, slope_notes=dict.fromkeys(time.variables, note))}
