"""An estimator's raw output in one cell, as the quantities that a study reports."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxsel.estimators.tests import likelihood_ratio_p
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


def _null_holds(test: str, labels: list[str], truth: Mapping[str, float]) -> bool | None:
    """None if that is not known. `labels` are those of the parameters that the null holds."""
    if test == "normality":
        return truth.get("nu") == math.inf
    if test == "effects":
        scales = [truth[label] for label in labels if label in truth]
        return not any(scales) if scales else None
    if test == "lr":
        # Each is zero at independence, as tau is for any theta.
        rhos = [truth.get(re.sub("^theta", "tau", label), math.nan) for label in labels]
        return None if np.isnan(rhos).any() else not any(rhos)
    return None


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

    for place, (test, labels) in enumerate(estimator.tests):
        statistic = np.maximum(rows["ratios"][:, place].astype(float), 0)
        p = likelihood_ratio_p(test, statistic, [estimator.kinds[label] for label in labels])
        null = _null_holds(test, labels, truth)
        yield _quantity(f"{test}_test", math.nan, null, estimate=statistic, p_value=p)
