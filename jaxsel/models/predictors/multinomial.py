"""What a multinomial probit predicts."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
from jax import Array

from jaxsel.data.expressions import Expression
from jaxsel.families import covariances, multinomial
from jaxsel.models.predictors.reading import Encodings, Outcome, number
from jaxsel.results.parts import Part, Regressors
from jaxsel.results.prediction import Prediction
from jaxsel.results.quantities import ONE, Costly


@dataclass(frozen=True)
class _Chance(Costly):
    """The link of every alternative's mean utility, to the chance of one."""

    category: int

    def __call__(self, indices: Array, scalars: Array) -> Array:
        spread = covariances.reported_matrix(scalars, len(indices) - 1)
        return multinomial.choice_probability(indices[1:] - indices[0], spread, self.category)


@dataclass(frozen=True)
class _Utility:
    """The same, to the difference of one from the base's."""

    category: int

    def __call__(self, indices: Array, scalars: Array) -> Array:
        return indices[self.category] - indices[0] + 0 * indices[-1]


def choice_predictors(
    encodings: Encodings,
    frame: pd.DataFrame,
    varying: Mapping[str, Sequence[Expression]],
    levels: Sequence[Hashable],
    category: int,
) -> dict[str, Prediction]:
    encoding, others = encodings["outcome"], levels[1:]
    parts: list[Part] = [Regressors.named(j, encoding, f"{x}") for j, x in enumerate(others, 1)]
    for name, columns in varying.items():
        parts += [number(j, column, f"outcome[{name}]") for j, column in enumerate(columns)]
    sigmas = [ONE, *(f"sigma[{level}]" for level in others[1:])]
    rhos = [f"rho[{first},{second}]" for j, second in enumerate(others) for first in others[:j]]
    numbers = tuple(name for own in varying.values() for x in own for name in x.variables)
    outcome = Outcome([encoding], frame, numbers)
    chance = outcome.prediction("probability", parts, _Chance(category), sigmas + rhos, (0, 1))
    return {
        "probability": chance,
        "latent": outcome.prediction("latent", parts, _Utility(category)),
    }
