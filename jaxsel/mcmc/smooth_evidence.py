"""The marginal likelihood of a system with smooth terms of any length, by bridge sampling.

The proposal is fitted to the other parameters and to the few directions of each function that the
data inform. The *remainder* of a function is proposed from its prior, which cancels in the weights,
so the error does not grow with the number of points. No part of the model is left out.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln

from jaxsel.latent.indices import add_smooths
from jaxsel.latent.parameters import position_of
from jaxsel.latent.system import SystemData
from jaxsel.mcmc import evidence
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.posterior import SystemPosterior, log_prior_constant, point_at
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.mcmc.smooth_basis import Directions, Widened, leading_directions, widened
from jaxsel.mcmc.smooth_posterior import (
    Smoothing,
    SmoothPosterior,
    folded,
    smoothing,
    unfolded,
    units_at,
)
from jaxsel.numerics import draws, normal
from jaxsel.numerics.arrays import item

#: A direction is fitted if its information is this share of its prior precision, or more.
_LEAST_SHARE = 0.05
_FIRST_COUNT, _MOST_COUNT = 32, 256


class SmoothDraws(NamedTuple):
    """A posterior's draws in the engine's units, with leading axes (chain, draw)."""

    values: np.ndarray
    functions: Sequence[np.ndarray]
    variances: np.ndarray


def _informed(data: SystemData, prior: SystemPrior, k: int, found: SmoothDraws) -> Directions:
    slot = data.layout.scale_slots.get(data.layout.smooths[k].equation)
    noise = 1.0 if slot is None else float(np.median(found.values[..., slot])) ** 2
    least, count = _LEAST_SHARE / np.quantile(found.variances[..., k], 0.9), _FIRST_COUNT
    while True:
        directions = leading_directions(data, prior, k, count, noise)
        wanted = max(int(np.sum(directions.information > least)), 1)
        if wanted < count or count >= _MOST_COUNT:
            return item(directions, slice(wanted))
        count *= 2


def split_draws(
    data: SystemData, prior: SystemPrior, found: SmoothDraws
) -> tuple[Widened, SmoothDraws]:
    """The system widened by its informed directions, and its draws with the remainders."""
    terms = range(len(data.smooths))
    wide = widened(data, prior, [_informed(data, prior, k, found) for k in terms])
    count, remainders = data.layout.coefficient_count, []
    coefficients = np.zeros((*found.values.shape[:2], wide.data.layout.coefficient_count))
    for k, (own, place) in enumerate(zip(wide.directions, wide.places, strict=True)):
        bends = data.smooths[k].bends(found.functions[k])  # type: ignore[arg-type]
        coefficients[..., place] = bends / np.sqrt(prior.smooths[k].bend_variances) @ own.basis.T
        remainders.append(found.functions[k] - coefficients[..., place] @ own.functions)
    coefficients[..., wide.linear] = found.values[..., :count] - coefficients @ wide.to_linear.T
    values = np.concatenate([coefficients, found.values[..., count:]], axis=-1)
    return wide, SmoothDraws(values, remainders, found.variances)


@partial(jax.jit, static_argnums=0)
def _bridge(
    law: ErrorLaw,
    key: Array,
    found: SmoothDraws,
    stated: tuple[SystemData, SystemPrior],
    wide: tuple[SystemData, Smoothing],
    bases: Sequence[Array],
) -> tuple[Array, Array]:
    (data, prior), (wide_data, wide_prior) = stated, wide
    target, layout = SmoothPosterior(SystemPosterior(law)), wide_data.layout

    def point_of(values: Array, variances: Array) -> Array:
        plain = point_at(law, position_of(layout, values), prior)
        return folded(law, layout, plain, variances, wide_prior)

    points = jax.vmap(jax.vmap(point_of))(jnp.array(found.values), jnp.array(found.variances))
    chains, half = len(points), points.shape[1] // 2
    proposal = evidence.fitted_proposal(points[:, :half])

    def log_weight(point: Array, remainders: Sequence[Array]) -> Array:
        offsets = [data.plus_offset(j, jnp.zeros_like(data.weight)) for j in range(len(layout))]
        shifted = wide_data._replace(offsets=add_smooths(offsets, remainders, data))
        return target.log_density(point, shifted, wide_prior) - proposal.log_density(point)

    def proposed(key: Array) -> Array:
        point_key, *keys = jax.random.split(key, 1 + len(bases))
        point = proposal.draw(point_key)
        plain, _, variances = unfolded(law, layout, point, wide_prior)
        units, remainders = units_at(law, layout, plain, wide_prior)[1], []
        for k, (basis, own) in enumerate(zip(bases, prior.smooths, strict=True)):
            spreads = jnp.sqrt(own.bend_variances)
            whole = own.mean / (spreads * units[k])
            whole += jnp.sqrt(variances[k]) * draws.normal(keys[k], spreads.shape)
            bends = spreads * (whole - basis @ whole @ basis)
            remainders.append(data.smooths[k].values(bends))
        return log_weight(point, remainders)

    used = jax.tree.map(lambda x: x[:, half:].reshape(-1, x.shape[-1]), (points, found.functions))
    own = lax.map(lambda draw: log_weight(*draw), used)
    other = lax.map(proposed, jax.random.split(key, 2 * len(own)))
    value, error = evidence.optimal_bridge(own.reshape(chains, -1), other.reshape(chains, -1))
    return value + log_prior_constant(law, data.layout, prior), error


def bridge_sampling(
    law: ErrorLaw,
    key: Array,
    data: SystemData,
    prior: SystemPrior,
    wide: Widened,
    found: SmoothDraws,
) -> tuple[Array, Array]:
    """The log marginal likelihood and its standard error, from what `split_draws` returns."""
    own, bases = smoothing(law, data, prior, wide), [d.basis for d in wide.directions]
    value, error = _bridge(law, key, found, (data, prior), (wide.data, own), bases)
    constant = np.sum(own.shapes * np.log(own.rates) - gammaln(own.shapes))
    return value + constant - own.members.sum() * normal.LOG_SQRT_2PI, error
