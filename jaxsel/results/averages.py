"""Average predictions and marginal effects, cell by cell."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from pandas.api.types import is_list_like

from jaxsel.exceptions import DataError, DataWarning, IdentificationWarning, JaxselWarning, listing
from jaxsel.results.cells import Cell, Cells, Key, key_text
from jaxsel.results.margins import marginal_effects
from jaxsel.results.prediction import Prediction
from jaxsel.results.scenario import At, Scenario
from jaxsel.results.uncertainty import Uncertainty

#: A prediction for each category; or one, under None, if no categories are to be told apart.
Predictors = Mapping[Hashable, Prediction]


@dataclass(eq=False)
class Tabulated:
    """Averages or effects, with what a reader must be told of them.

    Attributes:
        labels, keys, records: an entry for each number.
        rows: the number of rows behind each cell that has any.
        averaged: those rows themselves, for averages.
    """

    labels: list[str] = field(default_factory=list)
    keys: list[Key] = field(default_factory=list)
    records: list[np.ndarray] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    averaged: list[Scenario] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[JaxselWarning] = field(default_factory=list)

    def add(self, label: str, key: Key, record: np.ndarray) -> None:
        self.labels.append(label)
        self.keys.append(key)
        self.records.append(record)

    def scenarios(self, predictors: Predictors, cells: Cells) -> Iterator[tuple[Cell, Scenario]]:
        """The cells that have rows. The others are warned of."""
        empty = []
        for category, predictor in predictors.items():
            own: Key = () if category is None else (("category", category),)
            for cell in cells.of(predictor):
                if cell.scenario is None:
                    empty.append(key_text(cell.key))
                else:
                    self.rows.append(len(cell.scenario.rows))
                    yield cell._replace(key=own + cell.key), cell.scenario
        if not self.rows:
            raise DataError("No row of any group has every covariate that this prediction needs.")
        if empty:
            message = f"There is no result for {listing(dict.fromkeys(empty))}: no row there has "
            self.warnings.append(DataWarning(message + "a prediction."))

    def scope(self, at: At) -> str:
        """The end of a heading: the rows, and the values that all cells share."""
        fewest, most = min(self.rows), max(self.rows)
        words = ""
        if most > 1:
            count = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
            words = f", averaged over {count} rows"
        if isinstance(at, str):
            return f"{words}, at the means"
        held = {name: value for name, value in (at or {}).items() if not is_list_like(value)}
        return f"{words}, at {held}" if held else words


def _mean_record(scenario: Scenario, uncertainty: Uncertainty) -> np.ndarray:
    totals = [
        uncertainty.total(block.predictor.quantity(block.inputs()), shares)
        for block, shares in scenario.blocks()
    ]
    return np.sum(totals, axis=0)


def averages(predictors: Predictors, cells: Cells, uncertainty: Uncertainty) -> Tabulated:
    found, left_out = Tabulated(), 0
    for cell, scenario in found.scenarios(predictors, cells):
        found.add(key_text(cell.key) or "average", cell.key, _mean_record(scenario, uncertainty))
        found.averaged.append(scenario)
        left_out = max(left_out, cell.size - len(scenario.rows))
    if left_out and cells.settings[0][1] != "mean":
        message = (
            f"Up to {left_out:,} rows are left out of an average, because they lack a covariate "
            "or a coefficient. The average describes the other rows, and not the whole sample."
        )
        found.warnings.append(DataWarning(message))
    return found


def effects(
    predictors: Predictors,
    cells: Cells,
    variables: Sequence[str],
    uncertainty: Uncertainty,
    collinear: bool,
) -> tuple[Tabulated, list[str]]:
    """With the labels of the effects that do not exist, and have been warned of."""
    found, undefined = Tabulated(), []
    for cell, scenario in found.scenarios(predictors, cells):
        margins = marginal_effects(scenario, variables, uncertainty, collinear)
        ending = f" | {key_text(cell.key)}" if cell.key else ""
        for label, record in margins.records.items():
            found.add(label + ending, (("effect", label), *cell.key), record)
        found.notes += [note for note in margins.notes if note not in found.notes]
        for label, why in margins.undefined:
            undefined.append(label + ending)
            message = f"No effect is defined for {label + ending!r}: {why}."
            found.warnings.append(IdentificationWarning(message))
    return found, undefined
