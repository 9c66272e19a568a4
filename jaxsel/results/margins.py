"""Marginal effects: what each change of a variable does to the average prediction."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from jaxsel.exceptions import DataError, OptionError, suggestion
from jaxsel.results.changes import (
    Change,
    Jump,
    Nudge,
    Plan,
    Undefined,
    distinct_values,
    plan_changes,
)
from jaxsel.results.quantities import Inputs
from jaxsel.results.roles import Role
from jaxsel.results.scenario import Scenario, finite_rows
from jaxsel.results.uncertainty import Uncertainty

_NO_REGRESSOR = (
    "the change leaves a regressor undefined on some rows, or takes them to a level or combination "
    "that has no estimate"
)
_SAME = 1e-12

#: An effect's record, or why it has none.
Effect = np.ndarray | str


@dataclass(eq=False)
class Margins:
    """Average effects.

    Attributes:
        records: by label.
        undefined: the effects that do not exist, with the reasons.
        notes: what the labels mean.
    """

    records: dict[str, np.ndarray] = field(default_factory=dict)
    undefined: list[Undefined] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _alike(before: Inputs, after: Inputs) -> bool:
    pairs = zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True)
    excesses = [abs(low - high) - _SAME * abs(high) for low, high in pairs]
    return all(np.all((x.data if sparse.issparse(x) else x) <= _SAME) for x in excesses)


@dataclass(frozen=True, eq=False)
class _Block:
    """Some rows of a scenario, and what they add to its effects."""

    scenario: Scenario
    inputs: Inputs
    shares: np.ndarray
    uncertainty: Uncertainty

    def _stays_estimable(self, nudge: Nudge) -> bool:
        """A nudge itself may be too slight to show that it breaks a collinearity."""
        ends = self.scenario.at_each_row(nudge.far_ends(self.scenario.rows))
        return bool(finite_rows(list(ends)).all())

    def slopes(self, nudges: Sequence[Nudge], collinear: bool) -> dict[str, Effect]:
        """Taken together, since they share the link's derivatives."""
        between, rates = self.scenario.predictor.slopes(self.inputs), {}
        for nudge in filter(self._stays_estimable, nudges) if collinear else nudges:
            low, high = nudge.ends(self.scenario.rows)
            before, after = self.scenario.at_each_row([low, high])
            if finite_rows((before, after)).all():
                rates[nudge.label] = between(nudge.label, before, after, (high - low).to_numpy())
        found: dict[str, Effect] = {nudge.label: _NO_REGRESSOR for nudge in nudges}
        if rates:
            totals = self.uncertainty.totals(list(rates.values()), self.shares)
            found.update(zip(rates, totals, strict=True))
        return found

    def changes(self, changes: Sequence[Change]) -> Iterator[Effect]:
        """They all start from the same value."""
        moved = self.scenario.predictor.moved(self.inputs, str(changes[0].before.name))
        ends = self.scenario.at_values([changes[0].before, *(change.after for change in changes)])
        totals = (
            self.uncertainty.total(moved(end), self.shares) if finite_rows(end).all() else None
            for end in ends
        )
        base = next(totals)
        for total in totals:
            with np.errstate(invalid="ignore"):
                effect = _NO_REGRESSOR if base is None or total is None else total - base
            yield effect

    def jump(self, jump: Jump) -> Effect | None:
        """None if it turns out to be no more than a kink."""
        try:
            ends = list(self.scenario.at_values([jump.before, jump.after]))
        except DataError:
            return "the level on one side of it was not in the data"
        if finite_rows(ends).all() and _alike(*ends):
            return None
        return next(self.changes([jump]))

    def effects(
        self, plan: Plan, slopes: Mapping[str, Effect]
    ) -> Iterator[tuple[str, Effect | None]]:
        from_base = []
        for change in plan.changes:
            if isinstance(change, Undefined):
                yield change.label, change.reason
            elif isinstance(change, Nudge):
                yield change.label, slopes[change.label]
            elif isinstance(change, Jump):
                yield change.label, self.jump(change)
            else:
                from_base.append(change)
        if from_base:
            yield from zip((x.label for x in from_base), self.changes(from_base), strict=True)


def _sum(so_far: Effect | None, effect: Effect | None) -> Effect | None:
    if so_far is None or isinstance(effect, str):
        return effect
    if effect is None or isinstance(so_far, str):
        return so_far
    with np.errstate(invalid="ignore"):
        return so_far + effect


def _with_estimated_base(role: Role, estimated: pd.Series) -> Role:
    """A base level without an estimate gives way to the first level that has one."""
    name = str(estimated.name)
    if role.factor or (role.enumerated and name in role.steps):
        levels = distinct_values(estimated).tolist()
        if levels and role.bases.get(name) not in levels:
            role.bases[name] = levels[0]
    return role


def marginal_effects(
    scenario: Scenario, variables: Sequence[str], uncertainty: Uncertainty, collinear: bool
) -> Margins:
    """`collinear` says whether the model has omitted a column that follows from others."""
    predictor, roles = scenario.predictor, scenario.predictor.roles
    unknown = [name for name in variables if name not in predictor.variables]
    if unknown:
        hint = suggestion(unknown[0], predictor.variables)
        raise OptionError(f"{unknown[0]!r} does not enter this prediction. {hint}")
    estimated = ~predictor.unestimated(roles.training)
    plans = {
        name: plan_changes(
            _with_estimated_base(roles.of(name), roles.training[name][estimated]),
            roles.training[name],
            scenario.rows,
        )
        for name in variables
    }
    effects: dict[tuple[str, str], Effect | None] = {}
    nudges = [x for plan in plans.values() for x in plan.changes if isinstance(x, Nudge)]
    for rows, shares in scenario.blocks():
        block = _Block(rows, rows.inputs(), shares, uncertainty)
        slopes = block.slopes(nudges, collinear)
        for name, plan in plans.items():
            for label, effect in block.effects(plan, slopes):
                effects[name, label] = _sum(effects.get((name, label)), effect)

    margins = Margins()
    for (_, label), effect in effects.items():
        if isinstance(effect, str):
            margins.records[label] = uncertainty.undefined()
            margins.undefined.append(Undefined(label, effect))
        elif effect is not None:
            margins.records[label] = effect
    if not margins.records:
        raise DataError("This prediction has no variable to take the effect of.")
    for name, plan in plans.items():
        margins.notes += plan.notes
        if name in predictor.slope_notes and any(isinstance(x, Nudge) for x in plan.changes):
            margins.notes.append(predictor.slope_notes[name])
    return margins
