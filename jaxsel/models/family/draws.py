"""What is computed from a family's draws: evidence, pointwise likelihoods and new data."""

from functools import partial

import jax
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy.special import logsumexp

from jaxsel.estimators.evidence import (
    check_data_sets,
    check_enough_draws,
    check_pointwise_size,
    reported_values,
)
from jaxsel.exceptions import OptionError, check_choice, check_count
from jaxsel.families.base import Family
from jaxsel.families.conjugate import Exact
from jaxsel.mcmc.evidence import FROM_DRAWS
from jaxsel.models.family.base import StatedFamily
from jaxsel.numerics.draws import make_key
from jaxsel.results.base import Result
from jaxsel.results.evidence import Evidence, checked_evidence
from jaxsel.results.posterior import Posterior
from jaxsel.results.predictive import Predictive
from jaxsel.runtime.entry import double_precision

_log_evidences = jax.jit(lambda family, data, prior: Exact(family).log_evidences(data, prior))
_draw_prior = jax.jit(lambda family, key, data, prior: family.draw_prior(key, data, prior))
_point_at = jax.jit(lambda family, values, data: family.point_at(values, data))
_simulate = jax.jit(lambda family, key, point, data: family.simulate(key, point, data)[1])


def log_evidences(model: StatedFamily) -> np.ndarray:
    """Those of a conjugate model's candidates."""
    with double_precision():
        return np.asarray(_log_evidences(*model.setup[:2], model.prior_arrays()))


@partial(jax.jit, static_argnums=0)
def _from_draws(
    method: str, key: Array, values: Array, family: Family, data: tuple, prior: tuple
) -> tuple[Array, Array]:
    points = jax.vmap(partial(lax.map, partial(family.point_at, data=data)))(values)
    return FROM_DRAWS[method](key, partial(family.log_density, data=data, prior=prior), points)


def log_marginal_likelihood(
    model: StatedFamily, result: Posterior, method: str | None, seed: int
) -> Evidence:
    family, data, *_ = model.setup
    methods = ["exact"] if isinstance(model.kernel("auto", family), Exact) else []
    if model.smooth:
        methods += FROM_DRAWS
    if not methods:
        raise OptionError(
            "The marginal likelihood is not available for this model. Use the leave-one-out score "
            "of js.compare."
        )
    method, values = method or methods[0], model.engine_draws(result)
    check_choice("method", method, methods, " for this model")
    if method == "exact":
        return Evidence(float(logsumexp(log_evidences(model))), 0.0, method)
    check_enough_draws(method, values)
    with double_precision():
        key = make_key(check_count("seed", seed, 0))
        found = _from_draws(method, key, values, family, data, model.prior_arrays())
        return checked_evidence(found, method)


@jax.jit
def _pointwise(values: Array, family: Family, data: tuple) -> Array:
    return lax.map(
        lambda own: family.unit_log_likelihoods(family.point_at(own, data), data), values
    )


def pointwise_log_likelihood(model: StatedFamily, result: Posterior) -> np.ndarray:
    """By independent unit: a row, or a group of rows with its effects integrated out."""
    values, repeats = model.engine_draws(result), model.posed.weight.astype(int)
    check_pointwise_size(values, int(repeats.sum()))
    with double_precision():
        terms = np.asarray(_pointwise(values.reshape(-1, values.shape[-1]), *model.setup[:2]))
    return np.repeat(terms, repeats, axis=1).reshape(*values.shape[:2], -1)


@jax.jit
def _prior_values(keys: Array, family: Family, data: tuple, prior: tuple) -> Array:
    return lax.map(
        lambda key: family.values(family.draw_prior(key, data, prior), data, prior), keys
    )


def prior_draws(model: StatedFamily, posterior: Posterior, count: int, seed: int) -> pd.DataFrame:
    """The parameters, from the prior."""
    family, report = model.setup.family, model.posed.report
    reported_values(posterior, report)
    if type(family).draw_prior is Family.draw_prior:
        raise OptionError(f"{type(family).__name__} has no draw_prior(), which this needs.")
    with double_precision():
        keys = jax.random.split(make_key(check_count("seed", seed, 0)), count)
        values = jax.device_get(_prior_values(keys, family, model.setup.data, model.prior_arrays()))
    return pd.DataFrame(report.values(values), columns=list(report.kinds))


def predictive(model: StatedFamily, result: Result | None, count: int, seed: int) -> Predictive:
    """Data sets from a result, or from the prior if that is None. Groups get new effects."""
    count, seed = check_data_sets(count), check_count("seed", seed, 0)
    family, template = model.setup.family, model.template()
    values = None if result is None else np.concatenate(model.engine_draws(result))
    prior = model.prior_arrays() if result is None else None

    def table(data: tuple) -> pd.DataFrame:
        return model.rows_in_use().assign(**model.responses(data))

    def one(number: int) -> pd.DataFrame:
        with double_precision():
            first, second = jax.random.split(jax.random.fold_in(make_key(seed), number))
            if values is None:
                point = _draw_prior(family, first, template, prior)
            else:
                point = _point_at(family, values[number * len(values) // count], template)
            return table(jax.device_get(_simulate(family, second, point, template)))

    return Predictive(
        "prior" if result is None else "posterior", table(model.setup.data), count, one
    )


def prior_predictive(self: StatedFamily, draws: int = 200, seed: int = 0) -> Predictive:
    """Simulate data sets from the prior, at the observed covariates.

    Returns:
        A `Predictive` of `draws` data sets.
    """
    return predictive(self, None, draws, seed)


def posterior_predictive(
    model: StatedFamily, posterior: Posterior, draws: int, seed: int
) -> Predictive:
    return predictive(model, posterior, draws, seed)
