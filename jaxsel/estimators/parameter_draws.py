"""Parameter vectors that are as uncertain as a result says: its draws, or draws around a fit."""

from typing import NamedTuple

import numpy as np

from jaxsel.estimators.evidence import reported_values
from jaxsel.exceptions import EstimationError, OptionError
from jaxsel.latent.blocks import block_limits, linearised, natural_values, position_at
from jaxsel.problem import Problem
from jaxsel.results.base import Result
from jaxsel.results.fit import Fit
from jaxsel.results.posterior import Posterior


class ParameterDraw(NamedTuple):
    """The parameters by label, and a posterior's extras."""

    values: dict[str, float]
    extras: dict[str, np.ndarray]


def _around_fit(fit: Fit, problem: Problem, count: int, rng: np.random.Generator) -> np.ndarray:
    """Normal on the optimiser's scale, where no draw has a negative sigma or crossed cutpoints."""
    if fit.method != "ml":
        raise OptionError(
            "This needs the uncertainty of every parameter, sigma and rho too. Use the result of "
            "fit() by maximum likelihood, or of sample()."
        )
    if not (fit.converged and np.isfinite(fit.covariance).all()):
        raise EstimationError(f"This needs a single maximum, and the fit's status is {fit.status}.")
    assert problem.family is not None
    report, blocks = problem.report, problem.family.blocks(problem.data)
    limits = block_limits(blocks)
    position = np.clip(position_at(blocks, report.to_engine(fit.estimates)), *limits)  # type: ignore[arg-type]
    to_position = np.linalg.pinv(linearised(blocks, position, np.zeros(len(position)))[1])  # type: ignore[arg-type]
    natural = report.to_engine(report.to_engine(fit.covariance).T)  # type: ignore[arg-type]
    variances, axes = np.linalg.eigh(to_position @ natural @ to_position.T)
    # The symmetric root, unlike the axes, does not depend on the signs that LAPACK picks.
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    moves = rng.standard_normal((count, len(position))) @ root
    drawn = np.clip(position + moves, *limits)
    return np.array([report.values(natural_values(blocks, own)) for own in drawn])


def parameter_draws(
    result: Result, problem: Problem, count: int, rng: np.random.Generator
) -> list[ParameterDraw]:
    """Those of a posterior are spaced evenly along its chains."""
    report = problem.report
    stored = reported_values(result, report)
    if isinstance(result, Fit):
        drawn = _around_fit(result, problem, count, rng)
        return [ParameterDraw(dict(zip(result.kinds, own, strict=True)), {}) for own in drawn]
    assert isinstance(result, Posterior)
    chains, length = stored.shape[:2]
    total = chains * length
    if count > total:
        raise OptionError(f"This needs {count:,} draws, and the posterior has {total:,}.")
    places = (np.arange(count) * total // count + rng.integers(total)) % total
    return [
        ParameterDraw(
            dict(zip(result.kinds, stored[place], strict=True)),
            {name: stack[place] for name, stack in result.extras.items()},
        )
        for place in zip(*np.divmod(places, length), strict=True)
    ]
