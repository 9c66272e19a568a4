"""The base of every model that is a system of latent equations."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxsel.estimators.profile import profile_likelihood, reachable_values
from jaxsel.models.system import evidence, levels, mixtures, prediction, simulation
from jaxsel.models.system.imputation import completed_tables
from jaxsel.models.system.numpyro_model import to_numpyro
from jaxsel.models.system.sampling import SampledSystem
from jaxsel.models.system.sensitivity import sensitivity
from jaxsel.results.base import Result
from jaxsel.results.prediction import Prediction


class SystemModel(SampledSystem):
    """A subclass states its equations in `structure`."""

    log_marginal_likelihood = evidence.log_marginal_likelihood
    pointwise_log_likelihood = evidence.pointwise_log_likelihood
    savage_dickey = evidence.savage_dickey
    error_distribution = mixtures.error_distribution
    prior_draws = simulation.prior_draws
    prior_predictive = simulation.prior_predictive
    posterior_predictive = simulation.posterior_predictive
    simulated_residuals = simulation.simulated_residuals
    to_numpyro = to_numpyro
    sensitivity = sensitivity
    completed_tables = completed_tables

    @property
    def vector_extras(self) -> list[str]:
        return [term.label for term in self.design.smooths]

    def categories(self, kind: str, equation: str | None) -> tuple:
        return prediction.categories(self.design, kind, equation)

    def predictor(
        self, result: Result, kind: str, equation: str | None, category: Hashable
    ) -> Prediction:
        layout, mixed = self.estimated_layout(result), self.error_model.mixed
        return prediction.predictor(self.design, layout, mixed, result, kind, equation, category)

    def level_predictor(self, result: Result, kind: str, equation: str | None) -> Prediction:
        layout, mixed = self.estimated_layout(result), self.error_model.mixed
        return levels.predictor(self.design, layout, mixed, result, kind, equation)

    def profile_likelihood(
        self,
        label: str,
        values: np.ndarray,
        fixed: Mapping[str, float] | None = None,
        constraints: Sequence[str] = (),
    ) -> pd.Series:
        values = reachable_values(self.posed, label, values)
        return profile_likelihood(self.posed, label, values, fixed or {}, constraints)
