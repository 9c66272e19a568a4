"""What a linear regression predicts."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.frames import select_columns
from jaxsel.estimators.evidence import check_pointwise_size
from jaxsel.exceptions import check_count
from jaxsel.models.predictors.levels import in_levels, lognormal
from jaxsel.models.predictors.reading import Encodings, Outcome
from jaxsel.results.described import needs_original_result
from jaxsel.results.parts import Regressors
from jaxsel.results.posterior import Posterior
from jaxsel.results.prediction import Prediction
from jaxsel.results.scenario import new_rows
from jaxsel.results.uncertainty import row_slices


def _constant_sigma(indices: Array, scalars: Array) -> Array:
    return scalars[0] + 0 * indices[0]


def _sigma_of_log_variance(indices: Array, scalars: Array) -> Array:
    return jnp.exp(indices[0] / 2)


def linear_predictors(encodings: Encodings, frame: pd.DataFrame) -> dict[str, Prediction]:
    outcome = Outcome([encodings["outcome"]], frame)
    mean = [Regressors.named(0, encodings["outcome"], "outcome")]
    if "variance" in encodings:
        parts = [Regressors.named(0, encodings["variance"], "variance")]
        variance = Outcome([encodings["variance"]], frame)
        sigma = variance.prediction("sigma", parts, _sigma_of_log_variance, (), (0, np.inf))
    else:
        sigma = outcome.prediction("sigma", mean, _constant_sigma, ["sigma"], (0, np.inf))
    return {"mean": outcome.prediction("mean", mean), "sigma": sigma}


def _mean_in_levels(indices: Array, scalars: Array) -> Array:
    mean, log_variance = indices
    return jnp.exp(mean + jnp.exp(log_variance) / 2)


def linear_in_levels(encodings: Encodings, frame: pd.DataFrame) -> Prediction:
    """Under normal errors."""
    if "variance" not in encodings:
        return lognormal(linear_predictors(encodings, frame)["mean"])
    names = ("outcome", "variance")
    parts = [Regressors.named(j, encodings[name], name) for j, name in enumerate(names)]
    both = Outcome([encodings[name] for name in names], frame).prediction("mean", parts)
    return in_levels(both, _mean_in_levels, ())


def new_responses(
    encodings: Encodings, training: pd.DataFrame, posterior: Posterior, new: object, seed: int
) -> pd.DataFrame:
    """A response for each draw and each new row."""
    if "coefficient" not in posterior.kinds.values():
        raise needs_original_result()
    draws, rng = posterior.draws, np.random.default_rng(check_count("seed", seed, 0))
    frame, uncertainty = new_rows(new), posterior.uncertainty()
    check_pointwise_size(posterior.values, len(frame))
    predictions = linear_predictors(encodings, training)
    shape = len(draws), len(frame)
    responses = rng.standard_t(draws[["nu"]], shape) if "nu" in draws else rng.normal(size=shape)
    variables = [name for own in predictions.values() for name in own.variables]
    rows = select_columns(frame, variables)
    for part in row_slices(len(rows), uncertainty.rows_at_once):
        mean, sigma = (
            uncertainty.records(own.quantity(own.reader().read(rows.iloc[part]))).T
            for own in predictions.values()
        )
        responses[:, part] = mean + sigma * responses[:, part]
    return pd.DataFrame(responses, draws.index, frame.index)
