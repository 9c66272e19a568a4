"""Predictions of a response that is censored at each row's own limits, or known by its band."""

import math
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.bounded import known_limits
from jaxsel.data.response_kinds import Response
from jaxsel.latent.responses import Censored
from jaxsel.models.system.means import Involved, censored_moments
from jaxsel.results.parts import Part


def _limit_input(response: Response, place: int, frame: pd.DataFrame) -> np.ndarray:
    """Inputs must be finite, so a limit is read as its value or zero, and whether there is one."""
    limit = known_limits(response, frame)[place // 2]
    value = np.where(np.isinf(limit), 0.0, limit)
    return np.isfinite(limit) + 0 * value if place % 2 else value


def limit_parts(response: Response) -> list[Part]:
    """The four indices that `WithinLimits` takes after the equation's own."""
    reads = [partial(_limit_input, response, place) for place in range(4)]
    return [Part(1 + k, response.limit_variables, read) for k, read in enumerate(reads)]


@dataclass(frozen=True)
class WithinLimits:
    """The link of `censored_moments`, at limits that differ by row."""

    involved: Involved
    kind: str

    def __call__(self, indices: Array, scalars: Array) -> Array:
        index, lower, has_lower, upper, has_upper = indices
        errors, chance = self.involved.errors(scalars), self.kind == "probability"

        def moment(rule: Censored, origin: Array, unit: Array | float = 1.0) -> Array:
            centre, scale = (index - origin) / unit, errors.scales[0] / unit
            value = censored_moments(rule, errors.law, centre, scale)[self.kind]
            return value if chance else origin + unit * value

        below, above = has_lower > 0.5, has_upper > 0.5
        found = jnp.ones_like(index) if chance else index
        # A row is given harmless limits in the cases that are not its own.
        found = jnp.where(below, moment(Censored(lower=0.0), jnp.where(below, lower, index)), found)
        found = jnp.where(above, moment(Censored(upper=0.0), jnp.where(above, upper, index)), found)
        both = below & above
        origin, width = (
            jnp.where(both, lower, index),
            jnp.where(both, upper - lower, errors.scales[0]),
        )
        found = jnp.where(both, moment(Censored(0.0, 1.0), origin, width), found)
        return jnp.where(jnp.isnan(index + lower + upper), jnp.nan, found)


@dataclass(frozen=True)
class InBand:
    """The link of the chance that a latent variable lies between two edges."""

    involved: Involved
    lower: float
    upper: float

    def __call__(self, indices: Array, scalars: Array) -> Array:
        errors = self.involved.errors(scalars)

        def up_to(edge: float) -> Array | float:
            if math.isinf(edge):
                return float(edge > 0)
            return errors.law.cdf((edge - indices[0]) / errors.scales[0])

        return jnp.asarray(up_to(self.upper) - up_to(self.lower))
