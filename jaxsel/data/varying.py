"""`sigma=` and `rho=`: covariates in the scale of an outcome's error, and in its correlation."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxsel.data.design import VaryingDesign, padded_length
from jaxsel.data.estimable import estimable
from jaxsel.data.formulas import Formula, parse_formula
from jaxsel.data.response_kinds import Response
from jaxsel.exceptions import FormulaError, OptionError
from jaxsel.latent.system import VARYING


def _formula(argument: str, text: object, responses: set[str]) -> Formula:
    if not (isinstance(text, str) and text.lstrip().startswith("~")):
        raise OptionError(
            f"{argument}= must be a formula with no left side, such as '~ age', not {text!r}. To "
            f"fix {argument} at a value, use fit(fixed=...)."
        )
    formula = parse_formula(text)
    formula.refuse_offsets()
    if formula.smooths:
        raise FormulaError(f"{argument}= takes no s(x). In {text!r}, use bs(x, df=5).")
    used = sorted(responses & set(formula.variables))
    if used:
        raise FormulaError(f"{argument}= cannot depend on {used[0]!r}, which is a response.")
    return formula


def varying_formulas(
    stated: Mapping[str, str | None], outcome: Response, selection: Response
) -> dict[str, Formula]:
    """By the stem of their labels, the checked formulas of those arguments that were given."""
    lefts = [own.parsed.response for own in (outcome, selection)]
    responses = {name for left in lefts if left for name in left.variables}
    given = {name: text for name, text in stated.items() if text is not None}
    for name in given:
        kinds = ["continuous"] if name == "sigma" else ["continuous", "binary"]
        if outcome.kind not in kinds or selection.kind != "binary":
            raise OptionError(
                f"{name}= is for a {' or '.join(kinds)} outcome and binary selection."
            )
        if outcome.parsed.smooths or selection.parsed.smooths:
            raise OptionError(f"{name}= cannot be combined with s(x). Use bs(x, df=5).")
    return {VARYING[name]: _formula(name, text, responses) for name, text in given.items()}


def varying_design(
    stem: str, formula: Formula, frame: pd.DataFrame, rows: np.ndarray, source: pd.DataFrame
) -> VaryingDesign:
    """On the `rows` where the outcome is observed: no other row's likelihood depends on it."""
    encoding, matrix, transform = estimable(formula, frame, rows, source, stem)
    regressors = np.zeros((len(transform), padded_length(len(frame))))
    regressors[:, np.flatnonzero(rows)] = transform.T @ matrix.T
    return VaryingDesign(encoding, regressors, transform)
