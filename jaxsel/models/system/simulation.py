"""Data sets simulated from a system's prior or posterior, at the observed covariates."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.bounded import known_limits
from jaxsel.data.design import Design
from jaxsel.data.responses import known_offset
from jaxsel.data.smooths import covariate
from jaxsel.estimators.evidence import (
    check_data_sets,
    reported_values,
)
from jaxsel.exceptions import OptionError, check_count
from jaxsel.latent.parameters import error_parameters, position_of
from jaxsel.latent.simulate import simulate
from jaxsel.latent.system import Layout, SystemData
from jaxsel.mcmc.driver import Record
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.models.system import varying
from jaxsel.models.system.error_model import UNIDENTIFIED, ErrorModel
from jaxsel.models.system.mixtures import COMPONENT_FIELDS
from jaxsel.models.system.observed import observed_frame, response_column, with_responses
from jaxsel.models.system.prediction import chosen_equation, residual_parts
from jaxsel.models.system.sampling import SampledSystem, draw_width
from jaxsel.numerics import draws, linalg
from jaxsel.numerics.draws import make_key
from jaxsel.results.base import Result
from jaxsel.results.posterior import Posterior
from jaxsel.results.predictive import Predictive
from jaxsel.runtime.entry import double_precision


@partial(jax.jit, static_argnums=(1, 4, 5))
def _prior_draws(
    key: Array,
    errors: ErrorModel,
    data: SystemData,
    prior: SystemPrior,
    count: int,
    free_scale: bool = False,
) -> Record:
    one = partial(errors.prior_record, data=data, prior=prior, free_scale=free_scale)
    return jax.vmap(one)(jax.random.split(key, count))


@partial(jax.jit, static_argnums=(1, 4, 5))
def _prior_parameters(
    key: Array,
    errors: ErrorModel,
    data: SystemData,
    prior: SystemPrior,
    count: int,
    free_scale: bool,
) -> tuple[Array, list[Array]]:
    """The values and smoothness variances alone, so that no long function is computed."""
    found = _prior_draws(key, errors, data, prior, count, free_scale)
    return found["values"], [found[f"smoothness_{k}"] for k in range(len(data.smooths))]


@partial(jax.jit, static_argnums=2)
def _mixture_errors(key: Array, components: list[Array], rows: int) -> Array:
    first, second = jax.random.split(key)
    weights, means, covariances = components
    slots = jax.random.choice(first, len(weights), (rows,), p=weights)
    noise = draws.normal(second, (rows, means.shape[1], 1))
    factors = jax.vmap(linalg.cholesky)(covariances)
    return (means[slots] + (factors[slots] @ noise)[..., 0]).T


@partial(jax.jit, static_argnums=3)
def _errors(key: Array, layout: Layout, values: Array, rows: int) -> Array:
    """Errors of every equation, from natural parameters."""
    if layout.link is not None:
        return layout.link.error(draws.uniform(key, (1, rows)))
    errors = error_parameters(layout, position_of(layout, values)[layout.coefficient_count :])
    return layout.law.draw(key, layout, errors, rows)


def data_set(
    design: Design, values: np.ndarray, errors: np.ndarray, extras: dict, key: Array
) -> pd.DataFrame:
    """One data set, from parameters and errors in the engine's order and the user's units."""
    structure, layout, names = design.structure, design.layout, list(design.equations)
    unknown = {}

    def index(j: int, known: dict[int, Array]) -> Array:
        sources = structure.endogenous(names[j])
        frame = with_responses(design, {s: np.asarray(known[names.index(s)]) for s in sources})
        with np.errstate(all="ignore"):
            linear = (
                design.equations[names[j]].encoding.matrix(frame)
                @ values[layout.coefficient_slices[j]]
            )
            linear += known_offset(structure.equations[names[j]].parsed, frame)
            for term in design.equations[names[j]].smooths:
                linear += term.at(extras[term.label], covariate(term.term, frame))
        unknown[j] = ~np.isfinite(linear + errors[j])
        return jnp.asarray(linear)

    order = [names.index(name) for name in structure.causal_order]
    cutpoints = [values[part] for part in layout.cutpoint_slices]
    stated = [structure.equations[name] for name in names]
    # A row whose limit is missing gets a missing response.
    limits = [known_limits(e, design.frame) if e.limit_variables else None for e in stated]
    simulated = simulate(layout, index, errors, cutpoints, order, key, limits).values  # type: ignore[arg-type]
    coded = {name: np.where(unknown[j], np.nan, simulated[j]) for j, name in enumerate(names)}
    return with_responses(design, coded)


def _predictive(
    model: SampledSystem, layout: Layout, source: str, values: np.ndarray, extras: dict, seed: int
) -> Predictive:
    design, structure = model.design, model.design.structure
    for other in {other for name in structure.equations for other in structure.endogenous(name)}:
        response = structure.equations[other].parsed.response
        if response and not response.bare:
            raise OptionError(
                f"{response.text!r} cannot be simulated and then used as a regressor. "
                "Make it a column of the data."
            )

    def one(number: int) -> pd.DataFrame:
        with double_precision():
            key = jax.random.fold_in(draws.make_key(seed), number + 1)
            own = {name: stack[number] for name, stack in extras.items()}
            components = [own[name] for name in COMPONENT_FIELDS if name in own]
            plain, by_row = varying.split_values(design, values[number], design.frame)
            if components:
                errors = _mixture_errors(key, components, len(design.frame))
            else:
                errors = _errors(key, layout, plain, len(design.frame))
            final = varying.with_row_parameters(design, np.asarray(errors), plain, by_row)
            return data_set(design, plain, final, own, jax.random.fold_in(key, 2))

    return Predictive(source, observed_frame(design), len(values), one)


def prior_predictive(self: SampledSystem, draws: int = 200, seed: int = 0) -> Predictive:
    """Simulate data sets from the prior, at the observed covariates.

    Returns:
        A `Predictive` of `draws` data sets.
    """
    model = self.unweighted()
    design, errors = model.design, model.error_model
    count = check_data_sets(draws, draw_width(design.layout, model.error_model))
    seed = check_count("seed", seed, 0)
    with double_precision():
        key = jax.random.fold_in(make_key(seed), 0)
        found = jax.device_get(
            _prior_draws(key, errors, design.arrays, model.engine_prior(), count)
        )
    values = model.posed.report.engine_order(model.posed.report.values(found["values"]))
    return _predictive(model, design.layout, "prior", np.asarray(values), model.extras(found), seed)


def prior_draws(model: SampledSystem, posterior: Posterior, count: int, seed: int) -> pd.DataFrame:
    """The parameters and smoothness variances, from the prior that a posterior was drawn under."""
    design, report = model.design, model.posed.report
    reported_values(posterior, report)
    free_scale = posterior.method == UNIDENTIFIED
    data = design.arrays._replace(layout=model.estimated_layout(posterior))
    with double_precision():
        key, prior = make_key(check_count("seed", seed, 0)), model.engine_prior(free_scale)
        found = _prior_parameters(key, model.error_model, data, prior, count, free_scale)
    values, variances = jax.device_get(found)
    table = pd.DataFrame(report.values(values), columns=list(report.kinds))
    for term, variance in zip(design.smooths, variances, strict=True):
        factor = design.equations[term.equation].scale ** 2 / term.data.reach
        table[term.term.variance_label(term.equation)] = variance * factor
    return table


def posterior_predictive(
    model: SampledSystem, posterior: Posterior, draws: int, seed: int
) -> Predictive:
    # Stored latent data are large, and new data sets do not depend on them.
    needed = {name: x for name, x in posterior.extras.items() if not name.startswith("latent[")}
    width = sum(stack[0, 0].size for stack in (posterior.values, *needed.values()))
    count, seed = check_data_sets(draws, width), check_count("seed", seed, 0)
    chains, length = posterior.values.shape[:2]
    chosen = np.divmod(np.linspace(0, chains * length - 1, count).astype(int), length)
    values = model.posed.report.engine_order(reported_values(posterior, model.posed.report)[chosen])
    extras = {name: stack[chosen] for name, stack in needed.items()}
    return _predictive(model, model.estimated_layout(posterior), "posterior", values, extras, seed)


def simulated_residuals(
    model: SampledSystem, result: Result, equation: str | None, count: int
) -> list[pd.Series]:
    """The residuals of data sets simulated from a posterior, or from a fit's estimates."""
    design, name = model.design, chosen_equation(model.design, equation)
    if design.equations[name].rule.discrete or design.structure.endogenous(name):
        raise OptionError(
            "Residual quantiles are for a continuous response with exogenous regressors."
        )
    if isinstance(result, Posterior):
        data_sets = posterior_predictive(model, result, count, 0)
    else:
        values = np.tile(model.posed.report.engine_order(result.params.to_numpy()), (count, 1))
        data_sets = _predictive(model, model.estimated_layout(result), "fitted", values, {}, 0)
    mean = result.predict(kind=residual_parts(design, name)[0], equation=name).to_numpy()
    column, own = response_column(design, name), design.structure.equations[name]
    residuals = []
    for frame in data_sets:
        # Roy's regimes share a column, so each keeps the rows of its own choice.
        seen = np.ones(len(frame), bool)
        for gate in own.gates:
            if levels := design.equations[gate].levels:
                seen &= (
                    frame[response_column(design, gate)] == levels[gate in own.observed_if]
                ).to_numpy()
        residuals.append((frame[column] - mean)[seen])
    return residuals
