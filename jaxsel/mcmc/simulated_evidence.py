"""Normalising constants of posteriors whose likelihood is simulated.

The estimators of `evidence` need thousands of densities, so these get few paths a row. The error
of those paths is nearly constant over the posterior, and is measured at some draws with many more.
"""

from functools import partial

import jax
import numpy as np
from jax import Array, lax

from jaxsel.mcmc.evidence import FROM_DRAWS
from jaxsel.mcmc.padding import Data, Prior
from jaxsel.mcmc.target import Target
from jaxsel.numerics import ghk

_CHECKED_DRAWS, _MORE_PATHS = 32, 16
_COUNTS = ghk.FEW_PATHS, 4 * ghk.FEW_PATHS, 16 * ghk.FEW_PATHS
#: The standard deviation of that error over the posterior, above which more paths are taken.
_STEADY = 0.2


def _log_density(
    target: Target[Data, Prior],
    point: Array,
    data: Data,
    prior: Prior,
    count: int,
    series: Array | int,
) -> Array:
    paths = ghk.paths_for(data.weight, count, series)  # type: ignore[attr-defined]
    return target.log_density(point, data._replace(paths=paths), prior)  # type: ignore[attr-defined]


@partial(jax.jit, static_argnums=0)
def _log_densities(
    target: Target[Data, Prior], points: Array, data: Data, prior: Prior, count: int, series: Array
) -> Array:
    return lax.map(lambda x: _log_density(target, x[0], data, prior, count, x[1]), (points, series))


@partial(jax.jit, static_argnums=(0, 1))
def _estimate(
    method: str,
    target: Target[Data, Prior],
    key: Array,
    points: Array,
    data: Data,
    prior: Prior,
    count: int,
) -> tuple[Array, Array]:
    density = partial(_log_density, target, data=data, prior=prior, count=count, series=0)
    return FROM_DRAWS[method](key, density, points)


def from_draws(
    method: str, key: Array, target: Target[Data, Prior], points: Array, data: Data, prior: Prior
) -> tuple[float, float]:
    """The log constant, and its standard error with that of the simulation included."""
    flat = points.reshape(-1, points.shape[-1])
    checked = flat[np.linspace(0, len(flat) - 1, _CHECKED_DRAWS).astype(int)]
    series = 1 + np.arange(_CHECKED_DRAWS)
    for count in _COUNTS:
        fine = _log_densities(target, checked, data, prior, _MORE_PATHS * count, series)
        gaps = np.asarray(fine - _log_densities(target, checked, data, prior, count, 0 * series))
        if gaps.std() < _STEADY:
            break
    value, error = _estimate(method, target, key, points, data, prior, count)
    # The mean gap corrects the estimate to first order. What is left is about half their variance.
    variance = error**2 + gaps.var(ddof=1) / len(gaps) + (gaps.var() / 2) ** 2
    return float(value + gaps.mean()), float(variance**0.5)
