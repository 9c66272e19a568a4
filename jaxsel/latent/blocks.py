"""Blocks: the named stretches of a parameter vector, and how each is reported.

A *position* is the vector that optimisers and samplers move. Its entries are on a scale that suits
them, such as the log of a sigma. A block's transform takes its entries to the *natural* values.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import namespace
from jaxsel.runtime.programs import compiled


@dataclass(frozen=True)
class Transform:
    """From a block's entries to its natural values. This one leaves them as they are."""

    def forward(self, entries: Array) -> Array:
        return entries

    def inverse(self, values: Array) -> Array:
        return values

    def limiting(self, entries: Array, stopped: Array) -> Array:
        """As `forward`, where `stopped` is -1 or 1 for an entry at its lower or upper limit."""
        return self.forward(entries)

    def value_count(self, size: int) -> int:
        return size


@dataclass(frozen=True)
class Exp(Transform):
    """exp(power x). An entry at a limit stands for zero or infinity, if so stated."""

    power: float = 1.0
    reaches_zero: bool = True
    reaches_infinity: bool = False

    def forward(self, entries: Array) -> Array:
        return jnp.exp(self.power * entries)

    def inverse(self, values: Array) -> Array:
        return jnp.log(values) / self.power

    def limiting(self, entries: Array, stopped: Array) -> Array:
        values = jnp.where(self.reaches_zero & (stopped < 0), 0, self.forward(entries))
        return jnp.where(self.reaches_infinity & (stopped > 0), jnp.inf, values)


@dataclass(frozen=True)
class Tanh(Transform):
    """Values within `reach` of zero."""

    reach: float = 1.0

    def forward(self, entries: Array) -> Array:
        return self.reach * jnp.tanh(entries)

    def inverse(self, values: Array) -> Array:
        return jnp.arctanh(values / self.reach)


@dataclass(frozen=True)
class Reciprocal(Transform):
    def forward(self, entries: Array) -> Array:
        return 1 / entries

    def inverse(self, values: Array) -> Array:
        return 1 / values


@dataclass(frozen=True)
class Rising(Transform):
    """Points above zero, from the logs of the gaps between them."""

    def forward(self, entries: Array) -> Array:
        return jnp.stack(list(accumulate(jnp.exp(entries))))

    def inverse(self, values: Array) -> Array:
        return jnp.log(values - jnp.pad(values[:-1], (1, 0)))


@dataclass(frozen=True)
class Constant(Transform):
    """A value that is reported, for a block with no entry in the position."""

    value: float

    def forward(self, entries: Array) -> Array:
        return jnp.full(1, self.value, entries.dtype)

    def inverse(self, values: Array) -> Array:
        return values[:0]

    def value_count(self, size: int) -> int:
        return 1


@dataclass(frozen=True, eq=False)
class Block:
    """A named stretch of the position. Without regressors, each entry is common to all rows.

    Attributes:
        name: its label, or the stem of its labels.
        kind: coefficient, sigma, rho, cutpoint or nu. It sets the scale of Wald intervals.
        size: the number of entries; with regressors, it is their number.
        transform: to the natural values.
        limits: where a maximisation stops and reports a boundary: numbers, or one for each entry.
        regressors: of shape (size, rows). The entries are then their coefficients.
        offset: added to the block's value on each row.
        start: a rough value of the entries.
        fixed: a value at which the entries are held.
        test, null: the name of a likelihood-ratio test, and the entries' value under its null.
        idle_under: another test, whose null leaves the entries without effect. It holds them too.
        scanned: whether a search for maxima scans it, if it is among those that "lr" tests.
    """

    name: str
    kind: str = "coefficient"
    size: int = 1
    transform: Transform = field(default_factory=Transform)
    limits: tuple[float | Sequence[float] | Array, ...] = (-math.inf, math.inf)
    regressors: Array | None = None
    offset: Array | None = None
    start: float = 0.0
    fixed: float | None = None
    test: str | None = None
    null: float = 0.0
    idle_under: str | None = None
    scanned: bool = True

    def __post_init__(self) -> None:
        if self.regressors is not None:
            object.__setattr__(self, "size", len(self.regressors))

    @property
    def linear(self) -> bool:
        return self.transform == Transform()


def slices(sizes: Sequence[int], start: int = 0) -> tuple[slice, ...]:
    """Neighbouring stretches of these sizes."""
    return tuple(slice(*ends) for ends in pairwise(accumulate(sizes, initial=start)))


def block_slices(blocks: Sequence[Block]) -> tuple[slice, ...]:
    return slices([block.size for block in blocks])


def block_limits(blocks: Sequence[Block], null: str | None = None) -> tuple[Array, Array]:
    """Each entry's limits. They are equal if it is fixed, or held by the null of the named test."""
    ends = []
    for block in blocks:
        value = block.null if null is not None and block.test == null else block.fixed
        limits = block.limits if value is None else (value, value)
        xp = namespace(limits)
        ends.append(xp.stack([xp.zeros(block.size) + xp.asarray(end) for end in limits]))
    lower, upper = namespace(ends).concatenate(ends, axis=1)
    return lower, upper


@compiled
def _forward(transforms: list[Transform], parts: list[Array]) -> list[Array]:
    return [transform.forward(part) for transform, part in zip(transforms, parts, strict=True)]


@compiled
def _inverse(transforms: list[Transform], parts: list[Array]) -> list[Array]:
    return [transform.inverse(part) for transform, part in zip(transforms, parts, strict=True)]


@compiled
def _limiting(
    transforms: list[Transform], parts: list[Array], stopped: list[Array]
) -> list[tuple[Array, Array]]:
    return [
        (transform.limiting(part, sides), jax.jacfwd(transform.forward)(part))
        for transform, part, sides in zip(transforms, parts, stopped, strict=True)
    ]


def _curved(blocks: Sequence[Block]) -> dict[int, Transform]:
    """Linear blocks stay out of compiled code, which so does not depend on their sizes."""
    return {k: block.transform for k, block in enumerate(blocks) if not block.linear}


def natural_values(blocks: Sequence[Block], position: Array) -> Array:
    parts, curved = dict(enumerate(position[s] for s in block_slices(blocks))), _curved(blocks)
    if curved:
        found = _forward(list(curved.values()), [parts[k] for k in curved])
        parts.update(zip(curved, found, strict=True))
    return namespace(position).concatenate(list(parts.values()))


def position_at(blocks: Sequence[Block], values: Array) -> Array:
    """The inverse of `natural_values`."""
    counts = [block.transform.value_count(block.size) for block in blocks]
    parts, curved = dict(enumerate(values[s] for s in slices(counts))), _curved(blocks)
    if curved:
        found = _inverse(list(curved.values()), [parts[k] for k in curved])
        parts.update(zip(curved, found, strict=True))
    return namespace(values).concatenate(list(parts.values()))


def linearised(blocks: Sequence[Block], position: Array, stopped: Array) -> tuple[Array, Array]:
    """The natural values at a maximum, and their Jacobian. `stopped` is as for a transform."""
    xp, places, curved = namespace(position), block_slices(blocks), _curved(blocks)
    pieces = {
        k: (position[part], np.eye(part.stop - part.start, dtype=position.dtype))
        for k, part in enumerate(places)
    }
    if curved:
        entries, sides = ([vector[places[k]] for k in curved] for vector in (position, stopped))
        pieces.update(zip(curved, _limiting(list(curved.values()), entries, sides), strict=True))  # type: ignore[arg-type]
    values, jacobians = zip(*pieces.values(), strict=True)
    jacobian = linalg.block_diagonal(*jacobians)
    # An infinite value has no derivative, and no variance either.
    return xp.concatenate(values), xp.where(xp.isfinite(jacobian), jacobian, 0)
