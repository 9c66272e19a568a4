"""A profile likelihood in one correlation."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxsel.estimators.maxima import Climber, tolerance
from jaxsel.estimators.restrictions import restrictions_on
from jaxsel.exceptions import OptionError
from jaxsel.latent.parameters import COUNT_RHO_LIMIT
from jaxsel.latent.system import SystemData
from jaxsel.mle.optimize import hold, newton
from jaxsel.problem import Problem
from jaxsel.runtime.progress import progress_bar


def _slot(problem: Problem, label: str) -> int:
    return [own.name for own in problem.report.labels].index(label)


def reachable_values(problem: Problem[SystemData], label: str, values: np.ndarray) -> np.ndarray:
    """Those at which a system's correlation can be profiled; an error if it cannot be at all."""
    layout, slot = problem.data.layout, _slot(problem, label)
    j, k = next(pair for pair, place in layout.correlation_slots.items() if place == slot)
    if layout.equations[j].links[0] != k:
        raise OptionError(
            f"{label} is estimated through partial correlations, so it cannot be fixed by itself, "
            "and has no profile likelihood."
        )
    if slot in layout.count_correlation_slots:
        # Beyond this limit a count's likelihood cannot be computed well.
        return values * COUNT_RHO_LIMIT / np.max(np.abs(values))
    return values


def profile_likelihood(
    problem: Problem,
    label: str,
    values: np.ndarray,
    fixed: Mapping[str, float],
    constraints: Sequence[str],
) -> pd.Series:
    """The highest log-likelihood found with the correlation held at each value; NaN if none.

    The fit's constraints and its other fixed parameters are kept.
    """
    family, data, slot = problem.family, problem.data, _slot(problem, label)
    assert family is not None
    others = {name: value for name, value in fixed.items() if name != label}
    restrictions = restrictions_on(problem, others, constraints)
    objective = Climber(family, data, False, plane=restrictions.plane).objective
    start, box = family.start(data), restrictions.box
    heights = []
    with progress_bar("Profile", len(values)) as advance, np.errstate(all="ignore"):
        for value in values:
            end = newton(objective, start, hold(box, [slot], np.arctanh(value)), tolerance(data))
            heights.append(float(problem.user_loglik(end.value)) if end.converged else np.nan)
            advance(1)
    return pd.Series(heights, pd.Index(values, name=label), name="loglik")
