"""Treatment effects at given covariates: the rows that `at=` stands for, and the result."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from jaxsel.data.design import Design
from jaxsel.exceptions import OptionError, suggestion
from jaxsel.results.cells import Key, grid_table, key_text, settings_of
from jaxsel.results.estimated import Estimated
from jaxsel.results.scenario import distinct_rows

AnyResult = TypeVar("AnyResult", bound=Estimated)
#: By variable, a value for all rows or a list of such values.
Covariates = Mapping[str, object] | None
#: From rows and their shares of all weight, to records by label.
Averager = Callable[[pd.DataFrame, np.ndarray], dict[str, np.ndarray]]


def _covariates(design: Design) -> list[str]:
    formulas = [equation.parsed for equation in design.structure.equations.values()]
    responses = {name for own in formulas if own.response for name in own.response.variables}
    return sorted({name for own in formulas for name in own.variables} - responses)


def _check_names(design: Design, at: Covariates) -> None:
    if not isinstance(at, Mapping | None):
        raise OptionError(
            "Here at= must be a dict of values, such as {'educ': 12, 'age': data.age.mean()}. The "
            "other variables keep the values of each row."
        )
    allowed = _covariates(design)
    for name in at or ():
        if name not in allowed:
            raise OptionError(
                f"at= sets {name!r}, which is not a covariate. {suggestion(name, allowed)}"
            )


def _rows_at(design: Design, values: Mapping[str, object]) -> tuple[pd.DataFrame, np.ndarray]:
    """Rows that the values make alike are taken once."""
    shares = design.weights / design.weights.sum()
    if not values:
        return design.frame, shares
    frame = design.frame.assign(**values)
    firsts, kinds = distinct_rows(frame[_covariates(design)])
    return frame.iloc[firsts], np.bincount(kinds, shares)


def at_covariates(
    design: Design, result: AnyResult, at: Covariates, average: Averager
) -> AnyResult:
    """The result of `average`, at each combination of the values in `at`."""
    _check_names(design, at)
    records: dict[str, np.ndarray] = {}
    keys: list[Key] = []
    for key, values in settings_of(at):
        assert not isinstance(values, str)
        for label, record in average(*_rows_at(design, values or {})).items():
            records[f"{label} | {key_text(key)}" if key else label] = record
            keys.append((("effect", label), *key))
    made = result.with_records(list(records), np.array(list(records.values())))
    if not at:
        return made
    held: Key = tuple((name, x) for name, x in at.items() if name not in dict(keys[0][1:]))  # type: ignore[misc]
    notes = (f"At {key_text(held)}.",) if held else ()
    grid = grid_table(keys, list(records), "treatment effect") if len(keys[0]) > 1 else None
    return replace(made, notes=(*notes, *made.notes), grid=grid)
