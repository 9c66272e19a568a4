"""What a linear regression predicts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsel.data.frames import as_frame, select_columns
from jaxsel.estimators.evidence import check_pointwise_size
from jaxsel.exceptions import OptionError, check_count
from jaxsel.models.predictors.reading import Encodings, reading
from jaxsel.results.posterior import Posterior
from jaxsel.results.prediction import Predictor


def linear_predictors(encodings: Encodings, frame: pd.DataFrame) -> dict[str, Predictor]:
    count = len(encodings["outcome"].columns)

    def log_variance(vector: Any, inputs: tuple) -> Any:
        if "variance" in encodings:
            return inputs[0] @ vector[count : count + inputs[0].shape[1]]
        return 2 * jnp.log(vector[count]) + 0 * inputs[0][:, 0]

    mean = reading(encodings, frame, "mean", ["outcome"])
    sigma = reading(
        encodings, frame, "sigma", ["variance" if "variance" in encodings else "outcome"]
    )
    return {
        "mean": mean(lambda vector, inputs: inputs[0] @ vector[:count], lambda _, index: index),
        "sigma": sigma(log_variance, lambda _, index: jnp.exp(index / 2), (0, np.inf)),
    }


def new_responses(
    encodings: Encodings, training: pd.DataFrame, posterior: Posterior, new: object, seed: int
) -> pd.DataFrame:
    if "coefficient" not in posterior.kinds.values():
        raise OptionError("This needs the result of the model itself, not a derived one.")
    draws, rng = posterior.draws, np.random.default_rng(check_count("seed", seed, 0))
    frame, moments = as_frame(new), []
    check_pointwise_size(posterior.values, len(frame))
    for predictor in linear_predictors(encodings, training).values():
        inputs = predictor.inputs(select_columns(frame, predictor.variables))
        with jax.enable_x64(True):
            moments.append(np.asarray(jax.vmap(predictor, (0, None))(draws.to_numpy(), inputs)))
    shape = moments[0].shape
    noise = rng.standard_t(draws[["nu"]], shape) if "nu" in draws else rng.normal(size=shape)
    return pd.DataFrame(moments[0] + moments[1] * noise, draws.index, frame.index)
