"""What is computed from a family's draws: evidence, pointwise likelihoods and new data."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy.special import logsumexp

from jaxsel.exceptions import OptionError, check_choice
from jaxsel.families.conjugate import Exact
from jaxsel.mcmc.evidence import FROM_DRAWS
from jaxsel.models.base import check_count, check_enough_draws, check_pointwise_size
from jaxsel.models.predictive import check_data_sets
from jaxsel.numerics.draws import make_key
from jaxsel.results.evidence import Evidence, checked_evidence
from jaxsel.results.posterior import Posterior
from jaxsel.results.predictive import Predictive

if TYPE_CHECKING:
    from jaxsel.models.family.model import FamilyModel

_log_evidences = jax.jit(lambda family, data, prior: Exact(family).log_evidences(data, prior))
_draw_prior = jax.jit(lambda family, key, data, prior: family.draw_prior(key, data, prior))
_point_at = jax.jit(lambda family, values, data: family.point_at(values, data))
_simulate = jax.jit(lambda family, key, point, data: family.simulate(key, point, data)[1])


def own_values(model: "FamilyModel", result: Any) -> np.ndarray:
    """The draws, or a fit's estimates as one draw, of shape (chain, draw, parameter)."""
    if list(result.kinds) != list(model.setup.kinds):
        raise OptionError("This needs the draws of the model's parameters, not derived ones.")
    return result.values if isinstance(result, Posterior) else result.estimates[None, None]


def log_evidences(model: "FamilyModel") -> np.ndarray:
    """Those of a conjugate model's candidates."""
    with jax.enable_x64(True):
        return np.asarray(_log_evidences(*model.setup[:2], model.prior_arrays()))


@partial(jax.jit, static_argnums=0)
def _from_draws(method: str, key: Array, values: Array, family: Any, data: Any, prior: Any) -> Any:
    points = jax.vmap(partial(lax.map, partial(family.point_at, data=data)))(values)
    return FROM_DRAWS[method](key, partial(family.log_density, data=data, prior=prior), points)


def log_marginal_likelihood(
    model: "FamilyModel", result: Posterior, method: str | None, seed: int
) -> Evidence:
    family, data, *_ = model.setup
    methods = ["exact"] * isinstance(model.kernel("auto", family), Exact) + [
        *FROM_DRAWS
    ] * model.smooth
    if not methods:
        raise OptionError("This model has no marginal likelihood here. Compare it by LOO.")
    method, values = method or methods[0], own_values(model, result)
    check_choice("method", method, methods, " for this model")
    if method == "exact":
        return Evidence(float(logsumexp(log_evidences(model))), 0.0, method)
    check_enough_draws(method, values)
    with jax.enable_x64(True):
        key = make_key(check_count("seed", seed, 0))
        found = _from_draws(method, key, values, family, data, model.prior_arrays())
        return checked_evidence(found, method)


@jax.jit
def _pointwise(values: Array, family: Any, data: Any) -> Array:
    return lax.map(lambda own: family.units(family.point_at(own, data), data), values)


def pointwise_log_likelihood(model: "FamilyModel", result: Posterior) -> np.ndarray:
    """By independent unit: a row, or a group of rows with its effects integrated out."""
    values, repeats = own_values(model, result), model.units.weight.astype(int)
    check_pointwise_size(values, repeats.sum())
    with jax.enable_x64(True):
        terms = np.asarray(_pointwise(values.reshape(-1, values.shape[-1]), *model.setup[:2]))
    return np.repeat(terms, repeats, axis=1).reshape(*values.shape[:2], -1)


def predictive(model: "FamilyModel", result: Any, count: int, seed: int) -> Predictive:
    """Data sets from a result, or from the prior if that is None. Groups get new effects."""
    count, seed = check_data_sets(count), check_count("seed", seed, 0)
    family, template = model.setup.family, model.template()
    values = None if result is None else np.concatenate(own_values(model, result))
    prior = model.prior_arrays() if result is None else None

    def table(data: Any) -> pd.DataFrame:
        return model.rows_in_use().assign(**model.responses(data))

    def one(number: int) -> pd.DataFrame:
        with jax.enable_x64(True):
            first, second = jax.random.split(jax.random.fold_in(make_key(seed), number))
            if values is None:
                point = _draw_prior(family, first, template, prior)
            else:
                point = _point_at(family, values[number * len(values) // count], template)
            return table(jax.device_get(_simulate(family, second, point, template)))

    return Predictive(
        "prior" if result is None else "posterior", table(model.setup.data), count, one
    )
