"""What a duration model predicts."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.expressions import Expression
from jaxsel.families import survival
from jaxsel.models.predictors.reading import Encodings, Outcome, number
from jaxsel.results.parts import Regressors
from jaxsel.results.prediction import Prediction
from jaxsel.results.quantities import ZERO


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _AtTime:
    """The link of x'b and a time. Its scalars are the baseline, then any frailty's variance."""

    function: Callable[[Array, np.ndarray, Array, Array | None, bool], Array]
    edges: np.ndarray
    discrete: bool = field(metadata={"static": True})

    def __call__(self, indices: Array, scalars: Array) -> Array:
        pieces = len(self.edges) - 1
        variance = scalars[pieces] if len(scalars) > pieces else None
        index = scalars[:pieces, None] + indices[0]
        return self.function(index, self.edges, indices[1], variance, self.discrete)


def duration_predictors(
    encodings: Encodings,
    frame: pd.DataFrame,
    time: Expression,
    edges: np.ndarray,
    discrete: bool,
    frailty: bool,
) -> dict[str, Prediction]:
    encoding = encodings["outcome"]
    outcome = Outcome([encoding], frame)
    # The baseline takes the place of the intercept.
    labels = [ZERO, *(f"outcome[{x}]" for x in encoding.columns[1:])]
    index = Regressors.of(0, encoding, labels, limits=(-1, 1))
    scalars = [f"baseline[{piece}]" for piece in range(1, len(edges))]
    if frailty:
        scalars.append("frailty_variance")
    functions = {"survival": survival.survival, "hazard": survival.hazard}
    found: dict[str, Prediction] = {}
    for kind, function in functions.items():
        link = _AtTime(function, np.asarray(edges), discrete)
        most = 1.0 if discrete or kind == "survival" else np.inf
        made = outcome.prediction(kind, [index, number(1, time)], link, scalars, (0, most))
        found[kind] = replace(made, variables=index.variables, given=time.variables)
    return found | {"latent": outcome.prediction("latent", [Regressors.of(0, encoding, labels)])}
