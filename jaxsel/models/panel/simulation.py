"""Draws from a panel's prior, and data sets simulated at its covariates. Groups get new effects."""

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsel.estimators.evidence import check_data_sets, reported_values
from jaxsel.exceptions import OptionError, check_count
from jaxsel.families.panel_prior import PanelPrior, draw_errors, natural, point_at
from jaxsel.latent.panel import PanelData
from jaxsel.models.panel.prior import panel_prior
from jaxsel.models.panel.weights import unweighted
from jaxsel.models.system.base import StatedSystem
from jaxsel.models.system.observed import observed_frame
from jaxsel.models.system.simulation import data_set
from jaxsel.numerics.draws import make_key
from jaxsel.results.base import Result
from jaxsel.results.posterior import Posterior
from jaxsel.results.predictive import Predictive
from jaxsel.runtime.entry import double_precision

_draw_errors = jax.jit(draw_errors, static_argnums=4)


@jax.jit
def _prior_values(keys: Array, data: PanelData, prior: PanelPrior) -> Array:
    return jax.vmap(lambda key: natural(prior.draw(key, data), data.rows.layout))(keys)


def _from_prior(model: StatedSystem, count: int, seed: int) -> np.ndarray:
    """Reported values, a row per draw."""
    problem = unweighted(model.posed)
    with double_precision():
        keys = jax.random.split(jax.random.fold_in(make_key(seed), 0), count)
        values = _prior_values(keys, problem.data, panel_prior(model, problem))
    return np.asarray(problem.report.values(jax.device_get(values)))


def _predictive(model: StatedSystem, source: str, reported: np.ndarray, seed: int) -> Predictive:
    design, groups = model.design, model.unit_of_row()
    values = model.posed.report.engine_order(reported)
    # A fit may lie on a boundary, where the point would be infinite.
    values[:, -2:] = np.clip(values[:, -2:], -1 + 1e-12, 1 - 1e-12)

    def one(number: int) -> pd.DataFrame:
        with double_precision(), np.errstate(divide="ignore"):
            key = jax.random.fold_in(make_key(seed), number + 1)
            point = point_at(values[number], design.layout)
            _, errors = _draw_errors(key, point, design.layout, groups, model.posed.unit_count)
            return data_set(design, values[number], np.asarray(errors), {}, key)

    return Predictive(source, observed_frame(design), len(values), one)


def prior_draws(model: StatedSystem, posterior: Posterior, count: int, seed: int) -> pd.DataFrame:
    reported_values(posterior, model.posed.report)
    values = _from_prior(model, count, check_count("seed", seed, 0))
    return pd.DataFrame(values, columns=list(model.posed.report.kinds))


def prior_predictive(self: StatedSystem, draws: int = 200, seed: int = 0) -> Predictive:
    """Simulate data sets from the prior, at the observed covariates.

    Returns:
        A `Predictive` of `draws` data sets.
    """
    model, seed = self.as_stated, check_count("seed", seed, 0)
    count = check_data_sets(draws, 3 * len(model.posed.report.labels))
    return _predictive(model, "prior", _from_prior(model, count, seed), seed)


def posterior_predictive(
    model: StatedSystem, posterior: Result, draws: int, seed: int
) -> Predictive:
    """From evenly spaced draws, or from a fit's estimates."""
    values = np.concatenate(reported_values(posterior, model.posed.report))
    count, seed = check_data_sets(draws, values.shape[1]), check_count("seed", seed, 0)
    chosen = np.linspace(0, len(values) - 1, count).astype(int)
    return _predictive(model, "posterior", values[chosen], seed)


def simulated_residuals(
    model: StatedSystem, result: Result, equation: str | None, count: int
) -> list[pd.Series]:
    """The outcome's residuals in each of so many simulated panels; NaN where it is not selected."""
    outcome = model.stated.equations[equation or "outcome"]
    if outcome.kind != "continuous" or outcome.parsed.response is None:
        raise OptionError("Residual quantiles are for a continuous response.")
    column, mean = outcome.parsed.response.text, result.predict(kind="conditional").to_numpy()
    return [frame[column] - mean for frame in posterior_predictive(model, result, count, 0)]
