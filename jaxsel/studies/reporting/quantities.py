"""An estimator's raw output in one cell, as the quantities that a study reports."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxsel.estimators.tests import boundary_p, chi_squared_p, effects_p
from jaxsel.results import intervals
from jaxsel.results.bounds import BOUND, EFFECT, effect_columns
from jaxsel.studies.running.estimators import StudyEstimator

COLUMNS = ("estimate", "std_error", "lower", "upper", "p_value", "inefficiency")


class Quantity(NamedTuple):
    """A parameter or a test: its truth, whether its null holds, and `COLUMNS` by replication."""

    label: str
    truth: float
    null: bool | None
    columns: dict[str, np.ndarray]


def _quantity(label: str, truth: float, null: bool | None, **columns: np.ndarray) -> Quantity:
    blank = np.full(len(columns["estimate"]), np.nan)
    return Quantity(label, truth, null, {name: columns.get(name, blank) for name in COLUMNS})


def _wald(
    label: str, kind: str, truth: float, value: np.ndarray, error: np.ndarray, level: float
) -> Quantity:
    lower, upper = intervals.wald_interval(kind, value, error, level)
    p = intervals.two_sided_p(intervals.wald_z(kind, value, error))
    null = None if math.isnan(truth) else truth == 0
    return _quantity(
        label, truth, null, estimate=value, std_error=error, lower=lower, upper=upper, p_value=p
    )


def _on_unbounded_scale(plain: Quantity, kind: str, limit: float | None) -> Quantity:
    """atanh(rho), log(sigma) or log(nu): the scale on which papers report bias and MSE."""
    columns = plain.columns
    value = columns["estimate"]
    if kind == "rho" and limit is not None:
        value = np.clip(value, -math.tanh(limit), math.tanh(limit))
    value, error = intervals.unbounded(kind, value, columns["std_error"])
    ends = {end: intervals.unbounded(kind, columns[end], 0.0)[0] for end in ("lower", "upper")}
    truth = float(intervals.unbounded(kind, plain.truth, 0.0)[0])
    label = f"{intervals.SCALES[kind]}({plain.label})"
    return Quantity(
        label, truth, plain.null, columns | ends | {"estimate": value, "std_error": error}
    )


def _effect(rows: Mapping[str, np.ndarray], truth: float, level: float) -> Quantity:
    """What lies between two bounds. It has an interval and a test, and no estimate."""
    bounds, errors = (rows[name][:, :2].T.astype(float) for name in ("estimate", "std_error"))
    # A row keeps a variance of zero as NaN.
    columns = effect_columns(bounds, np.nan_to_num(errors), level)
    null = None if math.isnan(truth) else truth == 0
    return _quantity(EFFECT, truth, null, estimate=np.nan * bounds[0], **columns)


def quantities(
    estimator: StudyEstimator,
    rows: Mapping[str, np.ndarray],
    truth: Mapping[str, float],
    level: float,
) -> Iterator[Quantity]:
    """Each parameter, then each on its unbounded scale, then each test."""
    rescaled = []
    for place, (label, kind) in enumerate(estimator.kinds.items()):
        true = truth.get(label, math.nan)
        columns = {name: rows[name][:, place].astype(float) for name in COLUMNS if name in rows}
        if estimator.table.bayesian:
            if kind in (*intervals.UNTESTED, "hyperparameter"):
                del columns["p_value"]
            yield _quantity(label, true, None if math.isnan(true) else true == 0, **columns)
            continue
        plain = _wald(label, kind, true, columns["estimate"], columns["std_error"], level)
        yield plain
        if kind in intervals.SCALES:
            rescaled.append(
                _on_unbounded_scale(plain, kind, estimator.table.options.get("atanh_limit"))
            )
    yield from rescaled
    if BOUND in estimator.kinds.values():
        yield _effect(rows, truth.get(EFFECT, math.nan), level)

    fixed = estimator.table.options.get("fixed") or {}
    kinds = {label: kind for label, kind in estimator.kinds.items() if label not in fixed}
    tested = [x for x, kind in kinds.items() if kind in intervals.DEPENDENCE or "atanh_rho[" in x]
    # Each is zero at independence, as tau is for any theta.
    rhos = [truth.get(re.sub("^theta", "tau", label), math.nan) for label in tested]
    lr_p = boundary_p if any(kinds[x] in intervals.ONE_SIDED for x in tested) else chi_squared_p
    for place, test in enumerate(estimator.tests):
        statistic = np.maximum(rows["ratios"][:, place].astype(float), 0)
        if test == "lr":
            null, p = (
                None if np.isnan(rhos).any() else not any(rhos),
                lr_p(statistic, len(rhos)),
            )
        elif test == "effects":
            scales = [value for label, value in truth.items() if label.startswith("sigma_effect[")]
            null, p = not any(scales) if scales else None, effects_p(statistic)
        else:
            null, p = truth.get("nu") == math.inf, boundary_p(statistic)
        yield _quantity(f"{test}_test", math.nan, null, estimate=statistic, p_value=p)
