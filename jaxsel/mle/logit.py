"""The multinomial logit. Its derivatives are sums of probabilities, so nothing is compiled."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsel.latent.corrections import log_expit, log_odds_of
from jaxsel.mle.derivatives import (
    Argument,
    Derivatives,
    argument_values,
    assemble,
    by_parameter,
    cross_total,
)
from jaxsel.mle.maximize import FLAT, Maximum, assess
from jaxsel.mle.optimize import Box, Objective, newton
from jaxsel.numerics.arrays import namespace


class Choices(NamedTuple):
    """Rows run along the last axis of every array.

    Attributes:
        chosen: for each alternative, whether the row chose it. The first is the base.
        utilities: the regressors of every other alternative.
        base: its utility, if that is not zero on every row.
    """

    chosen: Array
    utilities: tuple[Argument, ...]
    base: Array | None = None

    @property
    def sizes(self) -> list[int]:
        return [len(own.regressors) for own in self.utilities if own.regressors is not None]

    def log_odds(self, position: Array) -> Array:
        indices = argument_values(self.utilities, position)
        xp = namespace(indices)
        base = xp.zeros_like(indices[0]) if self.base is None else self.base
        return log_odds_of(xp.stack([base, *indices]))

    def scores(self, log_odds: Array) -> Array:
        """Each row's unweighted gradient, of shape (parameters, rows)."""
        residuals = self.chosen - namespace(log_odds).exp(log_expit(log_odds))
        return by_parameter(self.utilities, list(residuals[1:]))


def logit_derivatives(choices: Choices, weight: Array, position: Array) -> Derivatives:
    xp, log_chances = namespace(position), log_expit(choices.log_odds(position))
    value, chances = xp.sum(choices.chosen * log_chances, axis=0), xp.exp(log_chances[1:])
    curvature = [
        chances[i] * (chances[j] - (i == j)) for i in range(len(chances)) for j in range(i + 1)
    ]
    expansion = [value, *(choices.chosen[1:] - chances), *curvature]
    return assemble(list(choices.utilities), [weight * part for part in expansion])


def _is_flat(choices: Choices, weight: Array, covariance: Array) -> Array:
    """Whether some utility is too uncertain for a maximum to exist."""
    xp, ends = namespace(covariance), np.cumsum(choices.sizes)
    spreads = [
        xp.sum(covariance[end - size : end, end - size : end] * cross_total(own, weight, own))
        / size
        for own, size, end in zip(choices.utilities, choices.sizes, ends, strict=True)
    ]
    return xp.max(xp.stack(spreads)) > FLAT


def fit_logit(
    choices: Choices, weight: Array, tolerance: float, start: Array | None = None
) -> Maximum:
    xp, derivatives = namespace(weight), partial(logit_derivatives, choices, weight)
    start = xp.zeros(sum(choices.sizes), weight.dtype) if start is None else start
    box = Box(xp.full_like(start, -xp.inf), xp.full_like(start, xp.inf))
    objective = Objective(lambda position: derivatives(position).value, derivatives)
    return assess(newton(objective, start, box, tolerance), box, partial(_is_flat, choices, weight))
