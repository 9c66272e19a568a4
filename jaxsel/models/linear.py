"""Linear regression."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsel import priors
from jaxsel.data.expressions import Expression
from jaxsel.exceptions import OptionError
from jaxsel.families import linear
from jaxsel.families.base import Regressors
from jaxsel.families.conjugate import Exact
from jaxsel.mcmc.driver import Kernel
from jaxsel.mcmc.prior import NuPrior
from jaxsel.models.family.model import (
    FamilyModel,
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
from jaxsel.models.predictors.linear import linear_predictors, new_responses
from jaxsel.models.system.errors import as_errors, describe_errors
from jaxsel.models.system.prior import COEFFICIENT_WORDS, NU_WORDS, VARIANCE_WORDS
from jaxsel.numerics import linalg
from jaxsel.results.posterior import Posterior
from jaxsel.results.prediction import Predictor


class Linear(FamilyModel):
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
        data: Any,
        *,
        variance: str | None = None,
        errors: str = "normal",
        nu: float | None = None,
        prior: priors.Prior | None = None,
        weights: Any = None,
        weight_type: str | None = None,
    ) -> None:
        self._build(locals())

    @property
    def _variance(self) -> Any:
        text = self.arguments["variance"]
        return None if text is None else plain_formula(text, response=False)

    @property
    def _family(self) -> linear.Linear:
        errors = as_errors(self.arguments["errors"], self.arguments["nu"])
        if not isinstance(errors, str):
            raise OptionError("Linear takes errors='normal' or 't'. For mixtures, use js.System.")
        return linear.Linear(errors == "t", self.arguments["nu"])

    @property
    def _conjugate(self) -> bool:
        plain = self._variance is None and not self._family.student
        return plain and not isinstance(self.prior.coefficients, priors.Normal)

    def expressions(self) -> list[Expression]:
        return super().expressions() + list(self._variance.factors if self._variance else ())

    def set_up(self, rows: Any) -> Setup:
        mean, columns, response = regression(rows, self.formula)
        kinds, variance, weight = coefficient_kinds("outcome", columns), None, np.ones(len(rows))
        if self._variance:
            matrix, to_user, columns = rows.regressors(self._variance, "variance")
            variance = Regressors(matrix, to_user)
        kinds |= coefficient_kinds("variance", columns) if variance else {"sigma": "sigma"}
        if self.arguments["weights"]:
            weight = self.row_weights()
            weight = (
                weight / weight.mean() if self.arguments["weight_type"] == "sampling" else weight
            )
        data = linear.LinearData(mean, variance, response, weight)  # type: ignore[arg-type]
        return Setup(self._family, data, kinds | ({"nu": "nu"} if self._family.student else {}))

    def prior_words(self) -> dict[str, str]:
        words = {
            "coefficients": COEFFICIENT_WORDS + ", and in proportion to sigma" * self._conjugate
        }
        if self._variance:
            words["variance"] = "the same, with sd 5, centred on the least-squares variance"
        else:
            words["covariance"] = VARIANCE_WORDS
        return words | ({"nu": NU_WORDS} if self._family.free_nu else {})

    def engine_prior(self, setup: Setup) -> Any:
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
        if isinstance(prior.coefficients, priors.GPrior):
            precision = (
                linalg.gram(jnp.asarray(data.mean.matrix), data.weight) / prior.coefficients.g
            )
            variance = stated_variance(prior.covariance, variance)
            return variance._replace(mean=0 * coefficients.mean, precision=precision)
        if self._conjugate:
            return conjugate_prior(prior, coefficients, variance, labels, data.mean.to_user)
        coefficients = stated_normal(prior.coefficients, coefficients, labels, data.mean.to_user)
        if data.variance is None:
            variance = stated_variance(prior.covariance, variance)
        else:
            own = labels[len(data.mean.matrix) :]
            variance = stated_normal(prior.variance, variance, own, data.variance.to_user)
        if prior.nu is not None:
            nu = NuPrior(*jnp.array([prior.nu.minimum, prior.nu.shape, prior.nu.rate], float))
        return linear.LinearPrior(coefficients, variance, nu)

    def kernel(self, method: str, family: Any) -> Kernel:
        return (
            Exact(family)
            if method == "auto" and self._conjugate
            else super().kernel(method, family)
        )

    def boundary_words(self, values: Mapping[str, float], free: np.ndarray) -> str:
        if np.isinf(values["nu"]):
            return "nu is at its boundary, infinity: the errors look normal"
        return f"nu is at its lower boundary, {values['nu']:g}: look for many tied values"

    def facts(self) -> dict[str, str]:
        return super().facts() | {
            "Errors": describe_errors(self.arguments["errors"], self.arguments["nu"])
        }

    def findings(self, posterior: Posterior) -> list[str]:
        return ["The draws are exact and independent."] * (
            self._conjugate and posterior.method == "auto"
        )

    def predictors(self, result: Any, category: Any) -> dict[str, Predictor]:
        return linear_predictors(self.rows.encodings, self.rows.frame)

    def predictive_draws(self, posterior: Posterior, new: Any, seed: int) -> pd.DataFrame:
        return new_responses(self.rows.encodings, self.rows.frame, posterior, new, seed)
