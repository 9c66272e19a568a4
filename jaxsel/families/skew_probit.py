"""The skew-normal link of Chen, Dey and Shao (1999), after Li and Tobias (2010, section 3.1.3).

The response is one if x'b plus an error is positive. The error is a normal plus a multiple of a
half-normal, shifted and stretched to mean zero and variance one. In the multiple itself the
information is singular at the probit, so the point holds b and a transform of the skewness.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsel.families import separation
from jaxsel.families.base import Indices
from jaxsel.families.rows import Responses, RowFamily
from jaxsel.latent.blocks import Block, Tanh
from jaxsel.mcmc.padding import PaddedPosterior, with_spare_columns, with_spare_rows
from jaxsel.mcmc.prior import NormalPrior, weak_coefficients
from jaxsel.mle.twostep import least_squares
from jaxsel.numerics import bivariate, draws

#: A skew normal's skewness is this times the cube of its mean, in standard deviations.
_CUBE = (4 - math.pi) / 2
#: That of the half-normal itself.
MOST_SKEWNESS = _CUBE * (2 / (math.pi - 2)) ** 1.5
_LIMIT = 3.0  # Where maximum likelihood reports a boundary: a skewness of 0.99.
_SKEWNESS = Tanh(MOST_SKEWNESS)
_LEAST_SKEWNESS = 1e-7


class SkewProbitData(NamedTuple):
    """`sides` is 1 for a one, -1 for a zero, and 0 for a row that says nothing."""

    regressors: Array
    offset: Array | None
    sides: Array
    weight: Array

    @property
    def response(self) -> Array:
        return 1.0 * (self.sides > 0)


class SkewProbitPrior(NamedTuple):
    """The skewness is uniform."""

    coefficients: NormalPrior


def log_probability(index: Array, skewness: Array, side: Array | float) -> Array:
    """Of a one where `side` is 1, and of a zero where it is -1."""
    # The cube root has no derivative at zero, though the probability has.
    skewness += lax.stop_gradient((abs(skewness) < _LEAST_SKEWNESS) * (_LEAST_SKEWNESS - skewness))
    mean = jnp.cbrt(skewness / _CUBE)
    spread = 1 / jnp.sqrt(1 + mean**2)
    edge, loading = side * spread * (index - mean), side * mean * spread * math.sqrt(math.pi / 2)
    return math.log(2) + bivariate.log_cdf(edge, 0 * edge, loading + 0 * edge)


@dataclass(frozen=True)
class SkewProbit(RowFamily[SkewProbitData, SkewProbitPrior]):
    def blocks(self, data: SkewProbitData) -> tuple[Block, ...]:
        return (
            Block("outcome", regressors=data.regressors, offset=data.offset),
            Block("skewness", "rho", 1, _SKEWNESS, (-_LIMIT, _LIMIT), start=0.1, test="lr"),
        )

    def responses(self, data: SkewProbitData) -> Responses:
        return data.sides

    def log_rows(self, indices: Indices, responses: Responses) -> Array:
        sides, skewness = jnp.asarray(responses), _SKEWNESS.forward(indices["skewness"])
        used = sides != 0
        rows = log_probability(used * indices["outcome"], skewness, jnp.where(used, sides, 1))
        return jnp.where(used, rows, 0)

    def looks_separated(self, data: SkewProbitData, point: Array, covariance: Array) -> Array:
        variances = separation.index_variances(data.regressors, covariance[:-1, :-1])
        return separation.is_vague(variances)

    def is_separated(self, data: SkewProbitData) -> Array:
        return separation.separates(data.regressors, data.sides, data.sides != 0)

    def default_prior(self, data: SkewProbitData) -> SkewProbitPrior:
        prior = weak_coefficients(data.regressors, data.weight)
        if data.offset is not None:
            # It is the whole index, offset and all, that is on the scale of one.
            closest = least_squares(data.regressors, data.offset, data.weight)[0]
            prior = prior._replace(mean=-closest)
        return SkewProbitPrior(prior)

    def log_prior(self, point: Array, data: SkewProbitData, prior: SkewProbitPrior) -> Array:
        uniform = math.log(2) - 2 * jnp.logaddexp(point[-1], -point[-1])
        return prior.coefficients.log_density(point[:-1]) + uniform

    def padded_posterior(
        self, data: SkewProbitData, prior: SkewProbitPrior, multiple: int
    ) -> PaddedPosterior[SkewProbitData, SkewProbitPrior]:
        longer = jax.tree.map(with_spare_rows, data)
        (regressors,), spare = with_spare_columns([longer.regressors], multiple)
        prior = SkewProbitPrior(spare.in_normal(prior.coefficients))
        return PaddedPosterior(longer._replace(regressors=regressors), prior, spare)

    def draw_prior(self, key: Array, data: SkewProbitData, prior: SkewProbitPrior) -> Array:
        first, second = jax.random.split(key)
        skew = jnp.arctanh(2 * draws.uniform(second, (), data.weight.dtype) - 1)
        return jnp.append(prior.coefficients.draw(first), skew)

    def simulate(
        self, key: Array, point: Array, data: SkewProbitData
    ) -> tuple[tuple[()], SkewProbitData]:
        index = point[:-1] @ data.regressors + (0 if data.offset is None else data.offset)
        chances = jnp.exp(log_probability(index, _SKEWNESS.forward(point[-1]), 1.0))
        ones = draws.uniform(key, index.shape, index.dtype) < chances
        return (), data._replace(sides=2 * ones.astype(index.dtype) - 1)
