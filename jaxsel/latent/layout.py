"""The static structure of a system, and the arrays that fill it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import TopologicalSorter
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.links import Link
from jaxsel.latent.responses import EXACT, INTERVAL, MISSING, Binary, Continuous, Rule
from jaxsel.latent.smooths import Smooth, SmoothData

Pattern = tuple[str, ...]


@dataclass(frozen=True)
class Equation:
    """One equation. The tuples hold the positions of other equations.

    Attributes:
        rule: how the response is observed.
        size: the number of regressors.
        observed_if: it is observed only on rows that all of these select,
        observed_unless: and that none of these selects.
        links: the earlier equations whose errors its own error is regressed on.
    """

    rule: Rule
    size: int
    observed_if: tuple[int, ...] = ()
    observed_unless: tuple[int, ...] = ()
    links: tuple[int, ...] = ()


def _slices(sizes: Sequence[int], start: int = 0) -> tuple[slice, ...]:
    ends = list(accumulate(sizes, initial=start))
    return tuple(map(slice, ends, ends[1:]))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """The equations of a system, whether its errors are Student t, and its smooth terms.

    The layout also fixes the order of a parameter vector: coefficients by equation, then
    scales, correlations, cutpoints and the t law's parameter. Uncorrelated errors that share a
    t scale or a mixture's component are still dependent; `independent` rules that out.
    """

    equations: tuple[Equation, ...]
    student: bool = False
    smooths: tuple[Smooth, ...] = ()
    independent: bool = False

    def __len__(self) -> int:
        return len(self.equations)

    @cached_property
    def coefficient_slices(self) -> tuple[slice, ...]:
        return _slices([equation.size for equation in self.equations])

    @cached_property
    def coefficient_count(self) -> int:
        return self.coefficient_slices[-1].stop

    @cached_property
    def scale_slots(self) -> dict[int, int]:
        """Equation -> place of its scale, for those whose scale is identified."""
        scaled = [j for j, equation in enumerate(self.equations) if not equation.rule.discrete]
        return {j: self.coefficient_count + place for place, j in enumerate(scaled)}

    @cached_property
    def correlation_slots(self) -> dict[tuple[int, int], int]:
        """(equation, earlier equation) -> place of their correlation."""
        pairs = [(j, k) for j, equation in enumerate(self.equations) for k in equation.links]
        start = self.coefficient_count + len(self.scale_slots)
        return {pair: start + place for place, pair in enumerate(pairs)}

    @cached_property
    def cutpoint_slices(self) -> tuple[slice, ...]:
        start = self.coefficient_count + len(self.scale_slots) + len(self.correlation_slots)
        return _slices([equation.rule.free_cutpoints for equation in self.equations], start)

    @cached_property
    def size(self) -> int:
        """The length of a parameter vector."""
        return self.cutpoint_slices[-1].stop + self.student

    @cached_property
    def selection_order(self) -> tuple[int, ...]:
        """The equations, each after those that decide whether it is observed."""
        gates = {j: e.observed_if + e.observed_unless for j, e in enumerate(self.equations)}
        return tuple(TopologicalSorter(gates).static_order())

    @cached_property
    def patterns(self) -> tuple[Pattern, ...]:
        """Every combination of exact, interval and missing responses that a row can show."""
        selectors = {k for e in self.equations for k in e.observed_if + e.observed_unless}
        absent = (MISSING, False)
        rows: set[tuple[tuple[str, bool], ...]] = {(absent,) * len(self)}
        for j in self.selection_order:
            equation = self.equations[j]
            states = {(kind, passed and j in selectors) for kind, passed in equation.rule.states}
            grown = set()
            for row in rows:
                seen = all(row[k][1] for k in equation.observed_if) and all(
                    row[k] != absent and not row[k][1] for k in equation.observed_unless
                )
                grown |= {(*row[:j], state, *row[j + 1 :]) for state in states} if seen else {row}
            rows = grown
        return tuple(sorted({tuple(kind for kind, _ in row) for row in rows}))

    @cached_property
    def intervals_per_row(self) -> int:
        """The most responses of one row that are only known to lie in an interval."""
        return max(pattern.count(INTERVAL) for pattern in self.patterns)

    @cached_property
    def integrable(self) -> bool:
        """Whether the latent variables can be integrated out: in closed form, but for one count."""
        return self.intervals_per_row <= (1 if self.student else 2) and len(self.counts) <= 1

    @cached_property
    def probits(self) -> tuple[int, ...]:
        """The equations that a t law or a mixture leaves normal, to keep the errors independent."""
        if not self.independent:
            return ()
        others = [e.rule for e in self.equations if not e.rule.discrete]
        if others != [Continuous()]:
            raise ValueError(
                "Independent equations can have t or mixture errors only if just one of them is "
                "continuous and the rest are binary or ordered. Fit each equation by itself."
            )
        return tuple(j for j, equation in enumerate(self.equations) if equation.rule.discrete)

    @cached_property
    def counts(self) -> tuple[int, ...]:
        """The equations whose response is a count."""
        return tuple(j for j, equation in enumerate(self.equations) if equation.rule.noisy)

    @cached_property
    def count_correlation_slots(self) -> list[int]:
        """The places of the correlations that involve a count."""
        return [slot for pair, slot in self.correlation_slots.items() if {*pair} & {*self.counts}]

    @property
    def link(self) -> Link | None:
        """The rule of a lone binary equation whose error is not normal."""
        rule = self.equations[0].rule
        return rule if isinstance(rule, Link) else None

    @property
    def elliptical(self) -> bool:
        """Whether a row's likelihood is made of normal or t densities and probabilities alone."""
        return self.link is None and not self.counts

    @property
    def has_likelihood(self) -> bool:
        """Whether the likelihood is a closed-form function of the parameter vector alone."""
        return self.integrable and not self.smooths

    def always_exact(self, j: int) -> bool:
        """Whether equation j has no latent variable on the rows where it is observed."""
        return j not in self.counts and all(
            kind == EXACT for kind, _ in self.equations[j].rule.states
        )


def heckman_layout(selection_size: int, outcome_size: int, student: bool = False) -> Layout:
    """The layout of the Heckman model: a binary selection equation, then the outcome."""
    outcome = Equation(Continuous(), outcome_size, observed_if=(0,), links=(0,))
    return Layout((Equation(Binary(), selection_size), outcome), student)


class SystemData(NamedTuple):
    """The arrays of one data set: tuples over equations, rows along the last axis.

    Every entry is finite, masked ones included: NaN would poison gradients.

    Attributes:
        layout: the structure; static under `jit` and `vmap`.
        designs: regressors, each of shape (size, rows).
        responses, sides: the values, as the equation's rule encodes them.
        observed: whether the equation is observed on the row.
        weight: the row's weight; zero for padding.
        smooths: the arrays of the layout's smooth terms.
    """

    layout: Layout
    designs: tuple[Array, ...]
    responses: tuple[Array, ...]
    sides: tuple[Array, ...]
    observed: tuple[Array, ...]
    weight: Array
    smooths: tuple[SmoothData, ...] = ()


def observed_rows(layout: Layout, j: int, sides: Any, observed: Any, present: Any) -> Any:
    """The mask of equation j, given those that select it. Serves NumPy and JAX arrays."""
    mask = present
    for k in layout.equations[j].observed_if:
        mask = mask & observed[k] & layout.equations[k].rule.selects(sides[k])
    for k in layout.equations[j].observed_unless:
        mask = mask & observed[k] & ~layout.equations[k].rule.selects(sides[k])
    return mask


def system_data(
    layout: Layout, designs: Sequence[Array], values: Sequence[Array], weight: Array | None = None
) -> SystemData:
    """Encode and mask one data set. Where an equation is not observed, anything may stand.

    Args:
        layout: the structure.
        designs: one array of shape (regressors, rows) per equation.
        values: the response of each equation; 0 or 1 if binary, from 0 up if ordered.
        weight: one per row; all ones by default.
    """
    weight = jnp.ones(len(values[0]), designs[0].dtype) if weight is None else weight
    responses, sides, observed = ([weight] * len(layout) for _ in range(3))
    for j in layout.selection_order:
        mask = observed[j] = observed_rows(layout, j, sides, observed, weight > 0)
        known = jnp.where(mask, values[j], 0).astype(weight.dtype)
        encoded = layout.equations[j].rule.encode(known)
        responses[j], sides[j] = (jnp.where(mask, part, 0) for part in encoded)
    # Known covariates are kept on unobserved rows, for samplers that simulate those rows.
    kept = tuple(
        jnp.where(mask | jnp.isfinite(design), design, 0)
        for design, mask in zip(designs, observed, strict=True)
    )
    return SystemData(layout, kept, tuple(responses), tuple(sides), tuple(observed), weight)


def single_equation(data: SystemData, j: int) -> SystemData:
    """Equation j alone, with normal errors, on the rows where it is observed."""
    equation = replace(data.layout.equations[j], observed_if=(), observed_unless=(), links=())
    arrays = [(field[j],) for field in (data.designs, data.responses, data.sides, data.observed)]
    return SystemData(Layout((equation,)), *arrays, data.weight * data.observed[j])  # type: ignore[call-arg, arg-type]


def linear_indices(coefficients: Array, data: SystemData) -> tuple[Array, ...]:
    """x'b for each equation."""
    slices = data.layout.coefficient_slices
    return tuple(coefficients[part] @ x for part, x in zip(slices, data.designs, strict=True))


def add_smooths(
    indices: Sequence[Array], functions: Sequence[Array | None], data: SystemData
) -> tuple[Array, ...]:
    """The indices plus each smooth term, given by its values at its points or left out by None."""
    total = list(indices)
    for term, own, values in zip(data.layout.smooths, data.smooths, functions, strict=True):
        if values is not None:
            total[term.equation] = total[term.equation] + values[own.levels]
    return tuple(total)
