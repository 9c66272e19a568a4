"""What a duration model predicts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsel.data.expressions import Expression
from jaxsel.families import survival
from jaxsel.models.predictors.reading import Encodings, reading
from jaxsel.results.prediction import Predictor


def duration_predictors(
    encodings: Encodings,
    frame: pd.DataFrame,
    time: Expression,
    edges: np.ndarray,
    discrete: bool,
    frailty: bool,
) -> dict[str, Predictor]:
    count = len(encodings["outcome"].columns) - 1
    end = count + len(edges) - 1

    def indices(vector: Any, inputs: tuple) -> tuple:
        return inputs[0][:, 1:] @ vector[:count], *inputs[1:]

    def at_time(kind: str, function: Any, most: float) -> Predictor:
        def link(vector: Any, at: tuple) -> Any:
            variance = vector[end] if frailty else None
            index = vector[count:end, None] + at[0]
            return function(index, edges, at[1], variance, discrete)

        made = reading(encodings, frame, kind, ["outcome"], time)(indices, link, (0, most))
        return replace(made, variables=encodings["outcome"].formula.variables, given=time.variables)

    return {
        "survival": at_time("survival", survival.survival, 1),
        "hazard": at_time("hazard", survival.hazard, 1 if discrete else np.inf),
        "latent": reading(encodings, frame, "latent", ["outcome"])(indices, lambda _, at: at[0]),
    }
