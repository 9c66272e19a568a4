"""What a duration model predicts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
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
    """The link of x'b and a time. Its scalars are the baseline, then those of any frailty.

    A frailty has its variance, or else its values and then their shares.
    """

    function: Callable[[Array, np.ndarray, Array, survival.Frailty, bool], Array]
    edges: np.ndarray
    discrete: bool = field(metadata={"static": True})

    def __call__(self, indices: Array, scalars: Array) -> Array:
        pieces = len(self.edges) - 1
        index, own = scalars[:pieces, None] + indices[0], scalars[pieces:]
        frailty: survival.Frailty = None
        if len(own):
            frailty = own[0] if len(own) == 1 else survival.Atoms(*jnp.split(own, 2))
        return self.function(index, self.edges, indices[1], frailty, self.discrete)


def duration_predictors(
    encodings: Encodings,
    frame: pd.DataFrame,
    time: Expression,
    edges: np.ndarray,
    discrete: bool,
    frailty: Sequence[str],
) -> dict[str, Prediction]:
    """`frailty` holds the labels of its parameters."""
    encoding = encodings["outcome"]
    outcome = Outcome([encoding], frame)
    # The baseline takes the place of the intercept.
    labels = [ZERO, *(f"outcome[{x}]" for x in encoding.columns[1:])]
    index = Regressors.of(0, encoding, labels, limits=(-1, 1))
    scalars = [f"baseline[{piece}]" for piece in range(1, len(edges))] + list(frailty)
    functions = {"survival": survival.survival, "hazard": survival.hazard}
    found: dict[str, Prediction] = {}
    for kind, function in functions.items():
        link = _AtTime(function, np.asarray(edges), discrete)
        most = 1.0 if discrete or kind == "survival" else np.inf
        made = outcome.prediction(kind, [index, number(1, time)], link, scalars, (0, most))
        found[kind] = replace(made, variables=index.variables, given=time.variables)
    return found | {"latent": outcome.prediction("latent", [Regressors.of(0, encoding, labels)])}
