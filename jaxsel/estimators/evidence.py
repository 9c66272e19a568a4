"""What all models share when they compute from a posterior's draws."""

import numpy as np
from jax import Array

from jaxsel.estimators.sampling import MOST_STORED
from jaxsel.exceptions import OptionError, check_choice, check_count
from jaxsel.mcmc.evidence import FROM_DRAWS
from jaxsel.mcmc.simulated_evidence import from_draws
from jaxsel.mcmc.target import Target
from jaxsel.numerics.draws import make_key
from jaxsel.problem import Report
from jaxsel.results.base import Result
from jaxsel.results.described import needs_original_result
from jaxsel.results.evidence import Evidence, checked_evidence
from jaxsel.results.posterior import Posterior
from jaxsel.runtime.entry import double_precision

MOST_DATA_SETS = 1_000_000


def reported_values(result: Result, report: Report) -> np.ndarray:
    """The draws, or a fit's estimates as one draw, of shape (chain, draw, parameter)."""
    if list(result.kinds)[: len(report.kinds)] != list(report.kinds):
        raise needs_original_result()
    return result.values if isinstance(result, Posterior) else result.params.to_numpy()[None, None]


def engine_values(result: Result, report: Report) -> Array:
    """The same as the engine's natural parameters."""
    return report.to_engine(reported_values(result, report))  # type: ignore[arg-type]


def check_enough_draws(method: str, values: np.ndarray | Array) -> None:
    """A marginal likelihood from draws fits a normal law to half of them."""
    if values[..., 0].size < 20 * values.shape[-1]:
        raise OptionError(
            f"The {method} estimate needs at least {20 * values.shape[-1]} draws in all."
        )


def simulated_evidence(
    method: str | None, seed: int, target: Target, points: Array, data: tuple, prior: tuple
) -> Evidence:
    """The log integral of a density whose likelihood is simulated, from draws of its points."""
    method = method or "bridge"
    check_choice("method", method, FROM_DRAWS, " for this model")
    check_enough_draws(method, points)
    with double_precision():
        key = make_key(check_count("seed", seed, 0))
        return checked_evidence(from_draws(method, key, target, points, data, prior), method)


def check_pointwise_size(values: np.ndarray | Array, rows: int) -> None:
    if values[..., 0].size * rows > MOST_STORED:
        raise OptionError(
            f"The number of draws times the number of rows exceeds the limit of {MOST_STORED:,}. "
            "Keep fewer draws, with thin=."
        )


def check_data_sets(count: int, width: int = 1) -> int:
    """The number of data sets asked for, if each needs about `width` numbers stored beforehand."""
    count, limit = check_count("draws", count, 1), min(MOST_DATA_SETS, MOST_STORED // width)
    if count > limit:
        raise OptionError(
            f"draws={count:,} asks for that many simulated data sets; the limit for this model is "
            f"{limit:,}. A few hundred are enough for a predictive check."
        )
    return count
