"""How long to run chains that must reach an effective sample size."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsel.exceptions import listing
from jaxsel.mcmc.chunks import Length
from jaxsel.results import diagnostics

#: The steps that a chain may take after its warm-up, unless `max_steps=` says otherwise.
MOST_STEPS = 100_000
#: Thinning leaves at least so many draws for each effective one, so that it loses little.
_DRAWS_PER_EFFECTIVE = 4
#: A short run's ESS is rough, so a run grows a little more than seems needed, within these factors.
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.1, 1.25, 4.0


@dataclass(frozen=True)
class Goal:
    """An ESS for every parameter, with R-hat at most 1.01, within some steps a chain.

    Attributes:
        chains, draws: those of the first run. No longer run keeps fewer draws.
    """

    ess: int
    max_steps: int
    chains: int
    draws: int

    @property
    def _least_ess(self) -> int:
        """Below `ENOUGH_DRAWS`, no run counts as converged."""
        return max(self.ess, diagnostics.ENOUGH_DRAWS)

    @property
    def most_draws(self) -> int:
        """What a chain may store. One that would pass this keeps every other draw."""
        needed = math.ceil(_DRAWS_PER_EFFECTIVE * self._least_ess / self.chains)
        return min(2 * max(self.draws, needed), self.max_steps)

    def longer(self, values: np.ndarray, length: Length) -> Length | None:
        """The length to go on to after these (chain, draw, parameter) draws, if any."""
        moving = values[..., np.ptp(values, axis=(0, 1)) > 0]
        if not (moving.size and np.isfinite(values).all()):
            return None
        lacking = max(
            self._least_ess / diagnostics.bulk_effective_size(moving).min(),
            (diagnostics.rhat(moving).max() - 1) / (diagnostics.STRICT_RHAT - 1),
        )
        if lacking <= 1:
            return None
        growth = np.clip(_MARGIN * lacking, _LEAST_GROWTH, _MOST_GROWTH)
        steps, thin = min(math.ceil(growth * length.steps), self.max_steps), length.thin
        while steps // thin > self.most_draws:
            thin *= 2
        longer = Length(steps // thin, thin)
        return longer if longer.steps > length.steps else None

    def shortfall(self, mixing: pd.DataFrame) -> str | None:
        """What to say of draws with these columns ess and rhat, if they miss the goal."""
        short = (mixing["ess"] < self._least_ess) | (mixing["rhat"] > diagnostics.STRICT_RHAT)
        if not short.any():
            return None
        return (
            f"The chains stopped at the limit of {self.max_steps:,} steps, before "
            f"{listing(mixing.index[short], 4)} had an effective sample size (ESS) of "
            f"{self._least_ess:,} and an R-hat of at most {diagnostics.STRICT_RHAT}: the ESS is as "
            f"low as {mixing['ess'].min():.0f}, and R-hat up to {mixing['rhat'].max():.3f}. "
            "Raise max_steps= to run longer."
        )
