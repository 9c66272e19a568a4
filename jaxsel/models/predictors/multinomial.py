"""What a multinomial probit predicts."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import pandas as pd

from jaxsel.data.expressions import Expression
from jaxsel.families import covariances, multinomial
from jaxsel.models.predictors.reading import Encodings, reading
from jaxsel.results.prediction import Predictor


def choice_predictors(
    encodings: Encodings,
    frame: pd.DataFrame,
    varying: Mapping[str, Sequence[Expression]],
    alternatives: int,
    category: int,
) -> dict[str, Predictor]:
    size = alternatives - 1
    count = size * len(encodings["outcome"].columns) + len(varying)

    def utilities(vector: Any, inputs: tuple) -> Any:
        values = jnp.asarray(inputs[1:], float).reshape(len(varying), alternatives, len(inputs[0]))
        differences = jnp.swapaxes(values[:, 1:] - values[:, :1], 0, 1)
        return multinomial.mean_utilities(vector[:count], inputs[0].T, differences)

    def chance(vector: Any, means: Any) -> Any:
        spread = covariances.reported_matrix(jnp.insert(vector[count:], 0, 1), size)
        return multinomial.choice_probability(means, spread, category)

    def utility(_: Any, means: Any) -> Any:
        return means[category - 1] * (category > 0)

    more = [e for own in varying.values() for e in own]
    return {
        "probability": reading(encodings, frame, "probability", ["outcome"], *more)(
            utilities, chance, (0, 1)
        ),
        "latent": reading(encodings, frame, "latent", ["outcome"], *more)(utilities, utility),
    }
