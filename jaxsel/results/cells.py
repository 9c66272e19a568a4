"""The cells of a table of averages or effects: groups of rows, crossed with given values."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like

from jaxsel.data.frames import select_columns
from jaxsel.data.table import TableSource
from jaxsel.data.times import as_factor
from jaxsel.data.weights import row_values
from jaxsel.exceptions import DataError, DataWarning, OptionError, warn
from jaxsel.results.described import Described, HasCurves
from jaxsel.results.parts import Part
from jaxsel.results.prediction import IndexPrediction, Prediction
from jaxsel.results.scenario import At, Scenario, scenario_at

#: A column's name, several names, or a value for each row of the data.
Over: TypeAlias = str | Sequence[str] | pd.Series | np.ndarray | None
#: What sets a cell apart from the others, as pairs of a name and its value.
Key: TypeAlias = tuple[tuple[str, Hashable], ...]

_MOST_CELLS = 2_000
#: The column that holds `times=`. No formula may hold such a name.
_HORIZON = "__horizon"


@runtime_checkable
class _HasTable(Protocol):
    rows: TableSource


class Cell(NamedTuple):
    """`scenario` is None if none of its rows, of which there are `size`, has a prediction."""

    key: Key
    scenario: Scenario | None
    size: int


def value_text(value: Hashable) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def key_text(key: Key) -> str:
    return ", ".join(f"{name}={value_text(value)}" for name, value in key)


def _group_columns(model: Described, frame: pd.DataFrame, over: Over) -> list[pd.Series]:
    """Like a cluster, a group may be any column of the table, in the model or not."""
    if over is None:
        return []
    several = isinstance(over, list | tuple) and len(over) < len(frame)
    columns = []
    for own in over if several else [over]:
        if isinstance(own, str) and own in frame:
            columns.append(frame[own])
        elif isinstance(model, _HasTable):
            columns.append(row_values(model.rows.table, own, "over")[model.rows.kept])
        else:
            columns.append(select_columns(frame, [str(own)])[str(own)])
    return columns


def _groups(columns: Sequence[pd.Series], rows: int) -> dict[Key, np.ndarray]:
    """The places of each group's rows, with the groups in sorted order."""
    if not columns:
        return {(): np.arange(rows)}
    names = [str(column.name or "over") for column in columns]
    codes, levels = zip(*(pd.factorize(as_factor(x), sort=True) for x in columns), strict=True)
    table = np.column_stack(codes)
    known = np.flatnonzero((table >= 0).all(axis=1))
    if not len(known):
        raise DataError("over= is missing on every row.")
    if len(known) < rows:
        warn(DataWarning(f"{rows - len(known):,} rows are in no group, since over= is missing."))
    kinds, numbers, sizes = np.unique(table[known], axis=0, return_inverse=True, return_counts=True)
    members = np.split(known[np.argsort(numbers.ravel(), kind="stable")], np.cumsum(sizes)[:-1])
    values = [level.tolist() for level in levels]
    keys = [tuple((names[j], values[j][code]) for j, code in enumerate(kind)) for kind in kinds]
    return dict(zip(keys, members, strict=True))


def _listed(name: str, values: object) -> list[Hashable]:
    listed = values.tolist() if isinstance(values, np.ndarray) else list(values)  # type: ignore[call-overload]
    if not listed or any(map(is_list_like, listed)):
        raise OptionError(f"Give {name!r} one value, or a list of single values.")
    return list(dict.fromkeys(listed))


def settings_of(at: At) -> list[tuple[Key, At]]:
    """Every combination of the values that are listed. The last variable moves fastest."""
    if not isinstance(at, Mapping):
        return [((), at)]
    lists = {name: _listed(name, own) for name, own in at.items() if is_list_like(own)}
    _check_count(math.prod(map(len, lists.values())))
    keys = [tuple(zip(lists, values, strict=True)) for values in product(*lists.values())]
    return [(key, {**at, **dict(key)}) for key in keys]


def _check_count(cells: int) -> None:
    if cells > _MOST_CELLS:
        raise OptionError(
            f"over=, at= and times= make {cells:,} combinations, and the limit is "
            f"{_MOST_CELLS:,}. Give fewer values, or group a continuous column first."
        )


def _at_horizon(predictor: Prediction) -> Prediction:
    """A duration's prediction at a stated time, in place of each row's own."""
    if not (isinstance(predictor, IndexPrediction) and predictor.given):
        raise OptionError("times= is for the survival or the hazard of a Duration model.")
    time = Part(1, (_HORIZON,), lambda rows: rows[_HORIZON].to_numpy(float))
    return replace(predictor, parts=[predictor.parts[0], time], given=(_HORIZON,))


@dataclass(frozen=True, eq=False)
class Cells:
    """The fitted rows by group, and the values at which each group is taken.

    Attributes:
        frame: numbered from zero.
        times: the horizons of a duration model, if any were stated.
    """

    frame: pd.DataFrame
    weights: np.ndarray
    groups: Mapping[Key, np.ndarray]
    settings: Sequence[tuple[Key, At]]
    times: Sequence[float]

    def _by_group(self, predictor: Prediction, frame: pd.DataFrame, at: At) -> Iterator[Cell]:
        whole = scenario_at(predictor, frame, self.weights, None if at == "mean" else at)
        usable = np.zeros(len(frame), bool)
        usable[whole.rows.index] = True
        for key, places in self.groups.items():
            kept = places[usable[places]]
            scenario = None
            if len(kept) and at == "mean":
                scenario = scenario_at(predictor, frame.iloc[places], self.weights[places], at)
            elif len(kept):
                scenario = replace(whole, rows=whole.rows.loc[kept], weights=self.weights[kept])
            yield Cell(key, scenario, len(places))

    def of(self, predictor: Prediction) -> list[Cell]:
        """Groups move slowest, and times fastest."""
        horizons: dict[Key, pd.DataFrame] = {(): self.frame}
        if self.times:
            predictor = _at_horizon(predictor)
            horizons = {(("time", t),): self.frame.assign(**{_HORIZON: t}) for t in self.times}
        by_group: dict[Key, list[Cell]] = {key: [] for key in self.groups}
        for (values, at), (time, frame) in product(self.settings, horizons.items()):
            if at == "mean" and () in self.groups:  # Means need no row that is complete.
                scenario = scenario_at(predictor, frame, self.weights, at)
                by_group[()].append(Cell(time, scenario, len(frame)))
                continue
            for cell in self._by_group(predictor, frame, at):
                by_group[cell.key].append(cell._replace(key=cell.key + values + time))
        return [cell for cells in by_group.values() for cell in cells]


def plan_cells(
    model: Described,
    frame: pd.DataFrame,
    weights: np.ndarray,
    over: Over,
    at: At,
    times: ArrayLike | None,
) -> Cells:
    horizons: list[float] = []
    if times is not None:
        if not isinstance(model, HasCurves):
            raise OptionError("times= is for the survival or the hazard of a Duration model.")
        horizons = _listed("times", model.curve_times(times))  # type: ignore[assignment]
    groups, settings = _groups(_group_columns(model, frame, over), len(frame)), settings_of(at)
    _check_count(len(groups) * len(settings) * max(len(horizons), 1))
    return Cells(frame.reset_index(drop=True), np.asarray(weights), groups, settings, horizons)


def grid_table(keys: Sequence[Key], labels: Sequence[str], quantity: str) -> pd.DataFrame:
    """A row for each label, and a column for each name in the keys. The index is named for
    the quantity. A name that comes again, as a group and then as a value, is marked."""
    names: list[str] = []
    for name, _ in keys[0]:
        names.append(f"{name} (at)" if name in names else name)
    rows = [[value for _, value in key] for key in keys]
    return pd.DataFrame(rows, pd.Index(labels, name=quantity), names)
