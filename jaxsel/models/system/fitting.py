"""Maximum likelihood for a system: from a model to a labelled `Fit`."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsel.exceptions import (
    BoundaryWarning,
    EstimationError,
    MultipleModesWarning,
    OptionError,
    check_choice,
    listing,
    suggestion,
)
from jaxsel.latent.laws.student import Student
from jaxsel.latent.parameters import natural, position_of
from jaxsel.mle.covariance import likelihood_influence, natural_covariance, outer_product_covariance
from jaxsel.mle.maximize import maximize
from jaxsel.mle.status import Status
from jaxsel.models import robust
from jaxsel.models.base import failure_doubts
from jaxsel.models.system import hypotheses, parts
from jaxsel.models.system.first_step import first_step, two_step_test
from jaxsel.models.system.maxima import (
    Climb,
    box_with,
    climb,
    compiling_climbs,
    distinct_maxima,
    lbfgs_position,
    reached_maximum,
    same_point,
)
from jaxsel.results.cautions import Caution
from jaxsel.results.fit import Fit

if TYPE_CHECKING:
    from jaxsel.models.system.model import SystemModel

#: A lower maximum is worth a warning if it is within this many log-likelihood units.
RIVAL_GAP = 10.0


@jax.jit
def _outer_product(maximum: Any, data: Any) -> Any:
    covariance = outer_product_covariance(maximum, data)
    return natural_covariance(data.layout, maximum.position, covariance)


_influence = jax.jit(likelihood_influence)


def _refit(data: Any, start: Any, box: Any) -> tuple[Any, Any]:
    maximum = maximize(data, start, box)
    return natural(data.layout, maximum.position), maximum.status


def _stated_start(model: "SystemModel", start: Any, default: Any) -> np.ndarray:
    """The position for values by label, or listed as in `params`; the rest keep the default."""
    design, report = model.design, model.report
    try:
        if not isinstance(start, Mapping | pd.Series):
            if len(start) not in (design.layout.size, len(report.kinds)):
                raise ValueError
            start = dict(zip(report.kinds, start, strict=False))
        stated = {label: float(value) for label, value in start.items()}
    except (TypeError, ValueError):
        raise OptionError(
            "start is 'search', 'twostep', a dict of values by label, "
            f"or {len(report.kinds)} values in the order of params."
        ) from None
    for label in stated.keys() - report.kinds.keys():
        raise OptionError(f"start names {label!r}. {suggestion(label, report.kinds)}")
    values = design.to_user @ np.asarray(natural(design.layout, default))
    values = np.array([stated.get(x.name, v) for x, v in zip(design.labels, values, strict=True)])
    position = np.asarray(position_of(design.layout, jnp.asarray(report.to_engine(values))))
    for label, entry in zip(design.labels, position, strict=True):
        if not np.isfinite(entry) or (label.kind == "nu" and entry < 0):
            raise OptionError(f"The start value of {label.name!r} is outside its range.")
    return position


def _best(data: Any, start: Any, held: dict, scan: bool, iterations: int) -> list[Climb]:
    """Newton climbs; if none converges, once more from where L-BFGS gets to."""
    box = box_with(data.layout, held)
    ends = climb(data, start, box, scan, iterations)
    if not any(map(reached_maximum, ends)) and iterations >= 100:
        retry = climb(data, lbfgs_position(data, start, box), box, False, iterations)
        ends = retry if reached_maximum(retry[0]) else ends
    return ends


def _likelihood_ratio(data: Any, best: Climb, start: Any, held: dict, scan: bool) -> float | None:
    maxima = distinct_maxima(_best(data, start, held, scan, 100))
    return 2 * float(best.maximum.loglik - maxima[0].maximum.loglik) if maxima else None


def _tests(
    model: "SystemModel", data: Any, best: Climb, start: Any, covariance: np.ndarray, scan: bool
) -> dict[str, list]:
    layout, rows = data.layout, {}
    slots = list(layout.correlation_slots.values())
    if slots:
        null = " = ".join(model.design.labels[slot].name for slot in slots) + " = 0"
        rho = best.values[slots]
        block = covariance[np.ix_(slots, slots)] / np.outer(1 - rho**2, 1 - rho**2)
        if np.all(np.diagonal(block) > 0) and np.linalg.matrix_rank(block) == len(slots):
            statistic = np.arctanh(rho) @ np.linalg.solve(block, np.arctanh(rho))
            rows["wald"] = hypotheses.chi_squared_row(null, statistic, len(slots))
        ratio = _likelihood_ratio(data, best, start, model.held | dict.fromkeys(slots, 0.0), False)
        if ratio is not None:
            rows["lr"] = hypotheses.chi_squared_row(null, ratio, len(slots))
    if layout.law == Student() and model.nu is None:
        ratio = _likelihood_ratio(data, best, start, {layout.size - 1: 0.0}, scan)
        if ratio is not None:
            rows["normality"] = hypotheses.chi_squared_row(
                "normal against t errors", ratio, 1, True
            )
    return rows


def _covariance(
    model: "SystemModel", data: Any, best: Climb, request: robust.Request
) -> tuple[np.ndarray, list[Caution]]:
    if request.kind == "hessian" or best.maximum.status > Status.BOUNDARY:
        return best.covariance * (1 if request.kind == "hessian" else np.nan), []
    if request.kind == "opg":
        return np.asarray(_outer_product(best.maximum, data)), []
    maximum, box = best.maximum, box_with(data.layout, model.held)
    influence, arguments = partial(_influence, maximum, data), (data, maximum.position, box)
    covariance, doubts = robust.covariance(model.units, request, influence, _refit, arguments)
    return covariance * np.outer(maximum.free, maximum.free), doubts


def _status_doubts(model: "SystemModel", best: Climb) -> list[Caution]:
    doubts = []
    for slot, label in enumerate(model.design.labels):
        if best.maximum.free[slot] or slot in model.held:
            continue
        if label.kind == "rho" and model.design.layout.counts:
            cause = f"is at {best.values[slot]:.2f}, the limit for a count's likelihood. "
            cause += "sample(method='gibbs') has no such limit"
        elif label.kind == "rho":
            cause = f"is at its boundary, {np.sign(best.values[slot]):+.0f}: the equations' errors "
            cause += "look identical, as when a tobit variable is fitted as selection"
        elif label.kind == "sigma":
            cause = "is at its boundary, zero: the count varies no more than a Poisson's"
        elif np.isinf(best.values[slot]):
            cause = "is at its boundary, infinity: the errors look normal"
        else:
            cause = f"is at its lower boundary, {best.values[slot]:g}: look for many tied values"
        message = f"{label.name} {cause}. It has no standard error; the others hold it fixed."
        doubts.append(Caution("boundary", BoundaryWarning, message))
    return doubts + failure_doubts(best.maximum)


def _mode_table(model: "SystemModel", maxima: list[Climb], first: Climb) -> pd.DataFrame:
    table = pd.DataFrame([model.report.values(end.values) for end in maxima])
    table = table.reindex(columns=range(len(model.report.kinds))).set_axis(
        list(model.report.kinds), axis=1
    )
    table.insert(0, "from_start", [same_point(end, first) for end in maxima])
    table.insert(0, "loglik", [model.user_loglik(end.maximum.loglik) for end in maxima])
    return table


def _mode_findings(modes: pd.DataFrame, rhos: list[str]) -> tuple[list[Caution], list[str]]:
    if len(modes) < 2:
        return [], []

    def place(row: pd.Series) -> str:
        return f"{row.loglik:.2f} at " + listing(
            f"{name} = {row[name]:.3f}" for name in rhos
        ).replace("'", "")

    message = f"The likelihood has {len(modes)} local maxima, listed in `modes`. "
    message += f"The highest is reported: {place(modes.iloc[0])}. "
    if modes.from_start.iloc[0]:
        message += f"The two-step start leads to it. The next is {place(modes.iloc[1])}."
        if modes.loglik.iloc[0] - modes.loglik.iloc[1] > RIVAL_GAP:
            return [], [message]
    for _, row in modes[1:][modes.from_start[1:]].iterrows():
        message += f"The two-step start (start='twostep', as in Stata and R) leads to {place(row)}."
    return [Caution("multiple_modes", MultipleModesWarning, message.strip())], []


def fit_maximum_likelihood(
    model: "SystemModel", start: Any, request: robust.Request, optimizer: str, max_iterations: int
) -> Fit:
    """Climb, choose the highest maximum, and test it."""
    check_choice("optimizer", optimizer, ("newton", "lbfgs"))
    data, report = jax.device_put(model.design.arrays), model.report
    with compiling_climbs(data):
        default, two_step = first_step(model, data)
    scan = isinstance(start, str) and start == "search"
    if isinstance(start, str):
        check_choice("start", start, ("search", "twostep"), " (values are also accepted)")
    position = default if isinstance(start, str) else _stated_start(model, start, default)
    if optimizer == "lbfgs":
        position = lbfgs_position(data, position, box_with(data.layout, model.held))
    ends = _best(data, position, model.held, scan, max_iterations)
    maxima = distinct_maxima(ends)
    best = maxima[0] if maxima else ends[0]
    if best.maximum.status == Status.FAILED:
        raise EstimationError("The likelihood is not finite at the start values. Try others.")

    covariance, cautions = _covariance(model, data, best, request)
    rows = _tests(model, data, best, default, covariance, scan) if maxima else {}
    # Tests that rest on the likelihood being right have no place beside robust errors.
    trusted = request.kind not in robust.KINDS
    rows = (
        rows | two_step_test(two_step) if trusted else {k: rows[k] for k in rows.keys() & {"wald"}}
    )
    tests = hypotheses.table_of_tests(rows)
    modes = _mode_table(model, maxima, ends[0])
    rhos = [label for label, kind in report.kinds.items() if kind == "rho"]
    mode_doubts, mode_notes = _mode_findings(modes, rhos)
    fixed = ["nu is fixed, so it has no standard error."] * len(model.held)
    return Fit(
        model=model,
        method="ml",
        kinds=report.kinds,
        nobs=model.nobs,
        doubts=(*_status_doubts(model, best), *mode_doubts, *cautions, *model.design_doubts),
        notes=(
            *hypotheses.describe_tests(tests, model.effect),
            *mode_notes,
            *fixed,
            *parts.notes(model),
        ),
        estimates=report.values(best.values),
        covariance=report.covariance(best.values, covariance),
        cov_type=request.describe(),
        loglik=model.user_loglik(best.maximum.loglik),
        parameter_count=data.layout.size - len(model.held),
        modes=modes,
        tests=tests,
    )
