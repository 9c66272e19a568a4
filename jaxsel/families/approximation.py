"""Likelihoods that are computed to a precision which can be raised, a level at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

import numpy as np
from jax import Array

from jaxsel.numerics import ghk

Data = TypeVar("Data", bound=tuple)
#: Data -> each unit's log-likelihood, at one point.
Terms = Callable[[Data], Array]


@dataclass(frozen=True, eq=False)
class Approximation(ABC, Generic[Data]):
    """How the likelihood of some data is computed. Level 0 serves to search for maxima."""

    data: Data

    #: The status of a fit that has not settled.
    name: ClassVar[str]
    #: The highest levels: to climb on, the same while there is no maximum inside the limits, and
    #: to compute a log-likelihood at.
    most_climbed: ClassVar[int]
    most_in_vain: ClassVar[int]
    most: ClassVar[int]
    #: Estimates have settled if a level moves none, and no standard error, by this share of one.
    settled: ClassVar[float]
    #: The error of a log-likelihood of up to 1,000 units: the aim, and cause for a warning.
    loglik_aim: ClassVar[float]
    loglik_limit: ClassVar[float]
    #: Whether low levels make false maxima, which would hold a climb that began at one.
    misleads: ClassVar[bool] = False

    @property
    def allowance(self) -> float:
        """A log-likelihood's errors grow with the root of its units, those of sampling included."""
        return math.sqrt(max(len(self.data.weight) / 1000, 1))  # type: ignore[attr-defined]

    @abstractmethod
    def at(self, level: int) -> Data:
        """The data, on which the family computes its likelihood at this level."""

    @abstractmethod
    def loglik_error(self, terms: Terms, level: int) -> float: ...

    def usual_is_enough(self, terms: Terms) -> Array | bool:
        """Whether the precision of the data as they are will do. A study cannot raise it."""
        return True

    @abstractmethod
    def describe(self, level: int, fewer: str, loglik_error: float) -> str:
        """For a summary. `fewer` says how the estimates differ at the level below."""

    @abstractmethod
    def unsettled(self, level: int) -> str:
        """The warning."""


class Simulation(Approximation[Data]):
    """By GHK, with four times the paths at each level. The data have a field for their `paths`."""

    name = "simulation"
    most_climbed, most_in_vain, most = 4, 2, 5
    settled, loglik_aim, loglik_limit = 0.05, 0.01, 0.1
    misleads = True

    def _paths(self, level: int) -> int:
        return ghk.FEW_PATHS * 4**level

    def at(self, level: int, series: int = 0) -> Data:
        paths = ghk.paths_for(self.data.weight, self._paths(level), series)  # type: ignore[attr-defined]
        return self.data._replace(paths=paths)  # type: ignore[attr-defined]

    def loglik_error(self, terms: Terms, level: int) -> float:
        """Its standard deviation, from the gaps between two independent simulations of each row."""
        gaps = terms(self.at(level)) - terms(self.at(level, series=1))
        return float(np.linalg.norm(gaps * self.data.weight)) / math.sqrt(2)  # type: ignore[attr-defined]

    def describe(self, level: int, fewer: str, loglik_error: float) -> str:
        return (
            f"The likelihood is simulated (GHK, {self._paths(level):,} paths per row). With a "
            f"quarter as many, {fewer}. The log-likelihood's simulation error is about "
            f"{loglik_error:.1g}."
        )

    def unsettled(self, level: int) -> str:
        return (
            f"The simulated likelihood has not settled at {self._paths(level):,} paths per row, "
            "so the estimates and standard errors are rough. The errors' covariance is probably "
            "close to singular. Use sample(), which has no simulation error, or fix some of the "
            "correlations with fixed=."
        )
