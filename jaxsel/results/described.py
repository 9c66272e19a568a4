"""What results read of a model: `Described`, and the abilities that only some models have.

The protocols are generic in the result that their methods take, so results can import them.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsel.data.design import Design
from jaxsel.data.omissions import Omission
from jaxsel.exceptions import OptionError
from jaxsel.results.error_distribution import ErrorDistribution
from jaxsel.results.evidence import Evidence
from jaxsel.results.prediction import Prediction
from jaxsel.results.predictive import Predictive

Own = TypeVar("Own")
Given = TypeVar("Given", contravariant=True)


class Described(Protocol):
    """Enough for a result to be printed, saved and compared."""

    @property
    def title(self) -> str: ...
    @property
    def arguments(self) -> Mapping[str, object]: ...
    @property
    def given(self) -> Mapping[str, object]: ...
    @property
    def vector_extras(self) -> Sequence[str]: ...
    def facts(self) -> dict[str, str]: ...
    def registered_name(self) -> str: ...
    def stored_data(self) -> pd.DataFrame: ...
    def observed_responses(self) -> pd.DataFrame: ...
    def density_rows(self) -> dict[str, np.ndarray]: ...
    def unit_of_row(self) -> np.ndarray: ...


@runtime_checkable
class Predicts(Protocol[Given]):
    @property
    def default_kind(self) -> str: ...
    def categories(self, kind: str, equation: str | None) -> tuple: ...
    def rows_in_use(self) -> pd.DataFrame: ...
    def row_weights(self) -> np.ndarray: ...
    def predictor(
        self, result: Given, kind: str, equation: str | None, category: Hashable
    ) -> Prediction: ...


@runtime_checkable
class PredictsLevels(Protocol[Given]):
    """The mean of exp(response), for a response that is a logarithm."""

    def level_predictor(self, result: Given, kind: str, equation: str | None) -> Prediction: ...


@runtime_checkable
class DerivesColumns(Protocol):
    """Some of the columns that its predictions need, it can make from others."""

    def with_derived_columns(self, rows: pd.DataFrame, needed: Sequence[str]) -> pd.DataFrame: ...


@runtime_checkable
class HasResiduals(Protocol[Given]):
    def residual_parts(self, equation: str | None) -> tuple[str, pd.Series]: ...
    def simulated_residuals(
        self, result: Given, equation: str | None, count: int
    ) -> list[pd.Series]: ...


@runtime_checkable
class HasCurves(Protocol):
    """The inputs of its predictions are the regressors, and then the time."""

    def curve_times(self, times: ArrayLike | None) -> np.ndarray: ...


@runtime_checkable
class HasTreatmentEffects(Protocol[Own]):
    def treatment_effects(
        self,
        result: Own,
        instrument: Mapping[str, Sequence[Hashable]] | None,
        quantiles: Sequence[float],
        at: Mapping[str, object] | None,
    ) -> Own: ...


@runtime_checkable
class HasGains(Protocol[Own]):
    def gain_distribution(
        self,
        result: Own,
        among: str,
        above: float | Sequence[float],
        quantiles: Sequence[float],
        partial_rho: float | Sequence[float] | str,
        at: Mapping[str, object] | None,
        seed: int,
    ) -> Own: ...


@runtime_checkable
class HasImputations(Protocol[Given]):
    def completed_tables(self, result: Given, m: int, seed: int) -> list[pd.DataFrame]: ...


@runtime_checkable
class HasProfile(Protocol):
    def profile_likelihood(
        self, label: str, values: np.ndarray, fixed: Mapping[str, float], constraints: Sequence[str]
    ) -> pd.Series: ...


@runtime_checkable
class HasOmissions(Protocol):
    def omissions(self) -> Mapping[str, Sequence[Omission]]: ...


@runtime_checkable
class HasDesign(Protocol):
    @property
    def design(self) -> Design: ...


@runtime_checkable
class HasMarginalLikelihood(Protocol[Given]):
    def log_marginal_likelihood(
        self, posterior: Given, method: str | None, seed: int
    ) -> Evidence: ...


@runtime_checkable
class HasPointwiseLikelihood(Protocol[Given]):
    def pointwise_log_likelihood(self, posterior: Given) -> np.ndarray: ...


@runtime_checkable
class HasPosteriorPredictive(Protocol[Given]):
    def posterior_predictive(self, posterior: Given, draws: int, seed: int) -> Predictive: ...


@runtime_checkable
class HasPriorDraws(Protocol[Given]):
    def prior_draws(self, posterior: Given, count: int, seed: int) -> pd.DataFrame: ...


@runtime_checkable
class HasSavageDickey(Protocol[Given]):
    def savage_dickey(self, posterior: Given, seed: int) -> Evidence: ...


@runtime_checkable
class HasErrorDistribution(Protocol[Given]):
    def error_distribution(self, posterior: Given) -> ErrorDistribution: ...


@runtime_checkable
class HasPredictiveDraws(Protocol[Given]):
    def predictive_draws(self, posterior: Given, new: object, seed: int) -> pd.DataFrame: ...


@runtime_checkable
class HasUnitDraws(Protocol[Given]):
    def unit_draws(self, posterior: Given) -> pd.DataFrame: ...


@runtime_checkable
class HasGroupEffects(Protocol[Given]):
    def group_effects(self, fit: Given, level: float) -> pd.DataFrame: ...


@runtime_checkable
class HasChangepoint(Protocol[Given]):
    def changepoint_probabilities(self, posterior: Given) -> pd.Series: ...


def lacking(model: Described, name: str) -> OptionError:
    return OptionError(f"{type(model).__name__} has no {name}().")


def needs_original_result() -> OptionError:
    return OptionError(
        "This needs the result of fit() or sample() itself, and not one derived from it, as by "
        "derive(), average() or margins()."
    )
