"""One replication's draws or maximum, reduced on the device to a row of results."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsel.mle.maximize import Maximum
from jaxsel.mle.status import Status
from jaxsel.models.base import check_count
from jaxsel.studies.limits import check_run_size

#: Named arrays of one replication: always estimate, std_error and status.
Row = dict[str, Array]
DEFAULT_RUN = {"draws": 1000, "warmup": 500, "chains": 2, "thin": 1}
#: A row's flag for a fit that may have no maximum. It is settled, and dropped, before storing.
SUSPICIOUS = "suspicious"


def check_run(options: Mapping[str, Any], width: int) -> None:
    """`width` is about how many numbers a draw stores."""
    for name in DEFAULT_RUN.keys() & options.keys():
        check_count(name, options[name], {"draws": 10, "warmup": 0}.get(name, 1))
    check_run_size(DEFAULT_RUN | dict(options), width)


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


def likelihood_row(values: Array, jacobian: Array, covariance: Array, maximum: Maximum) -> Row:
    """From a maximum, by the delta method."""
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    variance = jnp.sum((jacobian @ covariance) * jacobian, axis=1)
    return {
        "estimate": values,
        "std_error": jnp.sqrt(jnp.where(variance > 0, variance, jnp.nan)),
        "status": maximum.status,
        "loglik": maximum.loglik,
    }
