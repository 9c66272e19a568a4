"""Heckman's two-step estimator."""

from dataclasses import dataclass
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
from jaxsel.numerics.arrays import namespace, on_host, replaced
from jaxsel.problem import Problem
from jaxsel.results.cautions import Caution
from jaxsel.results.fit import Fit

_LARGEST_INFLATION = 1e10  # Past this the Mills ratio is collinear with the regressors.


def sound_two_step(data: SystemData, probit: Maximum) -> twostep.TwoStep:
    """The two-step estimates, failed where they do not exist."""
    fit = twostep.two_step(data, probit)
    inflation = fit.covariance[-1, -1] * data.weight.sum() / fit.sigma**2
    sound = (inflation > 0) & (inflation < _LARGEST_INFLATION)
    return fit._replace(status=namespace(fit).where(sound, fit.status, Status.FAILED))


def lambda_test(slope: Array, variance: Array) -> dict[str, tests.Row]:
    return {"twostep": tests.chi_squared_row("lambda = 0", float(slope**2 / variance), 1)}


@dataclass(frozen=True, eq=False)
class TwoStep(RobustEstimator):
    """A probit, then least squares with the inverse Mills ratio."""

    name: ClassVar[str] = "twostep"
    plain_covariances: ClassVar[tuple[str, ...]] = ("heckman",)

    def prepare(self, problem: Problem, model: Estimable, source: Source) -> Problem:
        if not problem.has_two_step:
            raise OptionError(
                "method='twostep' is not supported by fit() for this model and error law: it is "
                "for the Heckman model with normal errors. Use 'ml'."
            )
        return super().prepare(problem, model, source)

    def run(self, key: Array | None, problem: Problem[SystemData]) -> Estimates:
        data, report, xp = problem.data, problem.report, namespace(problem.data)
        probit = twostep.probit_step(data, tolerance(data))
        fit = sound_two_step(data, probit)

        def refit(weight: Array) -> tuple[Array, Array]:
            again = twostep.two_step(problem.reweighted(weight))
            return again.values, again.status

        if self.trusts_model(problem) or (on_host(data) and fit.status > Status.BOUNDARY):
            spread = Spread(xp.pad(fit.covariance, (0, 2)))
        else:
            spread = self.spread(key, problem, lambda: twostep.influence(data, fit), refit)

        # In `fit.values`, lambda comes before sigma and rho. Its units are those of sigma.
        count = data.layout.coefficient_count
        natural = xp.delete(fit.values, count)
        jacobian = xp.insert(report.jacobian(natural), count, 0, axis=1)
        jacobian = replaced(replaced(jacobian, -1, 0), (-1, count), problem.scales[1])
        suspicious = None
        if problem.family is not None and not on_host(data):
            suspicious = problem.family.looks_separated(data, natural, fit.covariance)
        return Estimates(
            report.values(natural),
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
                "the outcome's regressors. Give the selection equation a variable that the "
                "outcome's lacks, or use method='ml'."
            )
        cautions = self.spread_cautions(spread, problem)
        if found.status == Status.BOUNDARY:
            message = (
                f"The two-step estimate of rho, {fit.rho:.3f}, lies outside [-1, 1]. It is "
                "reported as it is; the standard errors take |rho| = 1 and sigma = |lambda|."
            )
            cautions.append(Caution("boundary", BoundaryWarning, message))
        lacking = "no likelihood"
        if self.trusts_model(problem):
            lacking = "no standard errors for sigma and rho, and no likelihood"
        table = tests.table_of_tests(lambda_test(fit.coefficients[-1], spread.covariance[-3, -3]))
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
