"""Linear regression."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsel import priors
from jaxsel.data.expressions import Expression
from jaxsel.data.formulas import Formula
from jaxsel.data.source import Source
from jaxsel.data.weights import ByRow
from jaxsel.exceptions import OptionError
from jaxsel.families import linear
from jaxsel.families.base import Family
from jaxsel.families.conjugate import Exact
from jaxsel.mcmc.driver import Kernel
from jaxsel.mcmc.prior import NuPrior
from jaxsel.models.base import Table
from jaxsel.models.family.model import (
    Setup,
    coefficient_kinds,
    default_prior,
    plain_formula,
)
from jaxsel.models.family.regression import (
    conjugate_prior,
    regression,
    stated_normal,
    stated_variance,
)
from jaxsel.models.family.shifted import ShiftedRegression
from jaxsel.models.predictors.levels import check_mean_of_outcome, no_mean_in_levels
from jaxsel.models.predictors.linear import linear_in_levels, linear_predictors, new_responses
from jaxsel.models.system.error_kinds import as_error_model
from jaxsel.models.system.error_model import ErrorModel, nu_boundary_cause
from jaxsel.models.system.prior import COEFFICIENT_WORDS, NU_WORDS, VARIANCE_WORDS
from jaxsel.numerics import linalg
from jaxsel.results.base import Result
from jaxsel.results.posterior import Posterior
from jaxsel.results.prediction import Prediction


class Linear(ShiftedRegression):
    """Linear regression. With normal errors, one variance and a conjugate prior, draws are exact.

    Args:
        formula: `response ~ regressors`.
        variance: `~ regressors`, in which the log of the error's variance is linear.
        errors: "normal" or "t".
        prior: a `Prior`. It is conjugate unless its coefficients are `Normal`.
        data, nu, weights, weight_type: as for `System`.
    """

    title = "Linear regression"

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        variance: str | None = None,
        errors: str = "normal",
        nu: float | None = None,
        prior: priors.Prior | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
    ) -> None:
        super().__init__(data)

    @property
    def _variance(self) -> Formula | None:
        text = self.arguments["variance"]
        return None if text is None else plain_formula(text, response=False)

    @property
    def _errors(self) -> ErrorModel:
        return as_error_model(self.arguments["errors"], self.arguments["nu"])

    @property
    def _family(self) -> linear.Linear:
        errors = self._errors
        if not (errors.normal or errors.student):
            raise OptionError(
                "Linear takes errors='normal' or 't'. For other distributions, use js.System."
            )
        return linear.Linear(errors.student, errors.nu)

    @property
    def _conjugate(self) -> bool:
        plain = self._variance is None and not self._family.student
        return plain and not isinstance(self.prior.coefficients, priors.Normal)

    def expressions(self) -> list[Expression]:
        return super().expressions() + list(self._variance.factors if self._variance else ())

    def set_up(self, rows: Source) -> Setup:
        mean, response = regression(rows, self.formula, takes_offset=True)
        kinds, to_user, variance = coefficient_kinds("outcome", mean.columns), mean.to_user, None
        if self._variance:
            variance, transform, columns = rows.regressors(self._variance, "variance")
            kinds |= coefficient_kinds("variance", columns)
            to_user = linalg.block_diagonal(to_user, transform)
        else:
            kinds["sigma"] = "sigma"
        if self._family.student:
            kinds["nu"] = "nu"
        data = linear.LinearData(mean.matrix, variance, response, rows.weights)
        return Setup(self._family, data, kinds, to_user=to_user)

    def prior_words(self) -> dict[str, str]:
        words = {"coefficients": COEFFICIENT_WORDS}
        if self._conjugate:
            words["coefficients"] += ", and scaled by sigma"
        if self._variance:
            words["variance"] = (
                "normal, with sd 5 on orthogonalised regressors, centred on the least-squares "
                "variance"
            )
        else:
            words["covariance"] = VARIANCE_WORDS
        return words | ({"nu": NU_WORDS} if self._family.free_nu else {})

    def engine_prior(self, setup: Setup) -> tuple:
        prior, data, labels = self.prior, setup.data, list(setup.kinds)
        kinds: dict[str, Any] = {
            "coefficients": (priors.Conjugate, priors.GPrior)
            if self._conjugate
            else (priors.Normal,),
            "covariance": (priors.InverseGamma,),
            "variance": (priors.Normal,),
            "nu": (priors.Gamma,),
        }
        prior.check_kinds(**{block: kinds[block] for block in self.prior_words()})
        coefficients, variance, nu = default_prior(setup.family, data)
        count = len(data.mean)
        if isinstance(prior.coefficients, priors.GPrior):
            precision = linalg.gram(data.mean, data.weight) / prior.coefficients.g
            variance = stated_variance(prior.covariance, variance)
            return variance._replace(mean=0 * coefficients.mean, precision=precision)
        if self._conjugate:
            return conjugate_prior(
                prior, coefficients, variance, labels, setup.to_user[:count, :count]
            )
        coefficients = stated_normal(
            prior.coefficients, coefficients, labels, setup.to_user[:count, :count]
        )
        if data.variance is None:
            variance = stated_variance(prior.covariance, variance)
        else:
            own = labels[count:]
            variance = stated_normal(prior.variance, variance, own, setup.to_user[count:, count:])
        if prior.nu is not None:
            nu = NuPrior(*jnp.array([prior.nu.minimum, prior.nu.shape, prior.nu.rate], float))
        return linear.LinearPrior(coefficients, variance, nu)

    def kernel(self, method: str, family: Family) -> Kernel:
        return (
            Exact(family)
            if method == "auto" and self._conjugate
            else super().kernel(method, family)
        )

    def boundary_messages(self, values: Mapping[str, float], stopped: np.ndarray) -> list[str]:
        cause = nu_boundary_cause(values["nu"])
        return [f"nu {cause}. The standard errors treat it as fixed there."]

    def facts(self) -> dict[str, str]:
        return super().facts() | {"Errors": self._errors.describe()}

    def findings(self, posterior: Posterior) -> list[str]:
        exact = self._conjugate and posterior.method == "auto"
        return ["The draws are exact and independent."] if exact else []

    def predictors(self, result: Result, category: int | None) -> dict[str, Prediction]:
        return linear_predictors(self.rows.encodings, self.rows.frame)

    def level_predictor(self, result: Result, kind: str, equation: str | None) -> Prediction:
        check_mean_of_outcome(self.response, kind, equation)
        if self._errors.student:
            raise no_mean_in_levels()
        return linear_in_levels(self.rows.encodings, self.rows.frame)

    def predictive_draws(self, posterior: Posterior, new: Any, seed: int) -> pd.DataFrame:
        return new_responses(self.rows.encodings, self.rows.frame, posterior, new, seed)
