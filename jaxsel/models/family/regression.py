"""What the families' models share: a continuous response, and stated priors as arrays."""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from jaxsel import priors
from jaxsel.data.formulas import Formula
from jaxsel.data.source import Regressors, Source
from jaxsel.families.covariances import chain_layout
from jaxsel.families.linear import variance_prior
from jaxsel.mcmc.prior import VARIANCE_RATE, NormalPrior, RegressionPrior, inverse_wishart
from jaxsel.models.system.prior import normal_prior
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import Values


def regression(
    rows: Source, formula: Formula, takes_offset: bool = False
) -> tuple[Regressors, Array]:
    """The regressors, and a continuous response, less any offset, that they do not fit exactly."""
    assert formula.response is not None
    regressors = rows.regressors(formula, "outcome", takes_offset)
    response, offset = rows.numbers(formula.response), rows.offset(formula)
    if offset is not None:
        response = response - offset
    matrix = regressors.matrix
    residual = response - linalg.solve(matrix @ matrix.T, matrix @ response) @ matrix
    rows.require(
        abs(residual).max() > 1e-12 * abs(response).max(),
        "The response is constant, or the regressors fit it exactly",
    )
    return regressors, response


def stated_normal(
    part: priors.Part | None,
    default: NormalPrior,
    labels: Iterable[str],
    to_user: Values,
) -> NormalPrior:
    """A `priors.Normal` on the first so many labels, or the default if there is none."""
    if not isinstance(part, priors.Normal | priors.Conjugate):
        return default
    return normal_prior(part, list(labels)[: len(to_user)], to_user)


def stated_variance(part: priors.Part | None, default: RegressionPrior) -> RegressionPrior:
    if not isinstance(part, priors.InverseGamma):
        return default
    return variance_prior(part.shape, part.rate + 0 * default.rate)


def stated_covariance(part: priors.Part | None, default: tuple[RegressionPrior, ...]) -> tuple:
    """A `priors.InverseWishart` of the default's size, or the default if there is none."""
    if not isinstance(part, priors.InverseWishart):
        return default
    scale = jnp.asarray(part.matrix(len(default)), float)
    return inverse_wishart(chain_layout(len(default)), part.df, scale)


def conjugate_prior(
    prior: priors.Prior,
    weak: NormalPrior,
    variance: RegressionPrior,
    labels: Iterable[str],
    to_user: Values,
) -> RegressionPrior:
    """By default, one that is `weak` where sigma is that of least squares."""
    given = NormalPrior(weak.mean, weak.precision * variance.rate / VARIANCE_RATE)
    mean, precision = stated_normal(prior.coefficients, given, labels, to_user)
    shape, rate, *_ = stated_variance(prior.covariance, variance)
    return RegressionPrior(shape, rate, mean, precision, jnp.full_like(rate, jnp.inf))
