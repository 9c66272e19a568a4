"""Linear regression, with normal or t errors whose log variance may be linear in covariates.

The point holds the coefficients, those of the log variance, and log(nu) if that is estimated.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.families.base import Indices
from jaxsel.families.conjugate import Candidates, draw_point
from jaxsel.families.rows import Responses, RowFamily
from jaxsel.latent.blocks import Block, Constant, Exp
from jaxsel.mcmc import prior as priors
from jaxsel.mcmc.padding import (
    PaddedPosterior,
    Spare,
    padded_least_squares,
    padded_normal,
    with_spare_columns,
    with_spare_rows,
)
from jaxsel.mcmc.prior import NormalPrior, NuPrior, RegressionPrior
from jaxsel.mle.twostep import least_squares
from jaxsel.numerics import draws, linalg, normal, student
from jaxsel.numerics.arrays import namespace, replaced

#: Where maximum likelihood reports nu at a boundary.
LOG_NU_LIMITS = math.log(0.2), math.log(1e6)


class LinearData(NamedTuple):
    """The regressors of the mean and of the log variance, which is None if all rows share one."""

    mean: Array
    variance: Array | None
    response: Array
    weight: Array


class LinearPrior(NamedTuple):
    """Independent blocks. `variance` is of the variance formula, or of a common variance."""

    coefficients: NormalPrior
    variance: NormalPrior | RegressionPrior
    nu: NuPrior


EitherPrior = LinearPrior | RegressionPrior


def residual_variance(design: Array, response: Array, weight: Array) -> Array:
    return least_squares(design, response, weight)[1]


def variance_prior(shape: Array | float, rate: Array | float) -> RegressionPrior:
    """An inverse gamma, as the prior of a regression on nothing."""
    xp = namespace(shape, rate)
    own = xp.asarray(rate, xp.result_type(rate, 1.0))
    empty = xp.zeros(0, own.dtype), xp.zeros((0, 0), own.dtype)
    return RegressionPrior(shape + 0 * own, own, *empty, own + xp.inf)


def log_variance_density(
    prior: RegressionPrior, log_variance: Array, links: Array | tuple[()] = ()
) -> Array:
    """Of a regression's coefficients and the log of its variance."""
    return prior.log_kernel(links, jnp.exp(log_variance)) + prior.log_constant(True)


@dataclass(frozen=True)
class Linear(RowFamily[LinearData, EitherPrior]):
    """The prior is a `RegressionPrior` if it is conjugate, and else a `LinearPrior`.

    Attributes:
        student: whether errors are t.
        nu: their degrees of freedom, if fixed.
    """

    student: bool = False
    nu: float | None = None

    @property
    def free_nu(self) -> bool:
        return self.student and self.nu is None

    def _split(self, point: Array, data: LinearData) -> tuple[Array, Array, Array]:
        """The coefficients, those of the log variance, and 1 / nu."""
        count = len(data.mean)
        tail = jnp.exp(-point[-1]) if self.free_nu else 0 * point[0] + 1 / (self.nu or math.inf)
        return point[:count], point[count : len(point) - self.free_nu], tail

    def _moments(self, point: Array, data: LinearData) -> tuple[Array, Array, Array]:
        coefficients, slopes, tail = self._split(point, data)
        log_variance = slopes[0] if data.variance is None else slopes @ data.variance
        return coefficients @ data.mean, log_variance, tail

    def blocks(self, data: LinearData) -> tuple[Block, ...]:
        blocks = [Block("outcome", regressors=data.mean)]
        if data.variance is None:
            blocks.append(Block("variance", "sigma", transform=Exp(0.5)))
        else:
            blocks.append(Block("variance", regressors=data.variance))
        if self.free_nu:
            to_nu, normal_law = Exp(1.0, False, True), LOG_NU_LIMITS[1]
            blocks.append(
                Block("nu", "nu", 1, to_nu, LOG_NU_LIMITS, test="normality", null=normal_law)
            )
        elif self.nu is not None:
            blocks.append(Block("nu", "nu", 0, Constant(self.nu)))
        return tuple(blocks)

    def _flat_variance(self, data: LinearData) -> Array:
        """The coefficients that give every row the least-squares variance."""
        level = namespace(data).log(residual_variance(data.mean, data.response, data.weight))
        if data.variance is None:
            return level[None]
        return least_squares(data.variance, level + 0 * data.response, data.weight)[0]

    def start(self, data: LinearData) -> Array:
        xp, coefficients = namespace(data), least_squares(data.mean, data.response, data.weight)[0]
        log_nu = xp.full(int(self.free_nu), math.log(8), coefficients.dtype)
        return xp.concatenate([coefficients, self._flat_variance(data), log_nu])

    def log_rows(self, indices: Indices, responses: Responses) -> Array:
        error = (responses - indices["outcome"]) * jnp.exp(-indices["variance"] / 2)  # type: ignore[operator]
        if not self.student:
            return normal.log_pdf(error) - indices["variance"] / 2
        tail = jnp.exp(-indices["nu"]) if self.nu is None else jnp.asarray(1 / self.nu, error.dtype)
        return student.log_pdf_by_tail(error, tail) - indices["variance"] / 2

    def point_at(self, values: Array, data: LinearData) -> Array:
        point = super().point_at(values, data)
        return namespace(point).minimum(point, self.limits(data).upper.astype(point.dtype))

    def default_prior(self, data: LinearData) -> LinearPrior:
        design, weight = data.mean, data.weight
        variance: NormalPrior | RegressionPrior
        if data.variance is None:
            rate = priors.VARIANCE_RATE * residual_variance(design, data.response, weight)
            variance = variance_prior(priors.VARIANCE_SHAPE, rate)
        else:
            variance = priors.weak_coefficients(data.variance, weight)
            variance = variance._replace(mean=self._flat_variance(data))
        nu = namespace(data).array(
            [priors.NU_MINIMUM, priors.NU_SHAPE, priors.NU_RATE], weight.dtype
        )
        coefficients = priors.weak_coefficients(design, weight, data.response)
        return LinearPrior(coefficients, variance, NuPrior(*nu))

    def log_prior(self, point: Array, data: LinearData, prior: EitherPrior) -> Array:
        coefficients, slopes, tail = self._split(point, data)
        if isinstance(prior, RegressionPrior):
            return log_variance_density(prior, slopes[0], coefficients)
        total = prior.coefficients.log_density(coefficients)
        if isinstance(prior.variance, RegressionPrior):
            total += log_variance_density(prior.variance, slopes[0])
        else:
            total += prior.variance.log_density(slopes)
        if self.free_nu:
            log_excess = jnp.log(1 / tail - prior.nu.minimum)
            total += prior.nu.log_kernel(log_excess) + prior.nu.log_constant()
            total += point[-1] - log_excess
        return total

    def posterior_start(self, data: LinearData, prior: EitherPrior) -> Array:
        start = self.start(data)
        if self.free_nu and isinstance(prior, LinearPrior):
            return replaced(start, -1, namespace(prior).log(8 + prior.nu.minimum))
        return start

    def with_spare(self, data: LinearData, multiple: int) -> tuple[LinearData, Spare]:
        mean, variance, response, weight = jax.tree.map(with_spare_rows, data)
        designs, spare = with_spare_columns(
            [x for x in (mean, variance) if x is not None], multiple
        )
        variance = None if variance is None else designs[1]
        return LinearData(designs[0], variance, response, weight), spare

    def padded_posterior(
        self, data: LinearData, prior: EitherPrior, multiple: int
    ) -> PaddedPosterior[LinearData, EitherPrior]:
        if isinstance(prior, RegressionPrior):
            # Under this prior, coefficients held at zero would speak for a small variance.
            return PaddedPosterior(jax.tree.map(with_spare_rows, data), prior)
        prior = prior._replace(coefficients=padded_normal(prior.coefficients, multiple))
        if isinstance(prior.variance, NormalPrior):
            prior = prior._replace(variance=padded_normal(prior.variance, multiple))
        data, spare = self.with_spare(data, multiple)
        return PaddedPosterior(data, prior, spare)

    def draw_prior(self, key: Array, data: LinearData, prior: EitherPrior) -> Array:
        if isinstance(prior, RegressionPrior):
            return draw_point(key, prior)
        keys = jax.random.split(key, 3)
        if isinstance(prior.variance, RegressionPrior):
            slopes = draw_point(keys[1], prior.variance)
        else:
            slopes = prior.variance.draw(keys[1])
        nu = prior.nu.minimum + draws.gamma(keys[2], prior.nu.shape) / prior.nu.rate
        log_nu = jnp.log(nu)[None][: int(self.free_nu)]
        return jnp.concatenate([prior.coefficients.draw(keys[0]), slopes, log_nu])

    def simulate(self, key: Array, point: Array, data: LinearData) -> tuple[tuple[()], LinearData]:
        mean, log_variance, tail = self._moments(point, data)
        first, second = jax.random.split(key)
        errors = draws.normal(first, mean.shape, mean.dtype) * jnp.exp(log_variance / 2)
        if self.student:
            errors /= jnp.sqrt(2 * tail * draws.gamma(second, 0.5 / tail, mean.shape))
        return (), data._replace(response=mean + errors)

    def candidates(self, data: LinearData) -> Candidates:
        offset = padded_least_squares(data.mean, data.response, data.weight)
        columns = jnp.vstack([data.mean, data.response - offset @ data.mean])
        certain = jnp.zeros(1, offset.dtype)
        products = linalg.gram(columns, data.weight)
        return Candidates(products[None], offset, certain, certain[:, None][:, :0])
