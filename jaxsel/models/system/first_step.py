"""The two-step estimator as a labelled `Fit`, and as the start of maximum likelihood."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsel.exceptions import BoundaryWarning, EstimationError
from jaxsel.latent.system import SystemData
from jaxsel.mle.covariance import two_step_influence
from jaxsel.mle.status import Status
from jaxsel.mle.twostep import TwoStep, has_probit_step, probit_step, start_position, two_step
from jaxsel.models import robust
from jaxsel.models.system import hypotheses
from jaxsel.models.system.maxima import TOLERANCE
from jaxsel.results.cautions import Caution
from jaxsel.results.fit import Fit
from jaxsel.runtime.cache import remembered_jit

if TYPE_CHECKING:
    from jaxsel.models.system.model import SystemModel

_LARGEST_INFLATION = 1e10  # Past this the Mills ratio is collinear with the regressors.


@remembered_jit
def _start(data: SystemData) -> tuple[Any, None]:
    return start_position(
        data, probit_step(data, TOLERANCE) if has_probit_step(data) else None
    ), None


@remembered_jit
def _start_and_two_step(data: SystemData) -> tuple[Any, TwoStep]:
    probit = probit_step(data, TOLERANCE)
    return start_position(data, probit), two_step(data, probit)


@jax.jit
def _influence(data: SystemData) -> Any:
    return two_step_influence(data, probit_step(data, TOLERANCE))


def _refit(data: SystemData) -> tuple[Any, Any]:
    estimates = two_step(data)
    return estimates.values, estimates.status


def first_step(model: "SystemModel", data: SystemData) -> tuple[np.ndarray, TwoStep | None]:
    """The default start, and the two-step estimates if the model has sound ones."""
    start, estimates = jax.device_get((_start_and_two_step if model.has_two_step else _start)(data))
    if estimates is not None:
        variance = estimates.covariance[-1, -1] * model.nobs
        sound = estimates.status <= Status.BOUNDARY and 0 < variance < _LARGEST_INFLATION
        estimates = estimates if sound else None
    return start, estimates


def two_step_test(estimates: TwoStep | None) -> dict[str, list]:
    if estimates is None:
        return {}
    statistic = estimates.coefficients[-1] ** 2 / estimates.covariance[-1, -1]
    return {"twostep": hypotheses.chi_squared_row("lambda = 0", float(statistic), 1)}


def fit_two_step(model: "SystemModel", request: robust.Request) -> Fit:
    _, estimates = first_step(model, model.design.arrays)
    if estimates is None:
        raise EstimationError(
            "The two-step estimates do not exist: the inverse Mills ratio is collinear with the "
            "outcome's regressors. Give the selection equation a variable that the outcome's "
            "lacks, or use method='ml'."
        )
    report, count = model.report, model.design.layout.coefficient_count
    values = report.values(np.append(estimates.coefficients[:-1], [estimates.sigma, estimates.rho]))
    # From the order of `TwoStep.values`, in which lambda comes before sigma and rho.
    jacobian = np.zeros((len(values), count + 3))
    jacobian[:-1] = np.insert(report.matrix, count, 0, axis=1)
    jacobian[-1, count] = model.design.equations["outcome"].scale
    if request.kind == "heckman":
        covariance, doubts = np.pad(estimates.covariance, (0, 2)), []  # type: ignore[var-annotated]
        note = "The two-step method gives no standard errors for sigma and rho, and no likelihood."
    else:
        data = model.design.arrays
        covariance, doubts = robust.covariance(
            model.units, request, partial(_influence, data), _refit, (data,)
        )
        note = "The two-step method gives no likelihood."
    if estimates.status == Status.BOUNDARY:
        message = (
            f"The two-step estimate of rho, {estimates.rho:.3f}, lies outside [-1, 1]. It is "
            "reported as it is; the standard errors take |rho| = 1 and sigma = |lambda|."
        )
        doubts.append(Caution("boundary", BoundaryWarning, message))
    tests = hypotheses.table_of_tests(
        two_step_test(estimates._replace(covariance=covariance[:-2, :-2]))  # type: ignore[arg-type]
    )
    return Fit(
        model=model,
        method="twostep",
        kinds=report.kinds,
        nobs=model.nobs,
        doubts=(*doubts, *model.design_doubts),
        notes=(*hypotheses.describe_tests(tests, model.effect), note),
        estimates=values,
        covariance=jacobian @ covariance @ jacobian.T,
        cov_type=request.describe(),
        tests=tests,
    )
