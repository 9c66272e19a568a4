"""The base of every model that is one `Family`."""

from abc import abstractmethod
from collections.abc import Callable, Hashable

import pandas as pd

from jaxsel.data.expressions import Expression
from jaxsel.exceptions import check_choice
from jaxsel.models.family import draws
from jaxsel.models.family.base import (
    Setup,
    StatedFamily,
    coefficient_kinds,
    default_prior,
    named_column,
    plain_formula,
    spread_kinds,
)
from jaxsel.models.predictors.reading import reading
from jaxsel.results.base import Result
from jaxsel.results.prediction import Prediction, Predictor, category_number

__all__ = [
    "FamilyModel",
    "Setup",
    "coefficient_kinds",
    "default_prior",
    "named_column",
    "plain_formula",
    "spread_kinds",
]


class FamilyModel(StatedFamily):
    log_marginal_likelihood = draws.log_marginal_likelihood
    pointwise_log_likelihood = draws.pointwise_log_likelihood
    prior_draws = draws.prior_draws
    prior_predictive = draws.prior_predictive
    posterior_predictive = draws.posterior_predictive

    def residual_parts(self, equation: str | None) -> tuple[str, pd.Series]:
        return "mean", pd.Series(self.setup.data.response, self.rows.frame.index)

    def simulated_residuals(
        self, result: Result, equation: str | None, count: int
    ) -> list[pd.Series]:
        mean = result.predict().to_numpy()
        return [
            frame[self.response.text] - mean for frame in draws.predictive(self, result, count, 0)
        ]

    @abstractmethod
    def predictors(self, result: Result, category: int | None) -> dict[str, Prediction]:
        """Each kind of prediction."""

    def predictor(
        self, result: Result, kind: str, equation: str | None, category: Hashable
    ) -> Prediction:
        check_choice("equation", equation or "outcome", ["outcome"])
        predictors = self.predictors(result, category_number(self.categories(kind, None), category))
        check_choice("kind", kind, predictors, " for this model and result")
        return predictors[kind]

    def reading(self, kind: str, names: list[str], *more: Expression) -> Callable[..., Predictor]:
        """A maker of predictors whose inputs are some formulas' regressors, then other numbers."""
        return reading(self.rows.encodings, self.rows.frame, kind, names, *more)
