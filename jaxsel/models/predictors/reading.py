"""Predictions that read some formulas' regressors, and then other numbers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd

from jaxsel.data.encoding import Encoding
from jaxsel.data.expressions import Expression
from jaxsel.data.responses import known_numbers
from jaxsel.results.parts import Part
from jaxsel.results.prediction import UNBOUNDED, IndexPrediction, Predictor
from jaxsel.results.quantities import ONE, Link
from jaxsel.results.roles import Roles

Encodings = Mapping[str, Encoding]


def number(target: int, expression: Expression, label: str = ONE) -> Part:
    """An expression of the data, times the parameter that is labelled, if one is."""
    return Part(target, expression.variables, partial(known_numbers, expression), [label])


@dataclass(frozen=True, eq=False)
class Outcome:
    """Makes the predictions of a model whose formulas were encoded on the rows of `frame`.

    `numbers` and `factors` are as for `Roles`.
    """

    encodings: Sequence[Encoding]
    frame: pd.DataFrame
    numbers: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()

    def prediction(
        self,
        kind: str,
        parts: Sequence[Part],
        link: Link | None = None,
        scalars: Sequence[str] = (),
        bounds: tuple[float, float] = UNBOUNDED,
    ) -> IndexPrediction:
        variables = tuple(dict.fromkeys(name for part in parts for name in part.variables))
        formulas = tuple(encoding.formula for encoding in self.encodings)
        roles = Roles(formulas, self.frame, self.numbers, self.factors)
        return IndexPrediction(f"outcome ({kind})", variables, roles, parts, link, scalars, bounds)


def reading(
    encodings: Encodings, frame: pd.DataFrame, kind: str, names: Sequence[str], *more: Expression
) -> Callable[..., Predictor]:
    """A maker of predictors from `indices(vector, inputs)` and `link(vector, indices)`.

    Those may be any JAX functions, so they are compiled at each use. `Outcome` is quicker.
    """
    used = [encodings[name] for name in names]
    formulas = tuple(encoding.formula for encoding in used)
    variables = [name for formula in formulas for name in formula.variables]
    variables += [name for expression in more for name in expression.variables]

    def inputs(rows: pd.DataFrame) -> tuple:
        others = [known_numbers(expression, rows) for expression in more]
        return *(encoding.matrix(rows) for encoding in used), *others

    roles = Roles(formulas, frame, tuple(name for own in more for name in own.variables))
    return partial(Predictor, f"outcome ({kind})", tuple(dict.fromkeys(variables)), roles, inputs)
