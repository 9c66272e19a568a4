"""The changes of a variable whose effects are reported: between levels, across steps, or slight.

Nothing here knows of a model or its parameters. A change is two values of one column.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsel.data.expressions import Expression
from jaxsel.data.responses import evaluate
from jaxsel.data.times import as_factor
from jaxsel.results.roles import Role

MOST_STEPS, MOST_STEP_LEVELS = 50, 1_000
_NUDGE, _NUDGE_NEAR_POLE = 1e-6, 1e-4
#: The share of a variable's range by which it moves, to tell whether that breaks a collinearity.
_STRIDE = 1e-2
_HALVINGS = 60


@dataclass(frozen=True, eq=False)
class Change:
    """A variable's move from one value to another, on all rows. Each is a column of one row."""

    label: str
    before: pd.Series
    after: pd.Series


class Jump(Change):
    """One across a point where the prediction may, after all, be continuous."""


@dataclass(frozen=True, eq=False)
class Nudge:
    """A slight move around each row's value, within the data's range and across no step.

    Attributes:
        label: the variable.
        least, most: its range.
        smallest: the size below which a value no longer scales its move.
    """

    label: str
    role: Role
    least: float
    most: float
    smallest: float

    def _plain(self, x: np.ndarray) -> np.ndarray:
        return _NUDGE * np.maximum(np.abs(x), self.smallest)

    def _around(self, pole: Expression, rows: pd.DataFrame, move: np.ndarray) -> list[np.ndarray]:
        """A pole's expression on the rows, before and after a move."""
        x, rows = rows[self.label].to_numpy(float), rows[list(pole.variables)]
        ends = [rows.assign(**{self.label: at}) for at in (x, x + move)]
        return [evaluate(pole, end).to_numpy(float) for end in ends]

    def steep_pole(self, rows: pd.DataFrame) -> Expression | None:
        """An expression that is zero on some of the rows, where the slope is then infinite."""
        for pole in self.role.poles:
            here, moved = self._around(pole, rows, self._plain(rows[self.label].to_numpy(float)))
            if np.any((here == 0) & (moved != 0)):
                return pole
        return None

    def _reach(self, rows: pd.DataFrame, move: np.ndarray) -> tuple[np.ndarray, ...]:
        """How far down and up a move takes each row, and the move as poles shorten it."""
        name, x = self.label, rows[self.label].to_numpy(float)
        for pole in self.role.poles:
            here, moved = self._around(pole, rows, move)
            with np.errstate(all="ignore"):
                move = move * np.fmin(1, _NUDGE_NEAR_POLE * np.abs(here / (moved - here)))
        below = np.maximum(x - move, np.minimum(x, self.least))
        above = np.minimum(x + move, np.maximum(x, self.most))
        if self.role.steps:
            steps = self.role.steps.values()
            own, lower, upper = (
                step_values(steps, pd.Series(at, name=name)) for at in (x, below, above)
            )
            below = np.where((lower == own).all(axis=1), below, x)
            above = np.where((upper == own).all(axis=1), above, x)
        return below, above, move

    def ends(self, rows: pd.DataFrame) -> list[pd.Series]:
        """Each row's values below and above its own."""
        x = rows[self.label].to_numpy(float)
        below, above, nudge = self._reach(rows, self._plain(x))
        if self.role.steps:
            # A row that is alone on its piece, as zero is under x > 0, takes the slope beside it.
            alone, inward = below == above, np.where(x < self.most, nudge, -nudge)
            below = np.where(alone, x + inward, below)
            above = np.where(alone, x + 2 * inward, above)
        return [pd.Series(end, name=self.label) for end in (below, above)]

    def far_ends(self, rows: pd.DataFrame) -> list[pd.Series]:
        """The same, but too far from its own to pass for rounding."""
        stride = np.full(len(rows), _STRIDE * (self.most - self.least))
        return [pd.Series(end, name=self.label) for end in self._reach(rows, stride)[:2]]


class Undefined(NamedTuple):
    """An effect that does not exist, and why."""

    label: str
    reason: str


class Plan(NamedTuple):
    """One variable's effects, and what a reader must be told about them."""

    changes: list[Change | Nudge | Undefined]
    notes: list[str]


def known_rows(series: pd.Series) -> np.ndarray:
    return np.isfinite(series.to_numpy()) if series.dtype.kind == "f" else series.notna().to_numpy()


def distinct_values(series: pd.Series) -> pd.Series:
    """In order, and of the column's own type."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "f":
        distinct = pd.Series(np.unique(series.to_numpy()[known_rows(series)]), name=series.name)
        distinct.attrs = series.attrs
        return distinct
    return series[known_rows(series)].drop_duplicates().sort_values().reset_index(drop=True)


def is_dummy(series: pd.Series) -> bool:
    return series.dtype.kind in "biuf" and bool(series[known_rows(series)].isin([0, 1]).all())


def step_values(steps: Iterable[Expression], values: pd.Series) -> np.ndarray:
    """A column per step, and a row per value of their variable."""
    return np.column_stack([evaluate(step, values.to_frame()).to_numpy(object) for step in steps])


def _from_base(values: pd.Series, levels: list[Hashable], text: str, role: Role) -> Plan:
    """Changes to each of the values, which stand for these levels of `text`, from the base."""
    stated = role.bases.get(text)
    base = levels.index(stated) if stated in levels else 0
    changes: list[Change | Nudge | Undefined] = [
        Change(f"{text}={level}", values.iloc[[base]], values.iloc[[place]])
        for place, level in enumerate(levels)
        if place != base
    ]
    return Plan(changes, [f"Changes in {text} are from its base level, {levels[base]}."])


def _one_step(values: pd.Series, role: Role) -> Plan:
    """For a variable that matters only through one expression, the changes of that."""
    ((text, step),) = role.steps.items()
    found = evaluate(step, values.to_frame()).dropna().drop_duplicates().sort_values()
    values, levels = values.loc[found.index], found.tolist()
    if not 2 <= len(levels) <= MOST_STEP_LEVELS:
        reason = f"{text} takes {len(levels):,} values in the data"
        return Plan([Undefined(str(values.name), reason)], [])
    if found.dtype.kind == "f" and (found % 1 == 0).all():
        levels = [int(level) for level in levels]
    truth = found.dtype == bool or (levels == [0, 1] and any(sign in text for sign in "<=>"))
    if truth and not role.bases.get(text):
        note = f"'{text}' is the change across that step, from false to true."
        return Plan([Change(text, values.iloc[[0]], values.iloc[[1]])], [note])
    return _from_base(values, levels, text, role)


def _jumps(values: pd.Series, role: Role) -> list[Change | Nudge | Undefined]:
    """The change across each step within the data, from just below it to just above."""
    name, points = str(values.name), values.to_numpy(float)

    def piece(point: float) -> list[Hashable]:
        return step_values(role.steps.values(), pd.Series([point], name=name))[0].tolist()

    pieces = step_values(role.steps.values(), values.astype(float))
    crossed = np.flatnonzero((pieces[1:] != pieces[:-1]).any(axis=1))
    too_many = Undefined(f"{name} (steps)", f"it has more than {MOST_STEPS} steps in the data")
    if len(crossed) > MOST_STEPS:
        return [too_many]
    jumps: list[Change | Nudge | Undefined] = []
    for place in crossed:
        low, end = points[place], points[place + 1]
        digits = 9 - int(np.log10(end - low))
        while (start := piece(low)) != piece(end):
            if len(jumps) == MOST_STEPS:
                return [too_many]
            high = end
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                low, high = (middle, high) if piece(middle) == start else (low, middle)
            threshold = round(low, digits) + 0.0
            label = f"{name} {'>' if piece(threshold) == start else '>='} {threshold:.10g}"
            ends = pd.Series([low], name=name), pd.Series([high], name=name)
            jumps.append(Jump(label, *ends))
            low = high
    return jumps


def _slope(rows: pd.DataFrame, values: pd.Series, role: Role) -> Nudge | Undefined:
    name, known = str(values.name), values.to_numpy(float)
    nudge = Nudge(name, role, known[0], known[-1], 1e-3 * float(np.median(np.abs(known))) or 1e-3)
    pole = nudge.steep_pole(rows)
    if pole is not None:
        return Undefined(name, f"its slope is infinite on the rows where {pole.text} is zero")
    return nudge


def plan_changes(role: Role, training: pd.Series, rows: pd.DataFrame) -> Plan:
    """The effects to report for one variable, whose slope is taken at `rows`."""
    name, values = str(training.name), distinct_values(training)
    if role.factor:
        return _from_base(values, as_factor(values).tolist(), name, role)
    if len(values) == 2 and is_dummy(values):
        return Plan([Change(name, values.iloc[[0]], values.iloc[[1]])], [])
    if role.obstacle:
        return Plan([Undefined(name, role.obstacle)], [])
    if not role.smooth and len(role.steps) == 1:
        return _one_step(values, role)
    plan = Plan([_slope(rows, values, role)] if role.smooth else [], [])
    if role.kinked:
        plan.notes.append(f"At a kink, the slope in {name} is the mean of those on either side.")
    if role.steps:
        plan.changes.extend(_jumps(values, role))
        note = f"Each step in {name} is the change from just below it to just above"
        plan.notes.append(note + (f"; {name} is the slope between steps." if role.smooth else "."))
    return plan
