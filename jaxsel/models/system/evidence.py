"""Marginal likelihoods, the Savage-Dickey ratio and pointwise log-likelihoods of a system."""

from functools import partial

import jax
import numpy as np
from jax import Array, lax

from jaxsel.estimators.evidence import (
    check_enough_draws,
    check_pointwise_size,
    engine_values,
    simulated_evidence,
)
from jaxsel.exceptions import OptionError, check_choice, check_count
from jaxsel.latent.components import component_rows
from jaxsel.latent.indices import add_smooths, linear_indices
from jaxsel.latent.likelihood import row_log_likelihood
from jaxsel.latent.parameters import position_of
from jaxsel.latent.system import SystemData
from jaxsel.mcmc import evidence, ordinates, smooth_evidence
from jaxsel.mcmc.ghk import SystemPaths
from jaxsel.mcmc.posterior import SystemPosterior
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.models.system import mixtures
from jaxsel.models.system.base import NEEDS_LIKELIHOOD, StatedSystem
from jaxsel.models.system.checks import check_sweep
from jaxsel.models.system.error_model import UNIDENTIFIED
from jaxsel.numerics.draws import make_key
from jaxsel.numerics.ghk import paths_for
from jaxsel.results.evidence import Evidence, checked_evidence
from jaxsel.results.posterior import Posterior
from jaxsel.runtime.entry import double_precision
from jaxsel.runtime.threads import one_blas_thread

_LEAST_SWEEPS = 5000
#: The paths of a simulated likelihood, for each row and draw.
_POINTWISE_PATHS = 32


def _arrays(model: StatedSystem, result: Posterior) -> SystemData:
    return model.design.arrays._replace(layout=model.estimated_layout(result))


def _check_likelihood(model: StatedSystem, what: str) -> None:
    layout = model.design.layout
    if layout.simulated and model.error_model.mixed:
        raise OptionError(
            f"{what} of mixture errors needs at most two discrete or censored responses per row."
        )
    if not (layout.integrable or layout.simulated):
        raise OptionError(f"{what} {NEEDS_LIKELIHOOD}")


@partial(jax.jit, static_argnums=(0, 1))
def _from_draws(
    method: str,
    target: SystemPosterior,
    key: Array,
    values: Array,
    data: SystemData,
    prior: SystemPrior,
) -> tuple[Array, Array]:
    def point(natural: Array) -> Array:
        return target.point_at(position_of(data.layout, natural), data.layout, prior)

    density = partial(target.log_density, data=data, prior=prior)
    value, error = evidence.FROM_DRAWS[method](key, density, jax.vmap(jax.vmap(point))(values))
    return value + target.log_prior_constant(data.layout, prior), error


def _sweep_settings(result: Posterior) -> dict[str, int]:
    """Gibbs runs at least as long as the posterior's own."""
    chains, draws, _ = result.values.shape
    length = max(draws * result.settings["thin"], _LEAST_SWEEPS)
    return {
        "chains": max(chains, 4),
        "draws": length,
        "warmup": max(result.settings["warmup"], 500),
    }


def _check_identified_prior(result: Posterior) -> None:
    if result.method == UNIDENTIFIED:
        raise OptionError(
            f"Draws by method={UNIDENTIFIED!r} give no marginal likelihood or Bayes factor, since "
            "its prior is on unidentified parameters. Use another method."
        )


def _functions(model: StatedSystem, result: Posterior) -> list[np.ndarray]:
    """The draws of each smooth term, in the engine's units."""
    design = model.design
    return [result.extras[t.label] / design.equations[t.equation].scale for t in design.smooths]


def _bridge_with_smooths(
    model: StatedSystem,
    result: Posterior,
    key: Array,
    values: Array,
    data: SystemData,
    prior: SystemPrior,
) -> tuple[Array, Array]:
    design, labels = model.design, list(result.kinds)
    variances = [
        result.values[..., labels.index(t.term.variance_label(t.equation))]
        * (t.data.reach / design.equations[t.equation].scale ** 2)
        for t in design.smooths
    ]
    found = np.asarray(values), _functions(model, result), np.stack(variances, axis=-1)
    wide, split = smooth_evidence.split_draws(data, prior, smooth_evidence.SmoothDraws(*found))
    check_enough_draws("bridge", np.concatenate([split.values, split.variances], axis=-1))
    law = model.error_model.sweep_law()
    return smooth_evidence.bridge_sampling(law, key, data, prior, wide, split)


def _simulated_evidence(
    model: StatedSystem, result: Posterior, method: str | None, seed: int
) -> Evidence:
    data, target = model.design.arrays, SystemPaths()
    if data.smooths:
        raise OptionError(
            "With smooth terms, the marginal likelihood needs at most two discrete or censored "
            "responses per row. Use the leave-one-out score of js.compare."
        )
    values = engine_values(result, model.posed.report)
    with double_precision():
        prior = model.engine_prior()
        points = jax.jit(jax.vmap(jax.vmap(partial(position_of, data.layout))))(values)
        constant = target.log_prior_constant(data.layout, prior)
        found = simulated_evidence(method, seed, target, points, data, prior)
        return found._replace(value=float(model.posed.user_loglik(found.value + constant)))


def log_marginal_likelihood(
    model: StatedSystem, result: Posterior, method: str | None, seed: int
) -> Evidence:
    _check_identified_prior(result)
    _check_likelihood(model, "The marginal likelihood")
    if model.error_model.mixed:
        return mixtures.log_marginal_likelihood(model, result, method, seed)
    layout = model.design.layout
    if layout.simulated:
        return _simulated_evidence(model, result, method, seed)
    cutpoints = any(e.rule.free_cutpoints for e in layout.equations)
    conjugate = model.error_model.normal and not cutpoints
    conjugate &= layout.directly_observed and all(term.dense for term in layout.smooths)
    methods = ["bridge"] if layout.smooths else [*evidence.FROM_DRAWS]
    if conjugate:
        methods.insert(0 if layout.smooths else len(methods), "chib")
    method = method or methods[0]
    check_choice("method", method, methods, " for this model")
    values, data = engine_values(result, model.posed.report), _arrays(model, result)
    if method == "chib":
        check_sweep(model.error_model.sweep_law(), data)
    else:
        check_enough_draws(method, values)
    with double_precision(), one_blas_thread():
        key, prior = make_key(check_count("seed", seed, 0)), model.engine_prior()
        if method == "chib":
            value, error = ordinates.chib(key, data, prior, **_sweep_settings(result))
        elif layout.smooths:
            value, error = _bridge_with_smooths(model, result, key, values, data, prior)
        else:
            target = model.error_model.posterior()
            value, error = _from_draws(method, target, key, values, data, prior)
        return checked_evidence((model.posed.user_loglik(value), error), method)


def savage_dickey(model: StatedSystem, result: Posterior, seed: int) -> Evidence:
    _check_identified_prior(result)
    if not model.error_model.normal or not model.design.layout.correlation_slots:
        raise OptionError(
            "The Savage-Dickey ratio is for correlated normal errors. For others, fit both "
            "models and use js.compare."
        )
    check_sweep(model.error_model.sweep_law(), model.design.arrays)
    with double_precision(), one_blas_thread():
        key, prior = make_key(check_count("seed", seed, 0)), model.engine_prior()
        estimate = ordinates.savage_dickey(
            key, model.design.arrays, prior, **_sweep_settings(result)
        )
        return checked_evidence(estimate, "savage_dickey")


def _rows(values: Array, indices: tuple[Array, ...], data: SystemData) -> Array:
    rest = position_of(data.layout, values)[data.layout.coefficient_count :]
    return row_log_likelihood(indices, rest, data)


@jax.jit
def _pointwise(values: Array, components: tuple, functions: list, data: SystemData) -> Array:
    def one(draw: tuple) -> Array:
        natural, own, smooth = draw
        indices = linear_indices(natural[: data.layout.coefficient_count], data)
        indices = add_smooths(indices, smooth, data)
        if own:
            return jax.nn.logsumexp(component_rows(natural, indices, own, data), axis=0)
        return _rows(natural, indices, data)

    return lax.map(one, (values, components, functions))


def pointwise_log_likelihood(model: StatedSystem, result: Posterior) -> np.ndarray:
    _check_likelihood(model, "The pointwise log-likelihood")
    design, values = model.design, engine_values(result, model.posed.report)
    rows = len(design.frame)
    check_pointwise_size(values, rows)
    components = mixtures.components_in_engine_units(design, result)
    functions = _functions(model, result)
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (values, components, functions))
    data = _arrays(model, result)
    if data.layout.simulated:
        data = data._replace(paths=paths_for(data.weight, _POINTWISE_PATHS))
    with double_precision():
        terms = np.asarray(_pointwise(*flat, data))
    terms = terms[:, :rows] + design.log_jacobian
    return terms.reshape(*values.shape[:2], rows)
