"""What an estimator provides, and what it may ask of a model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.source import Source
from jaxsel.exceptions import EstimationError, OptionError, listing, suggestion
from jaxsel.mle.status import Status
from jaxsel.problem import Problem, Sampler
from jaxsel.results.base import Result
from jaxsel.results.cautions import Caution
from jaxsel.results.fit import Fit
from jaxsel.results.posterior import Posterior


class Estimates(NamedTuple):
    """What an estimator found, as arrays in the order of its labels and the user's units.

    Attributes:
        values, covariance: the estimates. A variance of zero means that there is none.
        status: a `Status` code.
        loglik: the maximised log-likelihood, if there is one.
        ratios: the statistics of the likelihood-ratio tests that were asked for.
        draws: from a posterior, of shape (chain, draw, parameter), in place of the above.
        suspicious: whether a study should test this data set for separation.
        details: whatever else the estimator's `present` needs.
    """

    values: Array | None = None
    covariance: Array | None = None
    status: Array | int = Status.CONVERGED
    loglik: Array | None = None
    ratios: Array | None = None
    draws: Array | None = None
    suspicious: Array | None = None
    details: tuple = ()


class Estimable(Protocol):
    """What estimators ask of a model. `jaxsel.Model` says what each member is."""

    effect: ClassVar[str]
    arguments: dict

    @property
    def nobs(self) -> int: ...

    def stored_data(self) -> pd.DataFrame: ...

    def require_likelihood(self, problem: Problem) -> None: ...

    def design_cautions(self) -> list[Caution]: ...

    def estimate_cautions(self, values: np.ndarray) -> list[Caution]: ...

    def boundary_messages(self, values: Mapping[str, float], stopped: np.ndarray) -> list[str]: ...

    def notes(self) -> list[str]: ...

    def sampler(
        self, problem: Problem, source: Source, method: str, keep_latent: bool
    ) -> Sampler: ...

    def check_continuable(self, start: Posterior) -> None: ...

    def method_to_continue(self, start: Posterior) -> str: ...

    def extras(self, record: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]: ...

    def sampling_cautions(
        self, sampler: Sampler, record: Mapping[str, np.ndarray]
    ) -> list[Caution]: ...

    def mixing_remedy(self, sampler: Sampler) -> str: ...

    def posterior_notes(self, posterior: Posterior, sampler: Sampler) -> Sequence[str]: ...


@dataclass(frozen=True, eq=False)
class Estimator(ABC):
    """A frozen dataclass whose fields are its options. Defining one registers it by its `name`.

    `prepare` and `run` are given NumPy arrays for a table and traced arrays in a study, so one
    estimator serves `fit()`, the command line, fit configs and studies.
    """

    #: Its value of `method=`.
    name: ClassVar[str]
    #: Whether it has no estimate for data that some regressors predict perfectly.
    refuses_separation: ClassVar[bool] = False
    registry: ClassVar[dict[str, type["Estimator"]]] = {}

    def __init_subclass__(cls) -> None:
        # The package's own estimators are offered by the models that list them.
        if "name" in vars(cls) and not cls.__module__.startswith("jaxsel."):
            Estimator.registry[cls.name] = cls

    @classmethod
    def option_names(cls) -> list[str]:
        return [item.name for item in fields(cls)]

    @classmethod
    def with_options(cls, options: Mapping[str, object]) -> Self:
        names = cls.option_names()
        unknown = [name for name in options if name not in names]
        if unknown:
            advice = suggestion(unknown[0], names) if names else "It has no options."
            raise OptionError(f"method={cls.name!r} takes no {unknown[0]}=. {advice}")
        try:
            return cls(**options)
        except TypeError:
            raise OptionError(f"method={cls.name!r} takes the options {listing(names)}.") from None

    def prepare(self, problem: Problem, model: Estimable, source: Source) -> Problem:
        """Refuse a problem that it cannot solve, and add to it whatever else `run` needs."""
        return problem

    def labels(self, problem: Problem) -> dict[str, str]:
        """Label -> kind, for each estimate."""
        return problem.report.kinds

    @abstractmethod
    def run(self, key: Array | None, problem: Problem) -> Estimates:
        """Estimate. `key` is a replication's random key; a table has none."""

    def present(self, found: Estimates, problem: Problem, model: Estimable) -> Result:
        """The result, for a table."""
        values = np.asarray(found.values, float)
        if found.status > Status.SINGULAR or not np.isfinite(values).all():
            raise EstimationError(f"method={self.name!r} found no estimate for these data.")
        known = found.covariance is not None
        return Fit(
            model=model,  # type: ignore[arg-type]
            method=self.name,
            kinds=self.labels(problem),
            nobs=model.nobs,
            estimates=values,
            covariance=np.asarray(found.covariance, float) if known else np.diag(0 * values),
            cov_type=f"those of {self.name}" if known else "none",
            loglik=math.nan if found.loglik is None else float(found.loglik),
            parameter_count=len(values),
        )
