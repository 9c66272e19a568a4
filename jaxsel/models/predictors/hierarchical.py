"""What a hierarchical model predicts."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsel.data.expressions import Expression
from jaxsel.exceptions import DataError, listing
from jaxsel.models.predictors.reading import Encodings, reading
from jaxsel.results.base import Result
from jaxsel.results.posterior import Posterior
from jaxsel.results.prediction import Predictor


def _group_numbers(group: Expression, levels: tuple, frame: pd.DataFrame) -> np.ndarray:
    series = frame[group.text]
    numbers = pd.Index(levels).get_indexer(series.astype(object))
    if (numbers < 0).any():
        raise DataError(
            f"The group {listing(series[numbers < 0].unique().tolist())} was not fitted. "
            "Use kind='mean' for new groups."
        )
    return numbers


def hierarchical_predictors(
    encodings: Encodings, frame: pd.DataFrame, group: Expression, levels: tuple, result: Result
) -> dict[str, Predictor]:
    count, first = len(encodings["outcome"].columns), len(result.kinds)

    def common(vector: Any, inputs: tuple) -> Any:
        return inputs[0] @ vector[:count]

    def own(vector: Any, inputs: tuple) -> Any:
        effects = vector[first:].reshape(-1, len(levels)).T[inputs[2]]
        return common(vector, inputs) + jnp.sum(effects * inputs[1], axis=1)

    found = {"mean": reading(encodings, frame, "mean", ["outcome"])(common, lambda _, index: index)}
    if isinstance(result, Posterior):
        plain = reading(encodings, frame, "group", ["outcome", "random"])(
            own, lambda _, index: index
        )
        found["group"] = replace(
            plain,
            inputs=lambda frame: (*plain.inputs(frame), _group_numbers(group, levels, frame)),
            given=group.variables,
        )
    return found
