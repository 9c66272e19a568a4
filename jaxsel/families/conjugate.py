"""Exact draws for regressions with a normal-inverse-gamma prior."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.families import covariances
from jaxsel.families.base import Data, FamilyKernel, Prepared, SweepState
from jaxsel.mcmc.blocks.covariance import update_regression
from jaxsel.mcmc.driver import Record
from jaxsel.mcmc.padding import FINE, PaddedPosterior
from jaxsel.mcmc.prior import NormalPrior, RegressionPrior
from jaxsel.numerics import draws, normal


class Candidates(NamedTuple):
    """One or more regressions of the same responses, along the first axis.

    Attributes:
        products: cross products of the regressors and, last, of the response less `offset`'s fit.
        offset: coefficients near the best, which keep those products from cancelling.
        log_shares: prior log probabilities.
        labels: what each adds to the end of the point.
    """

    products: Array
    offset: Array
    log_shares: Array
    labels: Array


def draw_point(key: Array, law: RegressionPrior) -> Array:
    """Coefficients, then the log variance."""
    return covariances.draw(key, [law])


def posteriors(
    candidates: Candidates, count: Array, prior: RegressionPrior
) -> tuple[RegressionPrior, Array]:
    """Each candidate's posterior, and the log of its prior share times its marginal likelihood."""
    centred = prior._replace(mean=prior.mean - candidates.offset)

    def update(products: Array) -> tuple[RegressionPrior, Array]:
        law = update_regression(centred, products, count)
        return law, law.log_constant(True)

    laws, heights = jax.lax.map(update, candidates.products)
    evidence = prior.log_constant(True) - heights - count * normal.LOG_SQRT_2PI
    return laws._replace(mean=laws.mean + candidates.offset), candidates.log_shares + evidence


def _count(data: tuple) -> Array:
    return jnp.sum(data.weight)  # type: ignore[attr-defined]


@dataclass(frozen=True)
class Exact(FamilyKernel[Data, RegressionPrior]):
    """Independent draws: a candidate, then its variance, then its coefficients.

    The family supplies `candidates(data)`, and its prior is a `RegressionPrior`. It may supply
    `with_spare(data, multiple)`: the padded data and their `Spare`.
    """

    def padded_posterior(
        self, data: Data, prior: RegressionPrior
    ) -> PaddedPosterior[Data, RegressionPrior]:
        if not hasattr(self.family, "with_spare"):
            return PaddedPosterior(data, prior)
        data, spare = self.family.with_spare(data, FINE)
        mean, precision = spare.in_normal(NormalPrior(prior.mean, prior.precision))
        return PaddedPosterior(data, prior._replace(mean=mean, precision=precision), spare)

    def log_evidences(self, data: Data, prior: RegressionPrior) -> Array:
        """By candidate. Their log-sum-exp is the log marginal likelihood."""
        return posteriors(self.family.candidates(data), _count(data), prior)[1]

    def prepare(self, data: Data, prior: RegressionPrior) -> Prepared:
        candidates = self.family.candidates(data)
        laws, evidences = posteriors(candidates, _count(data), prior)
        return Prepared(data, (laws, jnp.cumsum(jax.nn.softmax(evidences)), candidates.labels))

    def init(self, key: Array, data: Prepared, prior: RegressionPrior) -> SweepState:
        laws, running, labels = data.summaries
        first, second = jax.random.split(key)
        chosen = jnp.searchsorted(running, running[-1] * draws.uniform(first, (), running.dtype))
        point = draw_point(second, jax.tree.map(lambda field: field[chosen], laws))
        return SweepState(jnp.append(point, labels[chosen]))

    def step(
        self, key: Array, state: SweepState, data: Prepared, prior: RegressionPrior
    ) -> tuple[SweepState, Record]:
        return self.init(key, data, prior), {}
