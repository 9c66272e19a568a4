"""Response rules: how an observed value bounds the latent variable behind it.

A rule encodes a value as (response, side). Side 0 means the latent variable equals the
response; +1 and -1 mean it lies above or below. An ordered response is its category number.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsel.numerics.arrays import SameKind, Values

EXACT, INTERVAL, MISSING = "exact", "interval", "missing"
#: Each row's lower and upper censoring limit; infinite where it has none.
Limits = tuple[Values, Values]


@dataclass(frozen=True)
class Rule:
    """The defaults are those of a continuous response.

    `encode` and `selects` use operators alone, so they serve NumPy and JAX arrays alike.
    """

    #: True if the data say nothing of the latent scale, which is then fixed at one.
    discrete: ClassVar[bool] = False
    #: True if a row's interval can have two finite ends.
    two_sided: ClassVar[bool] = False
    #: True if the value is a noisy sign of the latent variable, and does not bound it.
    noisy: ClassVar[bool] = False

    @property
    def kind(self) -> "Rule":
        """The rule less any numbers that encoded responses already hold."""
        return self

    @property
    def free_cutpoints(self) -> int:
        return 0

    @property
    def states(self) -> tuple[tuple[str, bool], ...]:
        """What a row can be: pairs of EXACT or INTERVAL, and whether that counts as selected."""
        return ((EXACT, True),)

    def within(self, limits: Limits | None) -> "Rule":
        """The rule that encodes and observes particular rows, which may have their own limits."""
        return self

    def encode(self, values: SameKind) -> tuple[SameKind, SameKind]:
        return values, 0 * values

    def selects(self, side: SameKind) -> SameKind:
        """Whether each row passes, when this equation decides if another is observed."""
        return side == 0

    def bounds(
        self, response: Array, side: Array, cutpoints: Sequence[Array] | Array
    ) -> tuple[Array, Array]:
        return jnp.where(side < 0, -jnp.inf, response), jnp.where(side > 0, jnp.inf, response)

    def observe(self, latent: Array, cutpoints: Array, key: Array | None = None) -> Array:
        """The value recorded for a latent variable."""
        return latent


@dataclass(frozen=True)
class Continuous(Rule):
    """The latent variable itself is observed."""


@dataclass(frozen=True)
class Binary(Rule):
    """One if the latent variable is positive, else zero."""

    discrete: ClassVar[bool] = True

    @property
    def states(self) -> tuple[tuple[str, bool], ...]:
        return (INTERVAL, True), (INTERVAL, False)

    def encode(self, values: SameKind) -> tuple[SameKind, SameKind]:
        return 0 * values, 2 * values - 1

    def selects(self, side: SameKind) -> SameKind:
        return side > 0

    def observe(self, latent: Array, cutpoints: Array, key: Array | None = None) -> Array:
        return (latent > 0).astype(latent.dtype)


@dataclass(frozen=True)
class Censored(Rule):
    """The latent variable, clipped to the limits. Rows above the lower limit are selected."""

    lower: float = -math.inf
    upper: float = math.inf

    @property
    def kind(self) -> Rule:
        lower = 0.0 if math.isfinite(self.lower) else self.lower
        return Censored(lower, 1.0 if math.isfinite(self.upper) else self.upper)

    @property
    def states(self) -> tuple[tuple[str, bool], ...]:
        both = math.isfinite(self.lower) and math.isfinite(self.upper)
        return ((EXACT, True), (INTERVAL, False)) + (((INTERVAL, True),) if both else ())

    def encode(self, values: SameKind) -> tuple[SameKind, SameKind]:
        side = 1.0 * (values >= self.upper) - 1.0 * (values <= self.lower)
        return values.clip(self.lower, self.upper), side

    def selects(self, side: SameKind) -> SameKind:
        return side >= 0 if math.isfinite(self.lower) else side == 0

    def observe(self, latent: Array, cutpoints: Array, key: Array | None = None) -> Array:
        return jnp.clip(latent, self.lower, self.upper)


@dataclass(frozen=True)
class CensoredByRow(Rule):
    """Censored `below`, `above` or both, at limits that are part of the data."""

    below: bool
    above: bool

    @property
    def kind(self) -> Rule:
        return Censored(0.0 if self.below else -math.inf, 1.0 if self.above else math.inf)

    @property
    def states(self) -> tuple[tuple[str, bool], ...]:
        return self.kind.states

    def within(self, limits: Limits | None) -> Rule:
        assert limits is not None
        return Censored(*limits)  # type: ignore[arg-type]

    def encode(self, values: SameKind) -> tuple[SameKind, SameKind]:
        raise TypeError("This needs the rows' limits: use rule.within(limits).")

    def selects(self, side: SameKind) -> SameKind:
        return self.kind.selects(side)

    def observe(self, latent: Array, cutpoints: Array, key: Array | None = None) -> Array:
        raise TypeError("This needs the rows' limits: use rule.within(limits).")


@dataclass(frozen=True)
class Interval(Rule):
    """The number, from 0, of the band between known edges in which the latent variable lies.

    It is encoded as a point inside that band, which also serves for starts and priors.

    Attributes:
        unit: what encoded responses are divided by before `bounds` reads them.
    """

    edges: tuple[float, ...]
    unit: float = 1.0
    two_sided: ClassVar[bool] = True

    @property
    def kind(self) -> Rule:
        return Interval(tuple(edge / self.unit for edge in self.edges))

    @property
    def states(self) -> tuple[tuple[str, bool], ...]:
        return ((INTERVAL, True),)

    @property
    def typical_width(self) -> float:
        return median(high - low for low, high in pairwise(filter(math.isfinite, self.edges)))

    def open_sides(self, values: SameKind) -> SameKind:
        """1 for a band with no upper edge, -1 for one with no lower edge, and else 0."""
        top = (values == len(self.edges) - 2) & math.isinf(self.edges[-1])
        return 1.0 * top - 1.0 * ((values == 0) & math.isinf(self.edges[0]))

    def encode(self, values: SameKind) -> tuple[SameKind, SameKind]:
        ends = list(self.edges)
        if math.isinf(ends[0]):
            ends[0] = ends[1] - 2 * self.typical_width
        if math.isinf(ends[-1]):
            ends[-1] = ends[-2] + 2 * self.typical_width
        centre = 0.0 * values
        for number, (low, high) in enumerate(pairwise(ends)):
            centre = centre + (values == number) * ((low + high) / 2)
        return centre, 2.0 * (values > 0) - 1

    def bounds(
        self, response: Array, side: Array, cutpoints: Sequence[Array] | Array
    ) -> tuple[Array, Array]:
        least, *inner, most = (edge / self.unit for edge in self.edges)
        lower, upper = jnp.full_like(response, least), jnp.full_like(response, inner[0])
        for low, high in pairwise([*inner, most]):
            lower, upper = (
                jnp.where(response > low, low, lower),
                jnp.where(response > low, high, upper),
            )
        return lower, upper

    def observe(self, latent: Array, cutpoints: Array, key: Array | None = None) -> Array:
        """A value beyond a finite outer edge is put in the nearest band."""
        inner = jnp.asarray(self.edges[1:-1], latent.dtype)
        return jnp.sum(latent[..., None] > inner, axis=-1).astype(latent.dtype)


@dataclass(frozen=True)
class Ordered(Rule):
    """The number, from 0, of the cutpoints below the latent variable. The first is zero."""

    levels: int
    discrete: ClassVar[bool] = True
    two_sided: ClassVar[bool] = True

    @property
    def free_cutpoints(self) -> int:
        return self.levels - 2

    @property
    def states(self) -> tuple[tuple[str, bool], ...]:
        return ((INTERVAL, True),)

    def encode(self, values: SameKind) -> tuple[SameKind, SameKind]:
        return values, 2.0 * (values > 0) - 1

    def bounds(
        self, response: Array, side: Array, cutpoints: Sequence[Array] | Array
    ) -> tuple[Array, Array]:
        lower, upper = jnp.full_like(response, -jnp.inf), jnp.full_like(response, jnp.inf)
        for below, edge in enumerate([0.0, *cutpoints]):
            upper = jnp.where(response == below, edge, upper)
            lower = jnp.where(response == below + 1, edge, lower)
        return lower, upper

    def observe(self, latent: Array, cutpoints: Array, key: Array | None = None) -> Array:
        edges = jnp.concatenate([jnp.zeros(1, latent.dtype), jnp.asarray(cutpoints, latent.dtype)])
        return jnp.sum(latent[..., None] > edges, axis=-1).astype(latent.dtype)
