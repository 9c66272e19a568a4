"""Sandwich and bootstrap covariances, for any estimator of weighted, independent units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsel.data.source import Source
from jaxsel.data.weights import ByRow, cluster_ways
from jaxsel.estimators.base import Estimable, Estimator
from jaxsel.estimators.clusters import fewest_clusters, one_way, two_way, unit_clusters
from jaxsel.exceptions import (
    ConvergenceWarning,
    EstimationError,
    IdentificationWarning,
    OptionError,
    check_choice,
    check_count,
)
from jaxsel.mle.status import Status
from jaxsel.numerics import draws
from jaxsel.numerics.arrays import group_sums, namespace, stacked
from jaxsel.problem import Problem
from jaxsel.results.cautions import Caution
from jaxsel.runtime.progress import progress_bar

#: Weights -> the estimates under them, and a status.
Refit = Callable[[Array], tuple[Array, Array]]

MOST_RESAMPLES = 1_000_000
FEW_CLUSTERS, _TOLERATED_FAILURES = 20, 0.05


class Spread(NamedTuple):
    """A covariance and, for a bootstrap, its failed refits and whether any value was infinite.

    `mended` is whether a two-way covariance had a negative part, which was removed.
    """

    covariance: Array
    failed: Array | int = 0
    infinite: Array | bool = False
    mended: Array | bool = False


def _sandwich(influence: Array, problem: Problem) -> Spread:
    """With the factor G / (G - 1) for G clusters, and none for unclustered rows, as in gretl."""
    weight, influence = problem.weight[: problem.unit_count], influence[:, : problem.unit_count]
    if problem.clusters is None:
        # A frequency weight stands for independent rows; a sampling weight, for one larger row.
        power = 2 if problem.weight_type == "sampling" else 1
        return Spread((influence * weight**power) @ influence.T)
    if problem.second_clusters is None:
        return Spread(one_way(influence * weight, problem.clusters, problem.cluster_count))
    covariance, mended = two_way(influence * weight, problem)
    return Spread(covariance, mended=mended)


def _resampled_table(rng: np.random.Generator, problem: Problem) -> np.ndarray:
    weight = np.array(problem.weight)
    own = weight[: problem.unit_count]
    if problem.clusters is None and problem.weight_type == "frequency":
        own[:] = rng.multinomial(int(own.sum()), own / own.sum())
    else:
        drawn = np.arange(len(own)) if problem.clusters is None else problem.clusters
        count = int(drawn.max()) + 1
        own *= np.bincount(rng.integers(count, size=count), minlength=count)[drawn]
    return weight


def _resampled_replication(key: Array, problem: Problem) -> Array:
    most = problem.cluster_count or problem.unit_count
    drawn = jnp.arange(most) if problem.clusters is None else problem.clusters
    count = drawn.max() + 1
    picks = jnp.minimum((draws.uniform(key, (most,)) * count).astype(int), count - 1)
    times = group_sums((jnp.arange(most) < count).astype(problem.weight.dtype), picks, most)
    return problem.weight * times[drawn]


def _spread_of(values: Array, status: Array) -> Spread:
    xp, usable = namespace(values), status <= Status.BOUNDARY
    finite = xp.all(xp.isfinite(values) | ~usable[:, None], axis=0)
    # Measured from one of the refits, a constant has a variance of exactly zero.
    gaps = xp.where(usable[:, None] & finite, values - values[xp.argmax(usable)], 0)
    count = xp.sum(usable).astype(values.dtype)
    gaps = xp.where(usable[:, None], gaps - gaps.sum(axis=0) / count, 0)
    covariance = xp.where(count >= len(usable) / 2, gaps.T @ gaps / (count - 1), xp.nan)
    return Spread(covariance, xp.sum(~usable), ~xp.all(finite))


@dataclass(frozen=True, eq=False)
class RobustEstimator(Estimator):
    """An estimator with the options of `Model.fit` for its standard errors."""

    #: The values of `cov=` that rest on the model being right, the default first.
    plain_covariances: ClassVar[tuple[str, ...]]
    refuses_separation: ClassVar[bool] = True

    cov: str | None = None
    cluster: ByRow | None = None
    resamples: int | None = None
    seed: int | None = None
    progress: bool = True

    def _choices(self, problem: Problem) -> tuple[tuple[str, ...], str]:
        if self.cluster is not None:
            return ("cluster", "bootstrap"), " with cluster="
        if problem.weight_type == "sampling":
            return ("robust", "bootstrap"), " with sampling weights"
        return (*self.plain_covariances, "robust", "bootstrap"), " for this method"

    def covariance_kind(self, problem: Problem) -> str:
        # Stata users write vce(robust) with a cluster variable too.
        if self.cov == "robust" and self.cluster is not None:
            return "cluster"
        return self._choices(problem)[0][0] if self.cov is None else self.cov

    def trusts_model(self, problem: Problem) -> bool:
        return self.covariance_kind(problem) in self.plain_covariances

    @property
    def _resamples(self) -> int:
        stated = 500 if self.resamples is None else self.resamples
        return check_count("resamples", stated, 10, MOST_RESAMPLES)

    def prepare(self, problem: Problem, model: Estimable, source: Source) -> Problem:
        if self.cov == "cluster" and self.cluster is None:
            raise OptionError("cov='cluster' needs cluster=, the column that groups the rows.")
        check_choice("cov", self.covariance_kind(problem), *self._choices(problem))
        if self.cov != "bootstrap" and (self.resamples is not None or self.seed is not None):
            raise OptionError("resamples= and seed= are for cov='bootstrap'.")
        check_count("resamples", self._resamples, 10)
        check_count("seed", 0 if self.seed is None else self.seed, 0)
        if self.cluster is None:
            return problem
        first, *others = cluster_ways(self.cluster)
        clusters, count = unit_clusters(first, problem, source)
        problem = replace(problem, clusters=clusters, cluster_count=count)
        if not others:
            return problem
        if self.cov == "bootstrap":
            raise OptionError("The bootstrap cannot cluster in two ways. Use cov='cluster'.")
        clusters, count = unit_clusters(others[0], problem, source)
        return replace(problem, second_clusters=clusters, second_cluster_count=count)

    def spread(
        self, key: Array | None, problem: Problem, influence: Callable[[], Array], refit: Refit
    ) -> Spread:
        """`influence` gives how far each unit's weight moves the estimates: (estimates, units)."""
        if self.covariance_kind(problem) != "bootstrap":
            return _sandwich(influence(), problem)
        # A resample is a reweighting of the units, so every refit has the same shape.
        if key is not None:
            keys = jax.random.split(jax.random.fold_in(key, self.seed or 0), self._resamples)
            return _spread_of(*lax.map(lambda k: refit(_resampled_replication(k, problem)), keys))
        rng, refits = np.random.default_rng(self.seed or 0), []
        with progress_bar("Bootstrap", self._resamples, self.progress) as advance:
            for _ in range(self._resamples):
                refits.append(refit(_resampled_table(rng, problem)))  # type: ignore[arg-type]
                advance(1)
        return _spread_of(*stacked(refits))

    def covariance_words(self, problem: Problem) -> str:
        words = [self.covariance_kind(problem)]
        if words == ["bootstrap"]:
            words.append(f"{self._resamples:,} resamples")
        if problem.second_clusters is not None:
            counts = f"{problem.cluster_count:,} and {problem.second_cluster_count:,}"
            words.append(f"two-way, {counts} clusters")
        elif problem.clusters is not None:
            words.append(f"{problem.cluster_count:,} clusters")
        return ", ".join(words)

    def spread_cautions(self, spread: Spread, problem: Problem) -> list[Caution]:
        cautions, share = [], f"{spread.failed} of {self._resamples}"
        if spread.failed > self._resamples / 2:
            raise EstimationError(f"{share} resamples had no estimate. Use cov='robust'.")
        if spread.failed > _TOLERATED_FAILURES * self._resamples:
            message = f"{share} bootstrap resamples had no estimate and were left out, so the "
            message += "standard errors may be too small."
            cautions.append(Caution("bootstrap_failures", ConvergenceWarning, message))
        if spread.infinite:
            message = "A parameter, such as nu, is infinite or undefined in some bootstrap "
            message += "resamples, so it has no standard error."
            cautions.append(Caution("bootstrap_boundary", ConvergenceWarning, message))
        if spread.mended:
            message = "The two-way covariance gave some combination of the estimates a negative "
            message += "variance, as happens with few clusters or with dummies for them. That "
            message += "part was set to zero, which makes the standard errors larger."
            cautions.append(Caution("negative_variance", IdentificationWarning, message))
        fewest = fewest_clusters(problem)
        if 0 < fewest < FEW_CLUSTERS:
            message = f"With {fewest} clusters, standard errors tend to be too small."
            cautions.append(Caution("few_clusters", IdentificationWarning, message))
        return cautions
