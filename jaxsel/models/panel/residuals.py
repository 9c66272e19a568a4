"""The residuals of panels simulated from a model's estimates, for `plot_residuals`."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxsel.exceptions import OptionError
from jaxsel.models.system.base import StatedSystem
from jaxsel.results.base import Result


def _correlated_pair(rng: np.random.Generator, rho: float, size: int) -> np.ndarray:
    first, second = rng.normal(size=(2, size))
    return np.array([first, rho * first + np.sqrt(1 - rho**2) * second])


def simulated_residuals(
    model: StatedSystem, result: Result, equation: str | None, count: int
) -> list[pd.Series]:
    """Each panel has new group effects. A posterior is taken at its mean."""
    if model.design.equations[equation or "outcome"].rule.discrete:
        raise OptionError("Residual quantiles are for a continuous response.")
    values, groups, rng = result.params, model.unit_of_row(), np.random.default_rng(0)
    spreads = values[["sigma_effect[selection]", "sigma_effect[outcome]"]].to_numpy()
    index = np.hypot(1, spreads[0]) * ndtri(result.predict(kind="probability").to_numpy())
    gaps = result.predict() - result.predict(kind="conditional").to_numpy()
    residuals = []
    for _ in range(count):
        effects = spreads[:, None] * _correlated_pair(rng, values["rho_effects"], groups.max() + 1)
        errors = _correlated_pair(rng, values["rho"], len(groups))
        selected = index + effects[0, groups] + errors[0] > 0
        residuals.append((gaps + effects[1, groups] + values["sigma"] * errors[1])[selected])
    return residuals
