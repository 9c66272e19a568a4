"""The two-step estimator for selection among several alternatives."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from jax import Array

from jaxsel.estimators import tests
from jaxsel.estimators.base import Estimable, Estimates
from jaxsel.estimators.clusters import fewest_clusters
from jaxsel.estimators.covariance import RobustEstimator, Spread
from jaxsel.estimators.maxima import tolerance
from jaxsel.exceptions import EstimationError, listing
from jaxsel.mle.regimes import RegimeData, RegimeFit, moment_jacobian, row_moments, two_steps
from jaxsel.mle.status import Status
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import namespace, on_host
from jaxsel.numerics.blocks import sum_over_blocks
from jaxsel.problem import Problem
from jaxsel.results.fit import Fit


def _regime_names(problem: Problem[RegimeData]) -> list[str]:
    return [problem.levels[outcome.regime.place] for outcome in problem.data.outcomes]


def _diverging(fit: RegimeFit, problem: Problem[RegimeData]) -> list[str]:
    """The logit's coefficients that had spread the utilities most when the climb ended."""
    choices, count = problem.data.choices, len(fit.logit.position)
    to_user = np.asarray(problem.report.to_user)[:count, :count]
    whitened = [np.atleast_2d(np.cov(np.asarray(own.regressors))) for own in choices.utilities]
    factor = np.linalg.inv(to_user)
    variances = np.sum(factor * (linalg.block_diagonal(*whitened) @ factor), axis=0)
    shares = np.nan_to_num((to_user @ fit.logit.position) ** 2 * variances)
    return [problem.report.labels[k].name for k in np.flatnonzero(shares >= 0.1 * shares.max())]


def _refuse_failure(fit: RegimeFit, problem: Problem[RegimeData]) -> None:
    if fit.logit.status != Status.CONVERGED:
        raise EstimationError(
            "The multinomial logit has no maximum: some choices are predicted perfectly, so that "
            f"{listing(_diverging(fit, problem), 4)} would be infinite. Leave such regressors out "
            "of the selection formula, or merge alternatives."
        )
    if fit.collinear.any():
        name = _regime_names(problem)[np.argmax(fit.collinear)]
        raise EstimationError(
            f"The two-step estimates do not exist: in regime {name}, the correction terms are "
            "collinear with each other or with the outcome's regressors. Give the selection "
            "formula more variables that are not in the outcome formula, or use correction='lee', "
            "which has one term."
        )


def _selection_tests(fit: Fit, problem: Problem[RegimeData]) -> dict[str, tests.Row]:
    """That the lambdas are zero: in each regime, and in all."""
    labels, names = list(fit.kinds), _regime_names(problem)
    nulls = {f"twostep[{x}]": (f"no selection in regime {x}", f"lambda[{x},") for x in names}
    overall = {"twostep": ("no selection in any regime", "lambda[")}
    rows = {}
    for name, (null, stem) in (nulls | overall).items():
        places = [place for place, label in enumerate(labels) if label.startswith(stem)]
        # Moments sum to zero, so the covariance of as many lambdas as clusters is singular.
        if 0 < fewest_clusters(problem) <= len(places):
            continue
        values, covariance = fit.estimates[places], fit.covariance[np.ix_(places, places)]
        if places and (found := tests.dependence_wald(null, "coefficient", values, covariance)):
            rows[name] = found["wald"]
    return rows


@dataclass(frozen=True, eq=False)
class RegimeSteps(RobustEstimator):
    """A multinomial logit, then least squares in each regime with its correction terms.

    The problem's `levels` name the alternatives.
    """

    name: ClassVar[str] = "twostep"
    # The errors of a second step are heteroskedastic by construction.
    plain_covariances: ClassVar[tuple[str, ...]] = ()

    def _spread(self, key: Array | None, problem: Problem[RegimeData], fit: RegimeFit) -> Spread:
        """The sandwich of the stacked moments, or a bootstrap."""

        def refit(weight: Array) -> tuple[Array, Array]:
            again = two_steps(problem.reweighted(weight), tolerance(weight), fit.logit.position)
            return again.values, again.status

        def of_moments(rows: RegimeData) -> Spread:
            return self.spread(
                key, replace(problem, data=rows), lambda: row_moments(rows, fit), refit
            )

        data, xp = problem.data, namespace(problem.data)
        if self.covariance_kind(problem) == "bootstrap":
            return of_moments(data)
        if problem.clusters is None:
            # A moment for every value and row would fill the memory on a long table.
            spread = Spread(sum_over_blocks(lambda rows: of_moments(rows).covariance, data))
        else:
            spread = of_moments(data)
        jacobian = sum_over_blocks(lambda rows: moment_jacobian(rows, fit), data)
        inverse = linalg.solve(jacobian, xp.eye(len(jacobian), dtype=jacobian.dtype))
        return spread._replace(covariance=inverse @ spread.covariance @ inverse.T)

    def run(self, key: Array | None, problem: Problem[RegimeData]) -> Estimates:
        fit = two_steps(problem.data, tolerance(problem.data))
        if on_host(fit) and fit.status != Status.CONVERGED:
            return Estimates(status=fit.status, details=(fit, None))
        spread, to_user = self._spread(key, problem, fit), problem.report.jacobian(fit.values)
        covariance = to_user @ spread.covariance @ to_user.T
        values = problem.report.values(fit.values)
        return Estimates(values, covariance, fit.status, details=(fit, spread))

    def present(self, found: Estimates, problem: Problem[RegimeData], model: Estimable) -> Fit:
        fit, spread = found.details
        _refuse_failure(fit, problem)
        result = Fit(
            model=model,  # type: ignore[arg-type]
            method=self.name,
            kinds=self.labels(problem),
            nobs=model.nobs,
            doubts=(*self.spread_cautions(spread, problem), *model.design_cautions()),
            estimates=np.asarray(found.values),
            covariance=np.asarray(found.covariance),
            cov_type=self.covariance_words(problem),
        )
        table = tests.table_of_tests(_selection_tests(result, problem))
        first_step = (
            f"The logit's log-likelihood is {problem.user_loglik(fit.logit.loglik):.4f}. Standard "
            "errors allow for its estimation."
        )
        notes = tests.describe_tests(table, model.effect)
        if problem.data.correction.alternatives(0) and "twostep" not in table.index:
            notes.append("The lambdas have no joint test: their covariance is singular.")
        return replace(result, tests=table, notes=(*notes, *model.notes(), first_step))
