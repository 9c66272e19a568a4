"""Starting values that the user states."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from jax import Array

from jaxsel.exceptions import OptionError, suggestion
from jaxsel.families.base import Family
from jaxsel.numerics.arrays import on_host, replaced
from jaxsel.problem import Problem, Report
from jaxsel.results.intervals import ONE_SIDED

#: "search", "twostep", values by label, or values in the order of `params`.
Start: TypeAlias = str | Mapping[str, float] | Sequence[float] | np.ndarray | pd.Series

_RANGES = {"sigma": (0.0, math.inf), "rho": (-1.0, 1.0), "nu": (0.0, math.inf)}
_RANGES |= {kind: (math.nextafter(end, -1), math.inf) for kind, end in ONE_SIDED.items()}


def stated_values(start: Start, report: Report) -> dict[str, float]:
    """The checked values by label."""
    try:
        by_label = start
        if not isinstance(start, Mapping | pd.Series):
            if len(start) not in (len(report.labels), len(report.kinds)):
                raise ValueError
            by_label = dict(zip(report.kinds, start, strict=False))
        stated = {label: float(value) for label, value in by_label.items()}  # type: ignore[union-attr]
    except (TypeError, ValueError):
        raise OptionError(
            "start= must be 'search', 'twostep', a dict of values by label, or "
            f"{len(report.kinds)} values in the order of params."
        ) from None
    for label, value in stated.items():
        if label not in report.kinds:
            raise OptionError(f"start= names {label!r}. {suggestion(label, report.kinds)}")
        lower, upper = _RANGES.get(report.kinds[label], (-math.inf, math.inf))
        if not (lower < value < upper or (report.kinds[label] == "nu" and value == upper)):
            raise OptionError(f"The start value of {label!r} is outside its range.")
    return stated


def stated_position(start: Start, default: Array, family: Family, problem: Problem) -> Array:
    """The position at the stated values, with those of `default` for the rest."""
    report, data = problem.report, problem.data
    stated = stated_values(start, report)
    places = np.array([list(report.kinds).index(label) for label in stated], int)
    values = report.values(family.natural(default, data))
    values = replaced(values, places, np.array(list(stated.values()), default.dtype))
    position = family.point_at(report.to_engine(values), data)
    if on_host(data) and np.isnan(position).any():
        raise OptionError(
            "The start values do not fit together: cutpoints must be positive and increasing, and "
            "correlations must form a positive definite matrix."
        )
    return np.asarray(position) if on_host(data) else position  # type: ignore[return-value]
