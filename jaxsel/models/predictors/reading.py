"""Predictors that read some formulas' regressors, and then other numbers."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import pandas as pd

from jaxsel.data.encoding import Encoding
from jaxsel.data.expressions import Expression
from jaxsel.data.responses import known_numbers
from jaxsel.results.prediction import Predictor
from jaxsel.results.roles import Roles

Encodings = Mapping[str, Encoding]


def reading(
    encodings: Encodings, frame: pd.DataFrame, kind: str, names: Sequence[str], *more: Expression
) -> Callable[..., Predictor]:
    """A maker of predictors from `indices(vector, inputs)` and `link(vector, indices)`."""
    used = [encodings[name] for name in names]
    formulas = tuple(encoding.formula for encoding in used)
    variables = [name for formula in formulas for name in formula.variables]
    variables += [name for expression in more for name in expression.variables]

    def inputs(rows: pd.DataFrame) -> tuple:
        others = [known_numbers(expression, rows) for expression in more]
        return *(encoding.matrix(rows) for encoding in used), *others

    roles = Roles(formulas, frame)
    return partial(Predictor, f"outcome ({kind})", tuple(dict.fromkeys(variables)), roles, inputs)
