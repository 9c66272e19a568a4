"""The part of every model that its results read, with the defaults."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxsel.exceptions import OptionError
from jaxsel.models.identified import Identified
from jaxsel.results.base import Result
from jaxsel.results.evidence import Evidence
from jaxsel.results.posterior import Posterior
from jaxsel.results.prediction import Prediction
from jaxsel.results.predictive import Predictive


class Reported(Identified):
    """What a model does not define here is refused, in words that name the model."""

    def stored_data(self) -> pd.DataFrame:
        """The columns from which the constructor makes this same model again."""
        return self.rows.source

    def rows_in_use(self) -> pd.DataFrame:
        return self.rows.frame

    def row_weights(self) -> np.ndarray:
        return self.rows.stated_weights

    @property
    def nobs(self) -> int:
        """The rows in use, each counted as often as its frequency weight says."""
        counted = self.rows.weight_type == "frequency"
        return int(self.row_weights().sum()) if counted else len(self.rows)

    def unit_of_row(self) -> np.ndarray:
        """The number of the independent unit that each row belongs to."""
        units = self.posed.unit_of_row
        return np.arange(len(self.rows)) if units is None else np.asarray(units)

    def response_facts(self) -> dict[str, str]:
        """The lines of a summary that follow the number of observations."""
        return {}

    def facts(self) -> dict[str, str]:
        """The lines at the head of a summary."""
        facts = {"Observations": f"{self.nobs:,}"} | self.response_facts()
        if self.rows.limits:
            counts = [f"{x.settled.sum():,} of {name}" for name, x in self.rows.limits.items()]
            facts["Rows predicted perfectly"] = ", ".join(counts)
        if self.rows.weight_type:
            facts["Weights"] = f"{self.rows.weight_column} ({self.rows.weight_type})"
        return facts | ({"Dropped": self.rows.describe_dropped()} if self.rows.dropped else {})

    def observed_responses(self) -> pd.DataFrame:
        """The responses on the rows in use, missing where unobserved.

        Likelihoods are comparable only between models for which these agree.
        """
        raise self._lacks("likelihood that can be compared with other models")

    def density_rows(self) -> dict[str, np.ndarray]:
        """By response, the rows where the likelihood is a density, and not a probability."""
        return {}

    @property
    def vector_extras(self) -> list[str]:
        """The extra draws that follow the parameters in the vector that a `Predictor` reads."""
        return []

    def categories(self, kind: str, equation: str | None) -> tuple:
        """The categories, if a prediction of this kind is of one category at a time."""
        return ()

    def _lacks(self, what: str) -> OptionError:
        return OptionError(f"{type(self).__name__} has no {what}.")

    def predictor(
        self, result: Result, kind: str, equation: str | None, category: Hashable
    ) -> Prediction:
        raise self._lacks("predictions")

    def residual_parts(self, equation: str | None) -> tuple[str, pd.Series]:
        """The kind of prediction that a response is compared with, and the response."""
        raise self._lacks("residuals")

    def simulated_residuals(
        self, result: Result, equation: str | None, count: int
    ) -> list[pd.Series]:
        raise self._lacks("residuals")

    def posterior_predictive(self, posterior: Posterior, draws: int, seed: int) -> Predictive:
        raise self._lacks("simulated data sets")

    def log_marginal_likelihood(self, result: Posterior, method: str | None, seed: int) -> Evidence:
        raise self._lacks("marginal likelihood")

    def pointwise_log_likelihood(self, result: Posterior) -> np.ndarray:
        """Each unit's log-likelihood at each draw, of shape (chain, draw, unit)."""
        raise self._lacks("pointwise log-likelihood")
