"""Marginal effects: what each change of a variable does to the average prediction."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.exceptions import DataError, OptionError, suggestion
from jaxsel.results.changes import Change, Plan, Undefined, plan_changes
from jaxsel.results.prediction import Inputs
from jaxsel.results.scenario import Scenario


class _Contrast(NamedTuple):
    """A `Change`, as the predictor's inputs at its two ends."""

    before: Inputs
    after: Inputs
    width: np.ndarray | None


@dataclass(eq=False)
class Margins:
    """Average effects. Called with a vector, it gives one for each label.

    Attributes:
        contrasts: by label; None where no effect is defined.
        undefined: those, with the reasons.
        notes: what the labels mean.
    """

    scenario: Scenario
    contrasts: dict[str, _Contrast | None] = field(default_factory=dict)
    undefined: list[Undefined] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add(self, plan: Plan) -> None:
        self.notes += plan.notes
        for change in plan.changes:
            found = change if isinstance(change, Undefined) else _contrast(self.scenario, change)
            if isinstance(found, Undefined):
                self.contrasts[change.label] = None
                self.undefined.append(found)
            elif found is not None:
                self.contrasts[change.label] = found

    def __call__(self, vector: Array) -> Array:
        predictor, shares = self.scenario.predictor, self.scenario.shares
        # Indices are differenced through the formula; the rest is differentiated exactly.
        centre = predictor.indices(vector, self.scenario.inputs())
        _, slope = jax.linearize(lambda at: predictor.link(vector, at), centre)

        def effect(contrast: _Contrast | None) -> Array:
            if contrast is None:
                return jnp.asarray(jnp.nan)
            before, after, width = contrast
            if width is None:
                return (predictor(vector, after) - predictor(vector, before)) @ shares
            ends = predictor.indices(vector, after), predictor.indices(vector, before)
            return slope(jax.tree.map(jnp.subtract, *ends)) / width @ shares

        return jnp.stack([effect(contrast) for contrast in self.contrasts.values()])


def _contrast(scenario: Scenario, change: Change) -> _Contrast | Undefined | None:
    """None for a jump that turns out to be no more than a kink."""
    try:
        before, after = scenario.inputs(change.before), scenario.inputs(change.after)
    except DataError:
        if not change.jump:
            raise
        return Undefined(change.label, "the level on one side of it was not in the data")
    pairs = list(zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True))
    if not all(np.isfinite(end).all() for pair in pairs for end in pair):
        return Undefined(change.label, "the change leaves a regressor undefined on some rows")
    if change.jump and all(np.allclose(*pair, rtol=1e-12, atol=1e-12) for pair in pairs):
        return None
    return _Contrast(before, after, change.width)


def marginal_effects(scenario: Scenario, variables: Sequence[str]) -> Margins:
    predictor = scenario.predictor
    unknown = [name for name in variables if name not in predictor.variables]
    if unknown:
        hint = suggestion(unknown[0], predictor.variables)
        raise OptionError(f"{unknown[0]!r} does not enter this prediction. {hint}")
    margins, roles = Margins(scenario), predictor.roles
    for name in dict.fromkeys(variables):
        margins.add(plan_changes(roles.of(name), roles.training[name], scenario.rows))
    if not margins.contrasts:
        raise DataError("This prediction has no variable to take the effect of.")
    return margins
