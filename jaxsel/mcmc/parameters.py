"""The parameters of a system as the Gibbs sweep holds them, and what is reported of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.indices import add_smooths, linear_indices
from jaxsel.latent.layout import system_data
from jaxsel.latent.parameters import dot
from jaxsel.latent.simulate import simulate
from jaxsel.latent.system import Layout, SystemData
from jaxsel.mcmc.blocks.cutpoints import cutpoints_of
from jaxsel.mcmc.blocks.smooths import SmoothState
from jaxsel.mcmc.laws.base import ErrorLaw, LawState
from jaxsel.mcmc.padding import padded_least_squares
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.numerics import draws


class Parameters(NamedTuple):
    """Coefficients and log cutpoint gaps on the sweep's own scale, and the error law's state."""

    coefficients: Array
    log_gaps: Array
    errors: Any
    smooths: tuple[SmoothState, ...] = ()


def functions(parameters: Parameters, data: SystemData) -> list[Array]:
    """Each smooth term's values at its points."""
    return [own.values(s.bends) for own, s in zip(data.smooths, parameters.smooths, strict=True)]


def indices(parameters: Parameters, data: SystemData) -> tuple[Array, ...]:
    """Each equation's x'b, plus its smooth terms."""
    linear = linear_indices(parameters.coefficients, data)
    return add_smooths(linear, functions(parameters, data), data)


def rescales_an_offset(law: ErrorLaw, data: SystemData) -> bool:
    """Whether the sweep holds an equation with an offset on a scale that moves with its errors."""
    return any(
        data.offset(j) is not None and e.rule.discrete and (law.free_scale or bool(e.links))
        for j, e in enumerate(data.layout.equations)
    )


def discrete_scales(law: ErrorLaw, parameters: Parameters, layout: Layout) -> Array:
    """What each equation is divided by when reported: one, unless it is discrete."""
    scales = jnp.sqrt(jnp.diagonal(law.moments(layout, parameters.errors)[1]))
    return jnp.where(jnp.array([e.rule.discrete for e in layout.equations]), scales, 1.0)


def identified(law: ErrorLaw, parameters: Parameters, data: SystemData) -> Array:
    """The reported vector, in the layout's order: each discrete equation at unit variance."""
    layout = data.layout
    mean, matrix, own = law.moments(layout, parameters.errors)
    scales = jnp.sqrt(jnp.diagonal(matrix))
    units = [scales[j] if e.rule.discrete else 1.0 for j, e in enumerate(layout.equations)]
    pieces = []
    for j, part in enumerate(layout.coefficient_slices):
        coefficients = parameters.coefficients[part]
        if mean is not None:
            coefficients += mean[j] * _constant_term(data, j)
        pieces.append(coefficients / units[j])
    pieces += [scales[j, None] for j in layout.scale_slots]
    pieces += [matrix[j, k, None] / (scales[j] * scales[k]) for j, k in layout.correlation_slots]
    pieces += [cutpoints_of(layout, parameters.log_gaps, j) / unit for j, unit in enumerate(units)]
    return jnp.concatenate([*pieces, *(value[None] for value in own)])


def _constant_term(data: SystemData, j: int) -> Array:
    """The coefficients that make equation j's index one on every row."""
    weight = data.weight * data.observed[j]
    return padded_least_squares(data.designs[j], jnp.ones_like(weight), weight)


def draw_prior(key: Array, law: ErrorLaw, layout: Layout, prior: SystemPrior) -> Parameters:
    """Parameters from the prior."""
    keys, smooths = jax.random.split(key, 3 + 2 * len(prior.smooths)), []
    for own, first, second in zip(prior.smooths, keys[3::2], keys[4::2], strict=True):
        variance = own.rate / draws.gamma(first, own.shape)
        noise = draws.normal(second, own.bend_variances.shape, variance.dtype)
        bends = own.mean + noise * jnp.sqrt(variance * own.bend_variances)
        smooths.append(SmoothState(bends, variance))
    means = prior.coefficients.draw(keys[0]), prior.gaps.draw(keys[1])
    return Parameters(*means, law.draw_prior(keys[2], layout, prior), tuple(smooths))


def draw_errors(
    key: Array, law: ErrorLaw[LawState], layout: Layout, state: LawState, rows: int
) -> tuple[LawState, list[Array]]:
    """Errors for new rows, and the law's state with those rows' variables."""
    first, second = jax.random.split(key)
    if layout.link is not None:
        return state, [layout.link.error(draws.uniform(key, (rows,)))]
    state = law.draw_rows(first, state, rows)
    shifts, links, precisions = law.row_errors(state)
    noise = draws.normal(second, (len(layout), rows), jnp.result_type(precisions[0]))
    errors: list[Array] = []
    for j, equation in enumerate(layout.equations):
        explained = shifts[j] + dot([errors[k] for k in equation.links], links[j])
        errors.append(explained + noise[j] / jnp.sqrt(precisions[j]))
    return state, errors


def draw_data(
    key: Array, law: ErrorLaw, parameters: Parameters, template: SystemData
) -> tuple[Parameters, tuple[Array, ...], SystemData]:
    """New latent variables and responses at the template's regressors."""
    layout = template.layout
    key, count_key = jax.random.split(key)
    state, errors = draw_errors(key, law, layout, parameters.errors, len(template.weight))
    means = indices(parameters, template)
    cutpoints = [cutpoints_of(layout, parameters.log_gaps, j) for j in range(len(layout))]
    latent, values = simulate(
        layout, lambda j, _: means[j], errors, cutpoints, key=count_key, limits=template.limits
    )
    data = system_data(
        layout, template.designs, values, template.weight, template.offsets, template.limits
    )
    return parameters._replace(errors=state), latent, data._replace(smooths=template.smooths)
