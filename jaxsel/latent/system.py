"""The static structure of a system, and the arrays that fill it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from graphlib import TopologicalSorter
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.blocks import Block, slices
from jaxsel.latent.links import Link
from jaxsel.latent.responses import EXACT, INTERVAL, MISSING, Continuous, Limits, Rule
from jaxsel.latent.smooths import Smooth, SmoothData
from jaxsel.numerics.ghk import Paths

Pattern = tuple[str, ...]
#: A plain number where it is known, so that ones and zeros cost nothing.
Scalar = Array | float
#: Small matrices are nested lists of those.
Matrix = list[list[Scalar]]
#: The entries of a position that belong to the error law.
Own = Sequence[Array]
Entry = TypeVar("Entry")
#: The parameters that can have covariates -> the name of the index that they are made from.
VARYING = {"sigma": "log_sigma", "rho": "atanh_rho"}
#: A likelihood has code for each pattern of responses, so a simulated one allows just so many.
MOST_PATTERNS = 32


@dataclass(frozen=True)
class Equation:
    """One equation. The tuples hold the positions of other equations.

    Attributes:
        rule: how the response is observed.
        size: the number of regressors.
        observed_if: it is observed only on rows that all of these select,
        observed_unless: and that none of these selects.
        links: the earlier equations whose errors its own error is regressed on.
        optional: whether it may also be missing on any row, while the others stay as they are.
    """

    rule: Rule
    size: int
    observed_if: tuple[int, ...] = ()
    observed_unless: tuple[int, ...] = ()
    links: tuple[int, ...] = ()
    optional: bool = False


class ErrorParameters(NamedTuple):
    """Everything in a position but the coefficients: by equation, and then the law's own.

    `dependence` holds the entries behind the correlations, for a law that reads them otherwise.
    """

    log_scales: list[Scalar]
    scales: list[Scalar]
    correlation: Matrix
    cutpoints: list[list[Array]]
    own: tuple[Array, ...]
    dependence: Sequence[Array] = ()


@dataclass(frozen=True)
class JointLaw(ABC):
    """The law of a row's errors. A subclass is a frozen dataclass, whose fields are its settings.

    Its likelihood is required. Each of the other methods serves some predictions or simulations.
    """

    #: Its own parameters, one to a block. They come last in a position.
    blocks: ClassVar[tuple[Block, ...]] = ()
    #: The most discrete or censored responses of a row for which it has a likelihood.
    most_intervals: ClassVar[int] = 1
    #: Whether it simulates the likelihood of rows that have more.
    simulates: ClassVar[bool] = False
    #: An error's scale as a share of its standard deviation, at the blocks' starting values.
    start_scale: ClassVar[float] = 1.0
    #: The label and the kind of a parameter that ties two errors together.
    dependence_name: ClassVar[str] = "rho"
    dependence_kind: ClassVar[str] = "rho"
    #: Every subclass by name, for configs and saved results.
    registry: ClassVar[dict[str, type["JointLaw"]]] = {}

    def __init_subclass__(cls) -> None:
        JointLaw.registry[cls.__name__] = cls

    def to_dict(self) -> dict[str, object]:
        return {"kind": type(self).__name__, **asdict(self)}

    def dependence_block(self, count: int) -> Block | None:
        """The block of so many of those parameters, unless they are correlations."""
        return None

    def entries(self, values: Sequence[Array]) -> list[Array]:
        """The entries at which its parameters have these natural values."""
        pairs = zip(self.blocks, values, strict=True)
        return [block.transform.inverse(jnp.asarray(value)[None])[0] for block, value in pairs]

    @abstractmethod
    def log_rows(
        self, indices: Sequence[Array], errors: ErrorParameters, data: "SystemData"
    ) -> Array:
        """Each row's log-likelihood, given each equation's index."""

    def log_cdf(self, x: Array, own: Own) -> Array:
        """Of one standardised error, which is symmetric about zero."""
        raise NotImplementedError

    def mills_ratio(self, x: Array, own: Own) -> Array:
        """E(e | e > -x)."""
        raise NotImplementedError

    def selected_mean(self, chosen: Array, rho: Scalar, own: Own) -> Array:
        """E(e | u > -chosen), for standardised errors whose correlation parameter is `rho`."""
        raise NotImplementedError

    def between(self, lower: Array, upper: Array, own: Own) -> tuple[Array, Array]:
        """The chance that an error lies between finite limits, and its mean if it does."""
        raise NotImplementedError

    def draw(self, key: Array, layout: "Layout", errors: ErrorParameters, rows: int) -> Array:
        """Errors of shape (equations, rows)."""
        raise NotImplementedError


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """The equations of a system, the law of its errors, and its smooth terms.

    The layout also fixes the order of a parameter vector: coefficients by equation, then
    scales, correlations, cutpoints and the law's own. Uncorrelated errors that share a
    t scale or a mixture's component are still dependent; `independent` rules that out.
    """

    equations: tuple[Equation, ...]
    law: JointLaw
    smooths: tuple[Smooth, ...] = ()
    independent: bool = False

    def __len__(self) -> int:
        return len(self.equations)

    @cached_property
    def kind(self) -> "Layout":
        """The layout less all that a row's likelihood does not depend on, such as its sizes."""
        equations = tuple(replace(e, rule=e.rule.kind, size=0) for e in self.equations)
        return replace(self, equations=equations, smooths=())

    @cached_property
    def coefficient_slices(self) -> tuple[slice, ...]:
        return slices([equation.size for equation in self.equations])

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
        return slices([equation.rule.free_cutpoints for equation in self.equations], start)

    @cached_property
    def size(self) -> int:
        """The length of a parameter vector."""
        return self.cutpoint_slices[-1].stop + len(self.law.blocks)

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
        patterns = {tuple(kind for kind, _ in row) for row in rows}
        for j, equation in enumerate(self.equations):
            if equation.optional:
                patterns |= {(*own[:j], MISSING, *own[j + 1 :]) for own in patterns}
        return tuple(sorted(patterns - {(MISSING,) * len(self)}))

    @cached_property
    def intervals_per_row(self) -> int:
        """The most responses of one row that are only known to lie in an interval."""
        return max(pattern.count(INTERVAL) for pattern in self.patterns)

    @cached_property
    def integrable(self) -> bool:
        """Whether the latent variables can be integrated out: in closed form, but for one count."""
        return self.intervals_per_row <= self.law.most_intervals and len(self.counts) <= 1

    @cached_property
    def simulated(self) -> bool:
        """Whether the GHK simulator integrates them out instead."""
        possible = self.law.simulates and not self.counts and len(self.patterns) <= MOST_PATTERNS
        return possible and not self.integrable

    @cached_property
    def probits(self) -> tuple[int, ...]:
        """The equations that a t law or a mixture leaves normal, to keep the errors independent."""
        if not self.independent:
            return ()
        others = [e.rule for e in self.equations if not e.rule.discrete]
        if others != [Continuous()]:
            raise ValueError(
                "Independent equations can have t or mixture errors only if exactly one of them "
                "is continuous and the rest are binary or ordered. Fit each equation by itself."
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
    def directly_observed(self) -> bool:
        """Whether the responses just bound the latent variables, whose errors follow the law."""
        return self.link is None and not self.counts

    @property
    def has_likelihood(self) -> bool:
        """Whether the likelihood is a closed-form function of the parameter vector alone."""
        return self.integrable and not self.smooths

    def rules_within(self, limits: Sequence[Limits | None]) -> list[Rule]:
        """Each equation's rule, on rows with these censoring limits. Empty limits are none."""
        pairs = zip(self.equations, limits or [None] * len(self), strict=True)
        return [equation.rule.within(own) for equation, own in pairs]

    def always_exact(self, j: int) -> bool:
        """Whether equation j has no latent variable on the rows where it is observed."""
        return j not in self.counts and all(
            kind == EXACT for kind, _ in self.equations[j].rule.states
        )


class Varying(NamedTuple):
    """The regressors of a log sigma or an atanh rho, of shape (size, rows), and any offset."""

    regressors: Array
    offset: Array | None = None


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
        offsets: added to each index, or None; empty if no equation has one.
        limits: likewise, those of a response that is censored by row. Encoded responses hold
            all that estimation needs of them; they serve to simulate, and may be infinite.
        varying: of the sigma and the rho of two equations, None for a constant; empty if both
            are. Their coefficients take the place of the layout's one entry in a position.
        paths: those of a simulated likelihood, if not the usual ones.
    """

    layout: Layout
    designs: tuple[Array, ...]
    responses: tuple[Array, ...]
    sides: tuple[Array, ...]
    observed: tuple[Array, ...]
    weight: Array
    smooths: tuple[SmoothData, ...] = ()
    offsets: tuple[Array | None, ...] = ()
    limits: tuple[Limits | None, ...] = ()
    varying: tuple[Varying | None, ...] = ()
    paths: Paths | None = None

    def offset(self, j: int) -> Array | None:
        return self.offsets[j] if self.offsets else None

    def plus_offset(self, j: int, index: Array) -> Array:
        offset = self.offset(j)
        return index if offset is None else index + offset

    def less_offset(self, j: int, values: Array) -> Array:
        """The part of equation j's response, or latent variable, that is left to its regressors."""
        offset = self.offset(j)
        return values if offset is None else values - offset


def by_equation(entries: Iterable[Entry | None]) -> tuple[Entry | None, ...]:
    """Empty if all are None, so that data without a feature have one form, and one program."""
    found = tuple(entries)
    return found if any(entry is not None for entry in found) else ()
