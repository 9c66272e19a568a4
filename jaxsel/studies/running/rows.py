"""One replication's draws or maximum, reduced on the device to a row of results."""

import jax.numpy as jnp
from jax import Array

from jaxsel.estimators.base import Estimates
from jaxsel.mle.status import Status

#: Named arrays of one replication: always estimate, std_error and status.
Row = dict[str, Array]
#: A row's flag for a fit that may have no maximum. It is settled, and dropped, before storing.
SUSPICIOUS = "suspicious"


def posterior_row(values: Array, level: float, scores: list[Array] | None = None) -> Row:
    """From draws of shape (chain, draw, parameter). `scores` are estimates with no spread."""
    from blackjax.diagnostics import effective_sample_size, potential_scale_reduction

    half, scores = values.shape[1] // 2, scores or []
    halves = jnp.concatenate([values[:, :half], values[:, half : 2 * half]])
    flat = values.reshape(-1, values.shape[-1])
    lower, upper = jnp.quantile(flat, jnp.array([1 - level, 1 + level]) / 2, axis=0)
    apart = (potential_scale_reduction(halves) > 1.1) & (upper > lower)
    row = {
        "std_error": jnp.std(flat, axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
        "p_value": 1 - 2 * jnp.abs(jnp.mean(flat > 0, axis=0) - 0.5),
        "inefficiency": len(flat) / effective_sample_size(halves).reshape(-1),
    }
    row = {name: jnp.pad(x, (0, len(scores)), constant_values=jnp.nan) for name, x in row.items()}
    row["estimate"] = jnp.append(jnp.mean(flat, axis=0), jnp.array(scores, flat.dtype))
    status = jnp.where(jnp.any(apart), Status.NOT_MIXED, Status.CONVERGED)
    return row | {"status": jnp.where(jnp.all(jnp.isfinite(flat)), status, Status.FAILED)}


def failed_if_undefined(found: Estimates) -> Estimates:
    assert found.values is not None
    undefined = jnp.any(jnp.isnan(found.values)) & (found.status == Status.CONVERGED)
    return found._replace(status=jnp.where(undefined, Status.FAILED, found.status))


def estimates_row(found: Estimates) -> Row:
    """From point estimates."""
    assert found.values is not None
    variance = 0 * found.values if found.covariance is None else jnp.diagonal(found.covariance)
    row = {
        "estimate": found.values,
        "std_error": jnp.sqrt(jnp.where(variance > 0, variance, jnp.nan)),
        "status": jnp.asarray(found.status),
        "loglik": found.loglik,
        "ratios": found.ratios,
        SUSPICIOUS: found.suspicious,
    }
    return {name: values for name, values in row.items() if values is not None}
