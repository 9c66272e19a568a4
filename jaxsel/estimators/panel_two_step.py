"""Wooldridge's (1995) estimator, for selection in a panel."""

from dataclasses import dataclass
from typing import ClassVar, Protocol, runtime_checkable

import numpy as np
from jax import Array

from jaxsel.data.source import Source
from jaxsel.estimators import tests
from jaxsel.estimators.base import Estimable, Estimates
from jaxsel.estimators.clusters import fewest_clusters
from jaxsel.estimators.covariance import FEW_CLUSTERS, RobustEstimator, Spread
from jaxsel.exceptions import IdentificationWarning
from jaxsel.mle.panel_two_step import PeriodData, TwoSteps, influence, two_steps
from jaxsel.mle.status import Status
from jaxsel.numerics.arrays import namespace, on_host
from jaxsel.problem import Problem
from jaxsel.results.cautions import Caution
from jaxsel.results.fit import Fit

_NULL = "lambda = 0 in every period"


@runtime_checkable
class HasPeriods(Protocol):
    def period_problem(self, problem: Problem, source: Source) -> Problem[PeriodData]:
        """The problem by period, labelled as the second step is."""

    def period_cautions(self, problem: Problem[PeriodData], fit: TwoSteps) -> list[Caution]:
        """What some periods could not estimate. An error if the steps failed."""


def _independent_units(problem: Problem) -> int:
    if problem.clusters is not None:
        return fewest_clusters(problem)
    return int(problem.weight.sum()) if problem.weight_type == "frequency" else problem.unit_count


def _selection_test(values: np.ndarray, covariance: np.ndarray, units: int) -> dict[str, tests.Row]:
    """Moments sum to zero, so the covariance of as many lambdas as units is singular."""
    if units <= len(values):
        return {}
    statistic = values @ np.linalg.solve(covariance, values)
    return {"twostep": tests.chi_squared_row(_NULL, statistic, len(values))}


@dataclass(frozen=True, eq=False)
class PanelTwoStep(RobustEstimator):
    """A probit for each period, then pooled least squares with each period's Mills ratio."""

    name: ClassVar[str] = "twostep"
    plain_covariances: ClassVar[tuple[str, ...]] = ()
    #: Each period's probit goes to its own limit.
    refuses_separation: ClassVar[bool] = False

    def prepare(self, problem: Problem, model: Estimable, source: Source) -> Problem[PeriodData]:
        assert isinstance(model, HasPeriods)
        return super().prepare(model.period_problem(problem, source), model, source)

    def run(self, key: Array | None, problem: Problem[PeriodData]) -> Estimates:
        data, xp = problem.data, namespace(problem.data)
        fit = two_steps(data)

        def refit(weight: Array) -> tuple[Array, Array]:
            again = two_steps(problem.reweighted(weight), fit.probits.coefficients)
            alike = xp.all(again.kept == fit.kept)
            return again.coefficients, xp.where(alike, again.status, Status.FAILED)

        status = fit.status
        if not on_host(data):  # A study reports the same parameters for every data set.
            status = xp.where(xp.any(fit.probits.exact), Status.FAILED, status)
        if on_host(data) and status > Status.BOUNDARY:
            spread = Spread(0 * fit.factor)
        else:
            spread = self.spread(key, problem, lambda: influence(data, fit), refit)
        jacobian = problem.report.jacobian(fit.coefficients)
        covariance = jacobian @ spread.covariance @ jacobian.T
        return Estimates(jacobian @ fit.coefficients, covariance, status, details=(fit, spread))

    def _covariance_words(self, problem: Problem, group: str) -> str:
        if problem.clusters is not None:
            return self.covariance_words(problem)
        if self.covariance_kind(problem) == "bootstrap":
            return f"{self.covariance_words(problem)} of the groups"
        return f"clustered by {group}, corrected for the first step"

    def present(self, found: Estimates, problem: Problem, model: Estimable) -> Fit:
        assert isinstance(model, HasPeriods)
        (fit, spread), report, units = found.details, problem.report, _independent_units(problem)
        cautions = [*model.period_cautions(problem, fit), *self.spread_cautions(spread, problem)]
        if problem.clusters is None and units < FEW_CLUSTERS:
            message = f"With {units} groups, standard errors tend to be too small."
            cautions.append(Caution("few_clusters", IdentificationWarning, message))
        kept = fit.kept[list(report.order or ())]
        kinds = dict(label for label, own in zip(report.kinds.items(), kept, strict=True) if own)
        values = np.asarray(found.values)[kept]
        covariance = np.asarray(found.covariance)[np.ix_(kept, kept)]
        lambdas = slice(np.count_nonzero(fit.probits.exact) - len(fit.probits.exact), None)
        rows = _selection_test(values[lambdas], covariance[lambdas, lambdas], units)
        table = tests.table_of_tests(rows)
        notes = tests.describe_tests(table, model.effect)
        if not rows:
            notes = [f"The joint test of selection needs more than {units} groups or clusters."]
        return Fit(
            model=model,  # type: ignore[arg-type]
            method=self.name,
            kinds=kinds,
            nobs=model.nobs,
            doubts=(*cautions, *model.design_cautions()),
            notes=tuple(notes),
            estimates=values,
            covariance=covariance,
            cov_type=self._covariance_words(problem, model.arguments["group"]),
            tests=table,
        )
