"""Sandwich and bootstrap covariances, for any estimator of weighted, independent units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxsel.exceptions import (
    ConvergenceWarning,
    EstimationError,
    IdentificationWarning,
    OptionError,
    check_choice,
)
from jaxsel.mle.status import Status
from jaxsel.models.base import check_count
from jaxsel.results.cautions import Caution

KINDS = ("robust", "cluster", "bootstrap")
_FEW_CLUSTERS, _CELLS_PER_BATCH, _LARGEST_BATCH = 20, 5_000_000, 50
_TOLERATED_FAILURES = 0.05


class Units(NamedTuple):
    """The engine's weights, of which the first `count` are real rows or groups, and their type."""

    weight: np.ndarray
    count: int  # type: ignore[assignment]
    weight_type: str | None


@dataclass(frozen=True, eq=False)
class Request:
    """The covariance asked for.

    Attributes:
        kind: the value of `cov=`.
        clusters: each row's cluster number, if rows are clustered.
        resamples, seed: of the bootstrap.
    """

    kind: str
    clusters: np.ndarray | None = None
    resamples: int = 500
    seed: int = 0

    def describe(self) -> str:
        grouped = "" if self.clusters is None else f", {self.clusters.max() + 1:,} clusters"
        return self.kind + f", {self.resamples:,} resamples" * (self.kind == "bootstrap") + grouped


def request(
    plain: tuple[str, ...], units: Units, cov: str | None, clusters: Any, resamples: Any, seed: Any
) -> Request:
    """Check the options of `fit`. `plain` lists the method's own covariances, default first."""
    kinds, context = (*plain, "robust", "bootstrap"), " for this method"
    if clusters is not None:
        kinds, context = ("cluster", "bootstrap"), " with cluster="
    elif units.weight_type == "sampling":
        kinds, context = ("robust", "bootstrap"), " with sampling weights"
    if cov == "cluster" and clusters is None:
        raise OptionError("cov='cluster' needs cluster=, the column that groups the rows.")
    # Stata users write vce(robust) with a cluster variable too.
    cov = "cluster" if cov == "robust" and clusters is not None else cov or kinds[0]
    check_choice("cov", cov, kinds, context)
    if cov != "bootstrap" and (resamples is not None or seed is not None):
        raise OptionError("resamples= and seed= are for cov='bootstrap'.")
    resamples = check_count("resamples", 500 if resamples is None else resamples, 10)
    return Request(cov, clusters, resamples, check_count("seed", seed or 0, 0))


def _sandwich(influence: np.ndarray, units: Units, clusters: np.ndarray | None) -> np.ndarray:
    """With the factor G / (G - 1) for G clusters, and none for unclustered rows, as in gretl."""
    weight = units.weight[: units.count]
    influence = np.asarray(influence)[:, : len(weight)]
    if clusters is None:
        # A frequency weight stands for independent rows; a sampling weight, for one larger row.
        return (influence * weight ** (2 if units.weight_type == "sampling" else 1)) @ influence.T
    totals = np.array([np.bincount(clusters, row * weight) for row in influence])
    return totals @ totals.T * totals.shape[1] / (totals.shape[1] - 1)


def _resampled_weights(
    rng: np.random.Generator, units: Units, clusters: np.ndarray | None
) -> np.ndarray:
    weight = units.weight.copy()
    own = weight[: units.count]
    if clusters is None and units.weight_type == "frequency":
        own[:] = rng.multinomial(int(own.sum()), own / own.sum())
    else:
        drawn = np.arange(len(own)) if clusters is None else clusters
        count = drawn.max() + 1
        own *= np.bincount(rng.integers(count, size=count), minlength=count)[drawn]
    return weight


@partial(jax.jit, static_argnums=0)
def _refit_all(refit: Callable, weights: Array, data: Any, *more: Any) -> Any:
    def one(weight: Array) -> Any:
        return refit(data._replace(weight=weight), *more)

    return lax.map(one, weights) if jax.default_backend() == "cpu" else jax.vmap(one)(weights)


def _bootstrap(
    refit: Callable, arguments: tuple, units: Units, request: Request
) -> tuple[np.ndarray, list[Caution]]:
    """A resample is a reweighting of the rows, so every refit has the same shape."""
    rng, batches = np.random.default_rng(request.seed), []
    size = max(1, min(_LARGEST_BATCH, _CELLS_PER_BATCH // units.count))
    for _ in range(0, request.resamples, size):
        weights = np.stack([_resampled_weights(rng, units, request.clusters) for _ in range(size)])
        batches.append(jax.device_get(_refit_all(refit, weights, *arguments)))
    values, status = (
        np.concatenate(parts)[: request.resamples] for parts in zip(*batches, strict=True)
    )
    values, doubts = values[status <= Status.BOUNDARY], []
    failed = request.resamples - len(values)
    if len(values) < max(request.resamples / 2, 2):
        raise EstimationError(
            f"{failed} of {request.resamples} resamples had no estimate. Use cov='robust'."
        )
    if failed > _TOLERATED_FAILURES * request.resamples:
        message = f"{failed} of {request.resamples} bootstrap resamples had no estimate and were "
        message += "left out, so errors may be too small."
        doubts.append(Caution("bootstrap_failures", ConvergenceWarning, message))
    if not np.isfinite(values).all():
        message = "nu is infinite in some bootstrap resamples, so it has no standard error."
        doubts.append(Caution("bootstrap_boundary", ConvergenceWarning, message))
    values = np.where(np.isfinite(values).all(axis=0), values - values[0], 0)
    return np.atleast_2d(np.cov(values.T)), doubts


def covariance(
    units: Units, request: Request, influence: Callable, refit: Callable, arguments: tuple
) -> tuple[np.ndarray, list[Caution]]:
    """The covariance that `request` asks for.

    Args:
        units, request: what is weighted, and what is wanted.
        influence: gives how far each unit's weight moves the estimates, as (estimates, units).
        refit: a JAX function of `arguments`, the data first, that gives estimates and a status.
    """
    if request.kind == "bootstrap":
        covariance, doubts = _bootstrap(refit, arguments, units, request)
    else:
        covariance, doubts = _sandwich(influence(), units, request.clusters), []
    if request.clusters is not None and request.clusters.max() + 1 < _FEW_CLUSTERS:
        message = (
            f"With {request.clusters.max() + 1} clusters, standard errors tend to be too small."
        )
        doubts.append(Caution("few_clusters", IdentificationWarning, message))
    return covariance, doubts
