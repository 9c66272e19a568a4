"""The marginal likelihood of a mixture, by bridge sampling on the host.

The posterior has a copy of each mode for every order of the components, and chains need not visit
them all. So every draw is put in order of one coordinate, and the integral is over that region.

Under a Dirichlet process the bridge gives p(data, k components) for one well-visited k, and the
draws give the chance of k given the data. Their ratio is p(data).
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxsel.latent.system import SystemData
from jaxsel.mcmc.evidence import log_mean, optimal_bridge
from jaxsel.mcmc.laws.mixture import DirichletErrors, MixtureErrors
from jaxsel.mcmc.mixtures.density import Reported, Unbounded, log_densities, unbounded
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.numerics.arrays import item
from jaxsel.runtime.programs import run_compiled

Given = TypeVar("Given", Reported, Unbounded)
Found = TypeVar("Found")

_BATCH = 256
_PROPOSAL_DF = 12
_PROPOSALS_PER_DRAW = 4


def counted_draws(law: MixtureErrors, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the rows in each slot, masks of the draws to use and of the slots that count.

    Fewer components make a better bridge, so it is the fewest that are not rare.
    """
    if not isinstance(law, DirichletErrors):
        return np.ones(rows.shape[:2], bool), np.ones(rows.shape, bool)
    counts = np.sum(rows > 0, axis=-1)
    visits = np.bincount(counts.ravel())
    return counts == np.argmax(visits >= visits.max() / 2), rows > 0


def _in_batches(function: Callable[[Given], Found], given: Given) -> Found:
    """Batches have one size, so that another number of draws compiles nothing."""
    count = len(given[0])
    starts = range(0, count, _BATCH)
    found = [function(item(given, np.arange(k, k + _BATCH) % count)) for k in starts]  # type: ignore[arg-type]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)


def _flattened(points: Unbounded, column: int) -> np.ndarray:
    """Vectors, with components in order of one column, and weights relative to the first's."""
    order = np.argsort(-points.own[:, :, column], axis=1)
    own = np.take_along_axis(np.asarray(points.own), order[:, :, None], axis=1)
    own[:, :, 0] -= own[:, :1, 0]
    return np.hstack([points.shared, own.reshape(len(own), -1)[:, 1:]])


def _unflattened(vectors: np.ndarray, like: Unbounded) -> Unbounded:
    width = like.shared.shape[1]
    own = np.pad(vectors[:, width:], ((0, 0), (1, 0))).reshape(-1, *like.own.shape[1:])
    return Unbounded(vectors[:, :width], own)  # type: ignore[arg-type]


def log_evidence(
    law: MixtureErrors,
    seed: int,
    reported: Reported,
    rows: np.ndarray,
    data: SystemData,
    counted: np.ndarray,
    prior: SystemPrior,
) -> tuple[float, float]:
    """The estimate and its error, from draws with leading axes (chain, draw) and each slot's rows.

    `counted` marks the rows that the components hold. The proposal is fitted to the first half of
    each chain, and used with the second.
    """
    from scipy.stats import multivariate_t

    used, slots = counted_draws(law, rows)
    early = (2 * np.cumsum(used, axis=1) <= np.sum(used, axis=1, keepdims=True))[used]
    chosen = item(reported, used)  # type: ignore[arg-type]

    def counting(stack: Array) -> Array:
        return stack[slots[used]].reshape(len(early), -1, *stack.shape[2:])

    chosen = chosen._replace(
        weights=counting(chosen.weights),
        means=counting(chosen.means),
        covariances=counting(chosen.covariances),
    )
    points = _in_batches(lambda batch: run_compiled(unbounded, law, batch, data), chosen)

    def spread(column: int) -> float:
        return np.linalg.slogdet(np.cov(_flattened(points, column)[early].T))[1]

    column = min(range(points.own.shape[2]), key=spread)
    vectors, generator = _flattened(points, column), np.random.default_rng(seed)
    # In standard units, as SciPy takes a matrix of very unequal variances for a singular one.
    centre, units = vectors[early].mean(axis=0), vectors[early].std(axis=0)
    shape = np.corrcoef(vectors[early].T) * (1 - 2 / _PROPOSAL_DF)
    proposal = multivariate_t(shape=shape, df=_PROPOSAL_DF, seed=generator)

    def evaluate(batch: Unbounded) -> tuple[Array, Array]:
        own_seed = int(generator.integers(2**31))
        return run_compiled(log_densities, law, own_seed, batch, data, counted, prior)

    late = vectors[~early]
    both = np.vstack([late, centre + units * proposal.rvs(_PROPOSALS_PER_DRAW * len(late))])
    points = _unflattened(both, points)
    logs, filled = _in_batches(evaluate, points)
    log_weights = logs - proposal.logpdf((both - centre) / units) + np.sum(np.log(units))
    inside = np.all(np.diff(points.own[:, :, column], axis=1) <= 0, axis=1) & np.isfinite(logs)
    if isinstance(law, DirichletErrors):
        inside &= filled
    other = np.where(inside, log_weights, -np.inf)[None, len(late) :]
    value, error = optimal_bridge(log_weights[None, : len(late)], other)  # type: ignore[arg-type]
    log_share, variance = log_mean(np.log(used * 1.0))
    return float(value - log_share), float(np.sqrt(error**2 + variance))
