"""Heckman's two-step estimator, for selection, a treatment, or two regimes."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from jax import Array

from jaxsel.data.source import Source
from jaxsel.estimators import tests
from jaxsel.estimators.base import Estimable, Estimates
from jaxsel.estimators.covariance import RobustEstimator, Spread
from jaxsel.estimators.maxima import tolerance
from jaxsel.exceptions import BoundaryWarning, EstimationError, OptionError
from jaxsel.latent.system import SystemData
from jaxsel.mle import twostep
from jaxsel.mle.maximize import Maximum
from jaxsel.mle.status import Status
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import namespace, on_host
from jaxsel.problem import Problem
from jaxsel.results.cautions import Caution
from jaxsel.results.fit import Fit

_LARGEST_INFLATION = 1e10  # Past this the Mills ratio is collinear with the regressors.


def sound_two_step(data: SystemData, probit: Maximum) -> twostep.TwoStep:
    """The two-step estimates, failed where they do not exist."""
    fit = twostep.two_step(data, probit)
    inflation = fit.covariance.diagonal()[fit.lambda_places] * data.weight.sum() / fit.sigma**2
    sound = ((inflation > 0) & (inflation < _LARGEST_INFLATION)).all()
    return fit._replace(status=namespace(fit).where(sound, fit.status, Status.FAILED))


def _outcome_labels(problem: Problem, stem: str) -> list[str]:
    """Such as "lambda", or "lambda[treated]" and "lambda[untreated]"."""
    sigmas = [label.name for label in problem.report.labels if label.kind == "sigma"]
    return [stem + label.removeprefix("sigma") for label in sigmas]


def lambda_test(fit: twostep.TwoStep, covariance: Array, problem: Problem) -> dict[str, tests.Row]:
    """The Wald test that every lambda is zero. `covariance` is in the order of `fit.values`."""
    places, null = fit.lambda_places, " = ".join([*_outcome_labels(problem, "lambda"), "0"])
    slopes = fit.coefficients[places]
    statistic = slopes @ linalg.solve(covariance[places, places], slopes)
    return {"twostep": tests.chi_squared_row(null, float(statistic), len(slopes))}


@dataclass(frozen=True, eq=False)
class TwoStep(RobustEstimator):
    """A probit, then least squares with the inverse Mills ratio."""

    name: ClassVar[str] = "twostep"
    plain_covariances: ClassVar[tuple[str, ...]] = ("heckman",)

    def prepare(self, problem: Problem, model: Estimable, source: Source) -> Problem:
        if not problem.has_two_step:
            raise OptionError(
                "method='twostep' is not supported by fit() for this model and error "
                "distribution: it is for Heckman, Treatment and Roy, with a continuous outcome "
                "and normal errors of constant sigma and rho. Use 'ml'."
            )
        return super().prepare(problem, model, source)

    def labels(self, problem: Problem) -> dict[str, str]:
        return problem.report.kinds | dict.fromkeys(_outcome_labels(problem, "lambda"), "derived")

    def run(self, key: Array | None, problem: Problem[SystemData]) -> Estimates:
        data, xp = problem.data, namespace(problem.data)
        probit = twostep.probit_step(data, tolerance(data))
        fit = sound_two_step(data, probit)

        def refit(weight: Array) -> tuple[Array, Array]:
            again = twostep.two_step(problem.reweighted(weight))
            return again.values, again.status

        if self.trusts_model(problem) or (on_host(data) and fit.status > Status.BOUNDARY):
            spread = Spread(xp.pad(fit.covariance, (0, 2 * fit.outcome_count)))
        else:
            spread = self.spread(key, problem, lambda: twostep.influence(data, fit), refit)

        # In `fit.values`, lambda comes before sigma and rho. Its units are those of sigma.
        report, places = replace(problem.report, with_lambda=False), np.arange(len(fit.values))
        lambdas, others = places[fit.lambda_places], np.delete(places, fit.lambda_places)
        natural, scales = fit.values[others], xp.asarray(problem.scales[1:], fit.values.dtype)
        jacobian = linalg.block_diagonal(report.jacobian(natural), xp.diag(scales))
        jacobian = jacobian[:, np.argsort(np.append(others, lambdas))]
        suspicious = None
        if problem.family is not None and not on_host(data):
            suspicious = problem.family.looks_separated(data, natural, fit.covariance)
        return Estimates(
            xp.append(report.values(natural), scales * fit.values[lambdas]),
            jacobian @ spread.covariance @ jacobian.T,
            fit.status,
            suspicious=suspicious,
            details=(fit, spread),
        )

    def present(self, found: Estimates, problem: Problem, model: Estimable) -> Fit:
        fit, spread = found.details
        if found.status > Status.BOUNDARY:
            raise EstimationError(
                "The two-step estimates do not exist: the inverse Mills ratio is collinear with "
                "the outcome's regressors. Give the selection equation a variable that is not in "
                "the outcome equation, or use method='ml'."
            )
        cautions = self.spread_cautions(spread, problem)
        for label, rho in zip(_outcome_labels(problem, "rho"), np.ravel(fit.rho), strict=True):
            if abs(rho) > 1:
                message = (
                    f"The two-step estimate of {label}, {rho:.3f}, lies outside [-1, 1]. It is "
                    "reported as it is; the standard errors take |rho| = 1 and sigma = |lambda|. "
                    "Compare with method='ml'."
                )
                cautions.append(Caution("boundary", BoundaryWarning, message))
        lacking = "no likelihood"
        if self.trusts_model(problem):
            lacking = "no standard errors for sigma and rho, and no likelihood"
        table = tests.table_of_tests(lambda_test(fit, spread.covariance, problem))
        return Fit(
            model=model,  # type: ignore[arg-type]
            method=self.name,
            kinds=self.labels(problem),
            nobs=model.nobs,
            doubts=(*cautions, *model.design_cautions()),
            notes=(
                *tests.describe_tests(table, model.effect),
                f"The two-step method gives {lacking}.",
            ),
            estimates=np.asarray(found.values),
            covariance=np.asarray(found.covariance),
            cov_type=self.covariance_words(problem),
            tests=table,
        )
