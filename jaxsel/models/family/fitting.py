"""Maximum likelihood for a family: from a model to a labelled `Fit`."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsel.exceptions import BoundaryWarning, EstimationError
from jaxsel.families.base import Estimate, estimate
from jaxsel.mle.status import Status
from jaxsel.models import robust
from jaxsel.models.base import failure_doubts, refuse_separation
from jaxsel.results.cautions import Caution
from jaxsel.results.fit import Fit

if TYPE_CHECKING:
    from jaxsel.models.family.model import FamilyModel

_estimate = jax.jit(estimate)
_scores = jax.jit(lambda family, point, data: jax.jacfwd(family.units)(point, data).T)


def _refit(data: Any, family: Any, start: Any) -> tuple[Any, Any]:
    found = estimate(data, family, start)
    return found.values, found.maximum.status


def _covariance(model: "FamilyModel", found: Estimate, request: robust.Request) -> tuple[Any, list]:
    (family, data, *_), maximum = model.setup, found.maximum
    if request.kind == "hessian" or maximum.status > Status.BOUNDARY:
        own = maximum.covariance * (1 if request.kind == "hessian" else np.nan)
        return found.jacobian @ own @ found.jacobian.T, []
    jacobian = found.jacobian

    def scores() -> np.ndarray:
        return np.asarray(_scores(family, maximum.position, data))

    if request.kind == "opg":
        free, jacobian = scores()[maximum.free], jacobian[:, maximum.free]
        return jacobian @ np.linalg.solve((free * data.weight) @ free.T, jacobian.T), []
    moved = np.any(jacobian[:, maximum.free] != 0, axis=1)
    covariance, doubts = robust.covariance(
        model.units,
        request,
        lambda: jacobian @ maximum.covariance @ scores(),
        _refit,
        (data, family, maximum.position),
    )
    return covariance * np.outer(moved, moved), doubts


def fit_family(model: "FamilyModel", request: robust.Request, max_iterations: int) -> Fit:
    refuse_separation(model.separation())
    family, data, kinds, _ = model.setup
    found = jax.device_get(_estimate(data, family, max_iterations=max_iterations))
    if found.maximum.status == Status.FAILED:
        raise EstimationError("The likelihood is not finite. Look for extreme values in the data.")
    covariance, doubts = _covariance(model, found, request)
    on_edge = [
        kind in ("sigma", "rho") and not 0 < abs(value) < (1 if kind == "rho" else np.inf)
        for kind, value in zip(kinds.values(), found.values, strict=True)
    ]
    covariance = np.where(np.logical_or.outer(on_edge, on_edge), 0, covariance)
    if found.maximum.status == Status.BOUNDARY:
        words = model.boundary_words(
            dict(zip(kinds, found.values, strict=True)), found.maximum.free
        )
        message = f"{words}. The standard errors hold that fixed."
        doubts.insert(0, Caution("boundary", BoundaryWarning, message))
    unit = model.row_weights().mean() if model.units.weight_type == "sampling" else 1.0
    return Fit(
        model=model,
        method="ml",
        kinds=kinds,
        nobs=model.nobs,
        doubts=(*failure_doubts(found.maximum), *doubts),
        estimates=found.values,
        covariance=covariance,
        cov_type=request.describe(),
        loglik=float(unit * found.maximum.loglik),
        parameter_count=len(found.maximum.position),
    )
