"""The log-likelihood of a system, with its latent variables integrated out."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent import counts
from jaxsel.latent.indices import linear_indices
from jaxsel.latent.parameters import error_parameters
from jaxsel.latent.system import ErrorParameters, SystemData
from jaxsel.numerics import normal
from jaxsel.numerics.quadrature import log_integral

COUNT_POINTS = 32


def _count_rows(indices: Sequence[Array], errors: ErrorParameters, data: SystemData) -> Array:
    """Treat the count's log rate as an exact response, and integrate it out by quadrature."""
    (j,) = data.layout.counts
    count, seen = counts.decode(data.responses[j]), data.observed[j]
    sigma = errors.scales[j]
    centre, spread = counts.log_rate_mode(*jax.lax.stop_gradient((count, indices[j], sigma)))

    def integrand(log_rate: Array) -> Array:
        responses = (*data.responses[:j], log_rate, *data.responses[j + 1 :])
        # Where the count is not observed, any density in its place integrates to one.
        own = jnp.where(seen, count * log_rate - jnp.exp(log_rate), normal.log_pdf(log_rate))
        return own + data.layout.law.log_rows(indices, errors, data._replace(responses=responses))

    peak = jnp.where(seen, centre, 0.0), jnp.where(seen, spread, 1.0)
    return log_integral(integrand, *peak, COUNT_POINTS) - seen * jax.lax.lgamma(count + 1)


def row_log_likelihood(
    indices: Sequence[Array], rest: Sequence[Array] | Array, data: SystemData
) -> Array:
    """Each row's unweighted log-likelihood, from the indices x'b and the rest of the position."""
    if data.layout.link is not None:
        return data.layout.link.log_probability(indices[0], data.sides[0])
    errors = error_parameters(data.layout, rest)
    if data.layout.counts:
        return _count_rows(indices, errors, data)
    return data.layout.law.log_rows(indices, errors, data)


def pointwise_log_likelihood(position: Array, data: SystemData) -> Array:
    """Each row's unweighted log-likelihood at a position."""
    count = data.layout.coefficient_count
    return row_log_likelihood(linear_indices(position[:count], data), position[count:], data)


def log_likelihood(position: Array, data: SystemData) -> Array:
    """The weighted log-likelihood at a position."""
    return pointwise_log_likelihood(position, data) @ data.weight
