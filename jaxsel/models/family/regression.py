"""What the families' models share: a continuous response, and stated priors as arrays."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsel import priors
from jaxsel.data.formulas import Formula
from jaxsel.families.base import Regressors
from jaxsel.families.covariances import chain_layout
from jaxsel.families.linear import variance_prior
from jaxsel.mcmc.prior import VARIANCE_RATE, NormalPrior, RegressionPrior, inverse_wishart
from jaxsel.models.system.prior import normal_prior
from jaxsel.numerics import linalg


def regression(rows: Any, formula: Formula) -> tuple[Regressors, Any, Any]:
    """The regressors, their names, and a continuous response that they do not fit exactly."""
    matrix, to_user, columns = rows.regressors(formula, "outcome")
    response, xp = rows.numbers(formula.response), rows.array_module
    solve = np.linalg.solve if xp is np else linalg.solve
    residual = response - solve(matrix @ matrix.T, matrix @ response) @ matrix
    rows.require(
        xp.max(xp.abs(residual)) > 1e-12 * xp.max(xp.abs(response)),
        "The response is constant, or fitted exactly",
    )
    return Regressors(matrix, to_user), columns, response


def stated_normal(part: Any, default: Any, labels: Any, to_user: Any) -> Any:
    """A `priors.Normal` on the first so many labels, or the default if there is none."""
    return default if part is None else normal_prior(part, list(labels)[: len(to_user)], to_user)


def stated_variance(part: Any, default: RegressionPrior) -> RegressionPrior:
    return default if part is None else variance_prior(part.shape, part.rate + 0 * default.rate)


def stated_covariance(part: Any, default: tuple[RegressionPrior, ...]) -> tuple:
    """A `priors.InverseWishart` of the default's size, or the default if there is none."""
    if part is None:
        return default
    scale = jnp.asarray(part.matrix(len(default)), float)
    return inverse_wishart(chain_layout(len(default)), part.df, scale)


def conjugate_prior(
    prior: priors.Prior,
    weak: NormalPrior,
    variance: RegressionPrior,
    labels: Any,
    to_user: np.ndarray,
) -> RegressionPrior:
    """By default, one that is `weak` where sigma is that of least squares."""
    given = NormalPrior(weak.mean, weak.precision * variance.rate / VARIANCE_RATE)
    mean, precision = stated_normal(prior.coefficients, given, labels, to_user)
    shape, rate, *_ = stated_variance(prior.covariance, variance)
    return RegressionPrior(shape, rate, mean, precision, jnp.full_like(rate, jnp.inf))
