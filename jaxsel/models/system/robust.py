"""Sandwich and bootstrap covariances, for maximum likelihood and the two-step estimator alike."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxsel.data.design import Design
from jaxsel.exceptions import ConvergenceWarning, EstimationError, IdentificationWarning
from jaxsel.latent.layout import SystemData
from jaxsel.latent.parameters import natural
from jaxsel.mle.covariance import likelihood_influence, two_step_influence
from jaxsel.mle.maximize import maximize
from jaxsel.mle.status import Status
from jaxsel.mle.twostep import probit_step, two_step
from jaxsel.results.base import Doubt

KINDS = ("robust", "cluster", "bootstrap")
_FEW_CLUSTERS, _CELLS_PER_BATCH, _LARGEST_BATCH = 20, 5_000_000, 50
_TOLERATED_FAILURES = 0.05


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


def _sandwich(influence: np.ndarray, design: Design, clusters: np.ndarray | None) -> np.ndarray:
    """With the factor G / (G - 1) for G clusters, and none for unclustered rows, as in gretl."""
    weight = np.asarray(design.arrays.weight)[: len(design.frame)]
    influence = np.asarray(influence)[:, : len(weight)]
    if clusters is None:
        # A frequency weight stands for independent rows; a sampling weight, for one larger row.
        return (influence * weight ** (2 if design.weight_type == "sampling" else 1)) @ influence.T
    totals = np.array([np.bincount(clusters, row * weight) for row in influence])
    return totals @ totals.T * totals.shape[1] / (totals.shape[1] - 1)


def _resampled_weights(
    rng: np.random.Generator, design: Design, clusters: np.ndarray | None
) -> np.ndarray:
    weight = np.array(design.arrays.weight)
    own = weight[: len(design.frame)]
    if clusters is None and design.weight_type == "frequency":
        own[:] = rng.multinomial(int(own.sum()), own / own.sum())
    else:
        units = np.arange(len(own)) if clusters is None else clusters
        count = units.max() + 1
        own *= np.bincount(rng.integers(count, size=count), minlength=count)[units]
    return weight


def _refit_likelihood(data: SystemData, start: Array, box: Any) -> tuple[Array, Array]:
    maximum = maximize(data, start, box)
    return natural(data.layout, maximum.position), maximum.status


def _refit_two_step(data: SystemData) -> tuple[Array, Array]:
    estimates = two_step(data)
    return estimates.values, estimates.status


@partial(jax.jit, static_argnums=0)
def _refit_all(refit: Callable, weights: Array, data: SystemData, *more: Any) -> Any:
    def one(weight: Array) -> Any:
        return refit(data._replace(weight=weight), *more)

    return lax.map(one, weights) if jax.default_backend() == "cpu" else jax.vmap(one)(weights)


def _bootstrap(
    refit: Callable, arguments: tuple, design: Design, request: Request
) -> tuple[np.ndarray, list[Doubt]]:
    """A resample is a reweighting of the rows, so every refit has the same shape."""
    rng, batches = np.random.default_rng(request.seed), []
    size = max(1, min(_LARGEST_BATCH, _CELLS_PER_BATCH // len(design.frame)))
    for _ in range(0, request.resamples, size):
        weights = np.stack([_resampled_weights(rng, design, request.clusters) for _ in range(size)])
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
        message = (
            f"{failed} of {request.resamples} bootstrap resamples had no estimate and were left "
        )
        doubts.append(
            Doubt(
                "bootstrap_failures",
                ConvergenceWarning,
                message + "out, so errors may be too small.",
            )
        )
    if not np.isfinite(values).all():
        message = "nu is infinite in some bootstrap resamples, so it has no standard error."
        doubts.append(Doubt("bootstrap_boundary", ConvergenceWarning, message))
    values = np.where(np.isfinite(values).all(axis=0), values - values[0], 0)
    return np.atleast_2d(np.cov(values.T)), doubts


def _covariance(
    design: Design, request: Request, influence: Callable, refit: Callable, arguments: tuple
) -> tuple[np.ndarray, list[Doubt]]:
    if request.kind == "bootstrap":
        covariance, doubts = _bootstrap(refit, arguments, design, request)
    else:
        covariance, doubts = _sandwich(influence(), design, request.clusters), []
    if request.clusters is not None and request.clusters.max() + 1 < _FEW_CLUSTERS:
        message = (
            f"With {request.clusters.max() + 1} clusters, standard errors tend to be too small."
        )
        doubts.append(Doubt("few_clusters", IdentificationWarning, message))
    return covariance, doubts


_likelihood_influence = jax.jit(likelihood_influence)
_two_step_influence = jax.jit(lambda data: two_step_influence(data, probit_step(data, 1e-8)))


def likelihood_covariance(
    design: Design, request: Request, data: SystemData, maximum: Any, box: Any
) -> tuple[np.ndarray, list[Doubt]]:
    """The covariance of the natural parameters; zero for one that is fixed or at a boundary."""
    influence = partial(_likelihood_influence, maximum, data)
    found = _covariance(
        design, request, influence, _refit_likelihood, (data, maximum.position, box)
    )
    return found[0] * np.outer(maximum.free, maximum.free), found[1]


def two_step_covariance(design: Design, request: Request) -> tuple[np.ndarray, list[Doubt]]:
    """The covariance of `TwoStep.values`."""
    influence = partial(_two_step_influence, design.arrays)
    return _covariance(design, request, influence, _refit_two_step, (design.arrays,))
