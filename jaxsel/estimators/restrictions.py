"""Parameters that the user holds at a value, and linear constraints on coefficients.

The engine's coefficients mix the user's, so a restriction on those is a plane. Any other parameter
is held by closing the box on the entries of the position that decide it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jax import Array

from jaxsel.estimators.equations import (
    LinearEquation,
    decided_values,
    independent_rows,
    linear_equations,
)
from jaxsel.exceptions import OptionError, suggestion
from jaxsel.families.base import BlockFamily
from jaxsel.latent.blocks import (
    Block,
    block_limits,
    block_slices,
    natural_values,
    position_at,
    slices,
)
from jaxsel.mle.optimize import Box, hold
from jaxsel.mle.planes import Plane, plane_of
from jaxsel.numerics.arrays import namespace, on_host, replaced
from jaxsel.problem import Problem

Fixed: TypeAlias = Mapping[str, float] | pd.Series
Constraints: TypeAlias = str | Sequence[str]

_REMEDIES = {
    "cutpoint": "Cutpoints are estimated through the gaps between them: fix the lower ones too.",
    "rho": "Correlations are estimated through partial correlations: fix those with earlier "
    "equations too, or put its equation first. A correlation between random coefficients can "
    "be fixed at zero.",
    "sigma": "The sigma of a later random term depends on its correlations: fix those at zero "
    "too, or put the term first.",
}


def stated_fixed(fixed: Fixed | None) -> dict[str, float]:
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping | pd.Series):
        raise OptionError(
            f"fixed= must be a dict of values by label, such as {{'rho': 0.4}}, not {fixed!r}."
        )
    for label, value in fixed.items():
        if not isinstance(value, Real) or isinstance(value, bool) or math.isnan(value):
            raise OptionError(f"fixed= needs a number for {label!r}, not {value!r}.")
    return {str(label): float(value) for label, value in fixed.items()}


def stated_constraints(constraints: Constraints | None) -> tuple[str, ...]:
    if constraints is None:
        return ()
    listed = [constraints] if isinstance(constraints, str) else constraints
    if not (isinstance(listed, list | tuple) and all(isinstance(text, str) for text in listed)):
        raise OptionError(
            "constraints= must be a list of equations, such as ['a[x] = b[x]'], not "
            f"{constraints!r}."
        )
    return tuple(listed)


def _holds_coefficients(block: Block) -> bool:
    unlimited = all(isinstance(end, float) and math.isinf(end) for end in block.limits)
    return block.linear and unlimited and block.fixed is None


def _entries_with(block: Block, entries: np.ndarray, values: Mapping[int, Array | float]) -> Array:
    """A block's entries, once some of its natural values are replaced."""
    natural = natural_values([block], entries)  # type: ignore[arg-type]
    for place, value in values.items():
        natural = replaced(natural, place, value)
    return position_at([block], natural)


def _probe(block: Block, number: int) -> np.ndarray:
    """Entries with nothing special about them."""
    return block.start + np.random.default_rng(number).uniform(0.02, 0.12, block.size)


def _deciding_entries(block: Block, values: Mapping[int, float]) -> np.ndarray:
    """The entries that stay put, given these natural values, when the other values move."""
    if len(values) == block.size:
        return np.arange(block.size)
    first, second = (np.asarray(_entries_with(block, _probe(block, k), values)) for k in (0, 1))
    with np.errstate(invalid="ignore"):
        return np.flatnonzero(abs(first - second) < 100 * np.finfo(first.dtype).eps)


@dataclass(frozen=True, eq=False)
class Restrictions:
    """What `fixed=` and `constraints=` mean for one problem.

    Attributes:
        box: the limits of the position, closed on the entries that are `held`.
        plane, equation_count: the linear equations on coefficients, and their number.
        known: by label, each parameter that is left with one value.
        by_block: by the block's number, the places and values of its held natural values.
    """

    blocks: Sequence[Block]
    box: Box
    held: tuple[int, ...]
    plane: Plane | None
    equation_count: int
    known: Mapping[str, float]
    by_block: Mapping[int, Mapping[int, Array | float]]

    @property
    def tests(self) -> list[str]:
        """The likelihood-ratio tests whose nulls still restrict something."""
        names = [
            block.test
            for k, block in enumerate(self.blocks)
            if block.test and block.fixed is None and len(self.by_block.get(k, ())) < block.size
        ]
        # A null that several variances are zero is another test once one of them is held.
        void = [self.blocks[k].test for k in self.by_block if self.blocks[k].kind == "sigma"]
        names = [name for name in dict.fromkeys(names) if name not in void]
        return sorted(names, key=lambda name: name != "lr")

    def tested(self, test: str, problem: Problem) -> list[str]:
        """The labels of the parameters that a test's null holds, and that are not known already."""
        if test not in self.tests:
            return []
        parameters = _parameters(problem, self.blocks).items()
        labels = [label for label, own in parameters if self.blocks[own.block].test == test]
        return [label for label in labels if label not in self.known]

    def null_box(self, test: str) -> Box:
        """The held parameters keep their values, and the others of the test take the null's."""
        box = self.box
        for k, part in enumerate(block_slices(self.blocks)):
            block = self.blocks[k]
            if test in (block.test, block.idle_under):
                entries = np.full(block.size, block.null)
                if k in self.by_block:
                    entries = _entries_with(block, entries, self.by_block[k])  # type: ignore[assignment]
                box = hold(box, range(part.start, part.stop), entries)  # type: ignore[arg-type]
        return box

    def reported(self, values: Array, covariance: Array, problem: Problem) -> tuple[Array, Array]:
        """Without the rounding errors in what is known."""
        if not self.known:
            return values, covariance
        labels = list(problem.report.kinds)
        places = np.array([labels.index(label) for label in self.known])
        known = np.isin(np.arange(len(labels)), places)
        values = replaced(values, places, np.array(list(self.known.values()), values.dtype))
        return values, namespace(covariance).where(known[:, None] | known, 0, covariance)


class _Parameter(NamedTuple):
    """Its block's number, and its place among that block's natural values."""

    block: int
    place: int


def _parameters(problem: Problem, blocks: Sequence[Block]) -> dict[str, _Parameter]:
    """In the engine's order."""
    if not isinstance(problem.family, BlockFamily):
        raise OptionError(
            "fixed= and constraints= are not supported for this model: its family does not define "
            "blocks()."
        )
    parts = slices([block.transform.value_count(block.size) for block in blocks])
    return {
        label.name: _Parameter(k, place)
        for k, part in enumerate(parts)
        for place, label in enumerate(problem.report.labels[part])
    }


def _check_fixed(label: str, value: float, problem: Problem, block: Block | None) -> None:
    kinds = problem.report.kinds
    if label not in kinds:
        raise OptionError(
            f"fixed= names {label!r}, which is not a parameter. {suggestion(label, kinds)}"
        )
    if block is None:
        raise OptionError(f"{label} is computed from other parameters, so fix those instead.")
    if block.fixed is not None or block.size == 0:
        raise OptionError(f"{label} is fixed by the model already. Leave it out of fixed=.")
    if kinds[label] == "sigma" and value == 0:
        raise OptionError(f"{label} cannot be fixed at exactly zero. Fit the model without it.")
    possible = {"sigma": 0 < value < math.inf, "rho": abs(value) < 1, "nu": value > 0}
    if not possible.get(kinds[label], math.isfinite(value)):
        raise OptionError(f"{label} cannot be fixed at {value:g}, which is outside its range.")


def _held_entries(
    block: Block, stated: Mapping[str, float], values: Mapping[int, Array | float], kind: str
) -> tuple[np.ndarray, Array]:
    """The places and values of the entries that hold some of a block's parameters.

    `stated` are those in the user's units, and `values` in the engine's.
    """
    words = ", ".join(f"{label} = {value:g}" for label, value in stated.items())
    places = _deciding_entries(block, dict(zip(values, stated.values(), strict=True)))
    if len(places) != len(values):
        raise OptionError(f"{words} cannot be fixed by itself. {_REMEDIES.get(kind, '')}".strip())
    entries = _entries_with(block, _probe(block, 0), values)[places]
    lower, upper = (end[places] for end in block_limits([block]))
    xp = namespace(entries, lower, upper)
    inside = xp.clip(entries, lower, upper)
    limiting = math.inf in stated.values()  # A limit stands for an infinite nu.
    sound = xp.all(xp.isfinite(inside) & ((inside == entries) | limiting))
    if on_host(sound) and not sound:
        raise OptionError(f"{words} is outside the range in which this model can be estimated.")
    return places, xp.where(sound, inside, xp.nan)


def _plane(problem: Problem, blocks: Sequence[Block], rows: np.ndarray) -> Plane:
    """`rows` are equations in the user's units and the engine's order."""
    xp, dtype, to_user = namespace(problem.data), problem.weight.dtype, problem.report.to_user
    weights = xp.asarray(rows[:, :-1], dtype)
    if to_user is not None:
        count = len(to_user)
        weights = xp.hstack([weights[:, :count] @ to_user, weights[:, count:]])
    columns, involved = [], []
    parts = slices([block.transform.value_count(block.size) for block in blocks])
    for block, part in zip(blocks, parts, strict=True):
        columns.append(
            weights[:, part] if block.linear else xp.zeros((len(rows), block.size), dtype)
        )
        involved.append(np.full(block.size, rows[:, part].any()))
    targets = xp.asarray(rows[:, -1], dtype)
    return plane_of(xp.hstack(columns), targets, xp.asarray(np.concatenate(involved)))


def restrictions_on(
    problem: Problem, fixed: Mapping[str, float], constraints: Sequence[str]
) -> Restrictions:
    """Raises an `OptionError` for any that cannot be imposed."""
    assert problem.family is not None
    blocks, report = problem.family.blocks(problem.data), problem.report
    xp, dtype = namespace(problem.data), problem.weight.dtype
    box = Box(*(xp.asarray(limit, dtype) for limit in block_limits(blocks)))
    if not fixed and not constraints:
        return Restrictions(blocks, box, (), None, 0, {}, {})
    parameters = _parameters(problem, blocks)
    labels = list(parameters)
    coefficients = {x for x, own in parameters.items() if _holds_coefficients(blocks[own.block])}

    equations: list[LinearEquation] = []
    stated: dict[int, dict[str, float]] = {}
    for label, value in fixed.items():
        own = parameters.get(label)
        _check_fixed(label, value, problem, None if own is None else blocks[own.block])
        if label in coefficients:
            numbers = np.append([float(other == label) for other in labels], value)
            equations.append(LinearEquation(f"{label} = {value:g}", numbers))
        else:
            stated.setdefault(parameters[label].block, {})[label] = value
    for text in constraints:
        for numbers in linear_equations(text, labels):
            others = [labels[k] for k in np.flatnonzero(numbers[:-1])]
            others = [label for label in others if label not in coefficients]
            if others:
                raise OptionError(
                    f"The constraint {text!r} names {others[0]}, which is not a coefficient. To "
                    "fix it at a value, use fixed=."
                )
            equations.append(LinearEquation(text, numbers))

    def in_engine_units(label: str) -> Array | float:
        k = labels.index(label)
        scaled = report.to_user is not None and k < len(report.to_user)
        return fixed[label] / report.to_user[k, k] if scaled else fixed[label]  # type: ignore[index]

    held, by_block = [], {}
    for k, own_values in stated.items():
        by_block[k] = {parameters[label].place: in_engine_units(label) for label in own_values}
        kind = report.kinds[list(own_values)[-1]]
        places, entries = _held_entries(blocks[k], own_values, by_block[k], kind)
        slots = (block_slices(blocks)[k].start + places).tolist()
        box = hold(box, slots, entries.astype(dtype))
        held += slots
    plane, known = None, dict(fixed)
    if equations:
        rows = independent_rows(equations)
        plane = _plane(problem, blocks, rows)
        # On a plane, the null of a block that it involves cannot be held by closing the box.
        tied = {parameters[labels[k]].block for k in np.flatnonzero(rows[:, :-1].any(axis=0))}
        blocks = tuple(replace(b, test=None) if k in tied else b for k, b in enumerate(blocks))
        known = {labels[k]: value for k, value in decided_values(rows).items()} | known
    return Restrictions(blocks, box, tuple(held), plane, len(equations), known, by_block)


def restriction_notes(fixed: Mapping[str, float], constraints: Sequence[str]) -> list[str]:
    """The lines of a summary."""
    notes = []
    if fixed:
        values = ", ".join(f"{label} = {value:g}" for label, value in fixed.items())
        notes.append(f"Fixed: {values}. The standard errors treat what is fixed as known.")
    if constraints:
        notes.append(f"Constraints: {'; '.join(constraints)}.")
    return notes
