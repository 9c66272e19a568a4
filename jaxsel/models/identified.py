"""The part of every model that deals with what its data cannot estimate."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

from jaxsel.data.identification import no_estimate
from jaxsel.data.omissions import Omission
from jaxsel.data.perfect import Limit
from jaxsel.data.source import Source
from jaxsel.data.table import TableSource
from jaxsel.estimators.base import Estimator
from jaxsel.exceptions import DataError, EstimationError
from jaxsel.models.omitted import held_labels, omission_cautions, perfect_cause, refuse_omissions
from jaxsel.problem import Problem
from jaxsel.results.base import Result
from jaxsel.results.fit import Fit


class Identified(ABC):
    """Redundant columns are omitted when the table is read, for every estimator.

    A coefficient that predicts perfectly stays in the model as stated, which is what samplers see.
    Maximum likelihood sees a copy, the model's limit, and that is then the `model` of its result.
    """

    rows: TableSource
    posed: Problem
    _stated: Self | None = None

    @abstractmethod
    def problem(self, source: Source) -> Problem:
        """The model on a table, or on a study's simulated columns."""

    def require_likelihood(self, problem: Problem) -> None:
        """Refuse maximum likelihood, with the reason, if these arguments rule it out."""
        return None

    def separation(self) -> list[str]:
        """Each reason why some estimate is infinite."""
        return []

    @cached_property
    def _separation(self) -> list[str]:
        return self.separation()

    def limits(self, held: Collection[str]) -> dict[str, Limit]:
        """Given separation, each equation's limit; an error if it has none that can be fitted.

        `held` are the labels of coefficients that are not free to grow.
        """
        raise no_estimate(self._separation[0])

    def limit_problem(self, source: TableSource) -> Problem:
        """`problem`, on a table that has those limits."""
        return self.problem(source)

    def omissions(self) -> dict[str, tuple[Omission, ...]]:
        """By equation, the columns, levels and cells that have no coefficient."""
        return {name: encoding.omissions for name, encoding in self.rows.encodings.items()}

    @property
    def as_stated(self) -> Self:
        """The model itself or, if this is a limit, the model that it is the limit of."""
        return self._stated or self

    def at_limit(self, fixed: object = None, constraints: object = None) -> Self:
        """The model whose likelihood has a maximum, under these arguments of `fit`.

        Any rows that a level or dummy predicts perfectly leave their equation.
        """
        stated = self.as_stated
        if not stated._separation:
            return stated
        limits = stated.limits(held_labels(stated.posed.report.kinds, fixed, constraints))
        if not limits:
            return stated
        twin = copy(stated)
        for name in vars(stated):
            if isinstance(getattr(type(stated), name, None), cached_property):
                delattr(twin, name)
        twin._stated = stated
        twin.rows = stated.rows.at_limit(limits)
        twin.posed = twin.limit_problem(twin.rows)
        return twin

    def _culprits(self) -> list[str]:
        """`separation`, naming levels and cells where it can: a base level has no column."""
        try:
            limits = self.limits(()) if self._separation else {}
        except (DataError, EstimationError):
            return self._separation
        return [perfect_cause(name, own.fitted.encoding.omissions) for name, own in limits.items()]

    def _estimated_by(self, estimator: Estimator, strict: bool) -> Self:
        stated = self.as_stated
        if strict:
            refuse_omissions(stated.omissions())
        if not (estimator.refuses_separation and stated._separation):
            return stated
        stated.require_likelihood(stated.posed)
        model = stated.at_limit(*(getattr(estimator, x, None) for x in ("fixed", "constraints")))
        if strict:
            refuse_omissions(model.omissions())
        return model

    def _with_omissions(self, result: Result) -> Result:
        if cautions := omission_cautions(self.omissions()):
            result = replace(result, doubts=(*cautions, *result.doubts))
        if isinstance(result, Fit) and result.parameter_count and self.rows.limits:
            # The infinite coefficients were fitted too, and AIC must charge for them.
            infinite = sum(limit.infinite for limit in self.rows.limits.values())
            result = replace(result, parameter_count=result.parameter_count + infinite)
        return result
