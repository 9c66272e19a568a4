"""What a changepoint regression predicts."""

from typing import Any

import jax.numpy as jnp
import pandas as pd

from jaxsel.data.expressions import Expression
from jaxsel.models.predictors.reading import Encodings, reading
from jaxsel.results.prediction import Predictor


def changepoint_predictors(
    encodings: Encodings, frame: pd.DataFrame, time: Expression, kink: bool
) -> dict[str, Predictor]:
    count = len(encodings["outcome"].columns)

    def indices(vector: Any, inputs: tuple) -> tuple:
        (matrix, time), changed = inputs, vector[count:-2]
        first, since = matrix @ vector[:count], time - vector[-1]
        return first, first + changed[0] * since if kink else matrix @ changed, since

    def mean(_: Any, at: tuple) -> Any:
        return jnp.where(at[2] > 0, at[1], at[0]) + 0 * at[2]

    return {"mean": reading(encodings, frame, "mean", ["outcome"], time)(indices, mean)}
