"""A normal selection error, joined by a copula to the error of each outcome.

The first equation is the selection, and a row shows at most one outcome. So two regimes need no
law of their own together.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsel.latent.blocks import Block
from jaxsel.latent.copulas.base import CopulaFamily
from jaxsel.latent.copulas.families import FAMILIES
from jaxsel.latent.copulas.integrals import nodes_around
from jaxsel.latent.copulas.margins import MARGINS, Margin, normal_point
from jaxsel.latent.parameters import ATANH_RHO_LIMIT
from jaxsel.latent.system import ErrorParameters, JointLaw, Layout, Own, Scalar, SystemData
from jaxsel.numerics import draws, normal
from jaxsel.numerics.arrays import namespace
from jaxsel.numerics.rowwise import rowwise

#: What multiplies the selection error and the outcome's, for them to have the unrotated copula.
Signs = tuple[Scalar, Scalar]
ROTATIONS: dict[int, tuple[float, float]] = {
    0: (1.0, 1.0),
    90: (-1.0, 1.0),
    180: (-1.0, -1.0),
    270: (1.0, -1.0),
}
#: A side is so nearly certain at this index that the rest needs no nodes of its own.
_CERTAIN = 6.0


class RowFlags(NamedTuple):
    """A row's side of selection, and whether it shows an outcome.

    `settled` marks rows whose selection is predicted perfectly, and so has left the likelihood.
    """

    side: Array
    seen: Array
    settled: Array | None


def of_the_row(data: SystemData, values: Sequence[Scalar]) -> Array:
    """Of a value for each outcome, that of the one which the row shows. It serves on the host."""
    chosen = values[0]
    for rows, value in zip(data.observed[2:], values[1:], strict=True):
        chosen = namespace(rows, value, chosen).where(rows, value, chosen)
    return chosen  # type: ignore[return-value]


def row_flags(data: SystemData) -> RowFlags:
    settled = ~data.observed[0] if data.layout.equations[0].optional else None
    return RowFlags(data.sides[0], of_the_row(data, data.observed[1:]), settled)


@dataclass(frozen=True)
class Joined:
    """A family and a margin, at one value of their parameters. The `signs` may be traced.

    Outcome errors are standardised. Selection is on `side` 1 where index + error is positive.
    """

    family: CopulaFamily
    margin: Margin
    signs: Signs
    entry: Array
    own: Own

    def log_side(self, index: Array, side: Array, error: Array) -> Array:
        """The log probability of a side, given the outcome's error."""
        first, second = self.signs
        u, v = normal_point(-first * index), self.margin.point(second * error, self.own)
        return self.family.log_conditional(u, v, self.entry, first * side)

    def log_sides(self, index: Array, side: Array, outcome: Array, outcome_side: Array) -> Array:
        """The log probability of that, and of a side of a binary outcome's index."""
        first, second = self.signs
        u, v = normal_point(-first * index), self.margin.point(-second * outcome, self.own)
        return self.family.log_quadrant(u, v, self.entry, (first * side, second * outcome_side))

    def log_row(self, index: Array, error: Array, row: RowFlags) -> Array:
        """A row's log-likelihood, for a continuous outcome whose sigma is one."""
        chosen = self.log_side(index, row.side, error)
        if row.settled is not None:
            chosen = jnp.where(row.settled, 0.0, chosen)
        shown = chosen + self.margin.log_pdf(error, self.own)
        return jnp.where(row.seen, shown, self._log_alone(index, row.side))

    def log_binary_row(
        self, index: Array, outcome: Array, outcome_side: Array, row: RowFlags
    ) -> Array:
        outcome, outcome_side = (
            jnp.where(row.seen, outcome, 0),
            jnp.where(row.seen, outcome_side, -1),
        )
        shown = self.log_sides(index, row.side, outcome, outcome_side)
        if row.settled is not None:
            alone = self.margin.log_cdf(outcome_side * outcome, self.own)
            shown = jnp.where(row.settled, alone, shown)
        return jnp.where(row.seen, shown, self._log_alone(index, row.side))

    def _log_alone(self, index: Array, side: Array) -> Array:
        """The log probability of a side, from the point that the copula needs anyway."""
        first = self.signs[0]
        return normal_point(-first * index).mirrored(first * side > 0).lower

    def _nodes(self, selection_error: Array, centre: Scalar = 0.0) -> tuple[Array, Array]:
        """Strong dependence makes a step, at the outcome error that is ranked with this one."""
        direction = self.signs[0] * self.signs[1] * jnp.where(self.entry < 0, -1.0, 1.0)
        step = self.margin.quantile(lax.stop_gradient(direction * selection_error), self.own)
        return nodes_around(self.margin, self.own, step, centre)

    def _weighted(self, index: Array, side: Scalar, shift: Scalar) -> tuple[Array, Array]:
        """Nodes, and weights that sum to one if the margin is not moved by a `shift`."""
        nodes, log_weights = self._nodes(-side * jnp.minimum(side * index, _CERTAIN), shift)
        log_weights += self.margin.log_pdf(nodes - shift, self.own) - normal.log_cdf(side * index)
        sides = side * jnp.ones_like(index)
        return nodes, jnp.exp(log_weights + self.log_side(index, sides, nodes))

    def mean_on_side(self, index: Array, side: Scalar) -> Array:
        """The mean of the outcome's error on one side."""
        nodes, weights = self._weighted(index, side, 0.0)
        return jnp.sum(nodes * weights, axis=0) / jnp.sum(weights, axis=0)

    def tilt_on_side(self, index: Array, side: Scalar, sigma: Scalar) -> Array:
        """For a normal margin, E[exp(sigma error)] on one side, over the same on both."""
        return jnp.sum(self._weighted(index, side, sigma)[1], axis=0)

    def chance_given(self, outcome: Array, selection_error: Array) -> Array:
        """That a binary outcome with this index is one, given the selection error."""
        first, second = self.signs
        u, v = normal_point(first * selection_error), self.margin.point(-second * outcome, self.own)
        return jnp.exp(self.family.log_conditional(v, u, self.entry, jnp.asarray(second)))

    def mean_given(self, selection_error: Array) -> Array:
        """The mean of the outcome's error, given the selection error."""
        nodes, log_weights = self._nodes(selection_error)
        side = jnp.where(selection_error > 0, 1.0, -1.0)
        chance = lambda at: jnp.exp(self.log_side(-at, side, nodes))  # noqa: E731
        density = jax.jvp(chance, (selection_error,), (-side,))[1]
        weights = density * jnp.exp(log_weights + self.margin.log_pdf(nodes, self.own))
        return jnp.sum(nodes * weights, axis=0) / jnp.sum(weights, axis=0)

    def outcome_error(self, selection_error: Array, noise: Array) -> Array:
        """A draw given the selection error, from standard normal `noise`."""
        first, second = self.signs
        score = second * self.family.given(first * selection_error, noise, self.entry)
        return self.margin.quantile(score, self.own)


def _outcome_errors(
    law: "CopulaLaw", selection_errors: Array, noise: Array, theta: Scalar, own: Own
) -> list[Array]:
    return [law.at(theta, own).outcome_error(selection_errors, noise)]


@dataclass(frozen=True)
class CopulaLaw(JointLaw):
    """`log_cdf` and `mills_ratio` are those of the selection error."""

    family: str
    rotation: int = 0
    margin: str = "normal"

    most_intervals: ClassVar[int] = 2
    dependence_name: ClassVar[str] = "theta"

    @abstractmethod
    def __post_init__(self) -> None:
        """Refuse settings that are not in `FAMILIES`, `ROTATIONS` and `MARGINS`."""

    @property
    def copula(self) -> CopulaFamily:
        return FAMILIES[self.family]

    @property
    def outcome_law(self) -> Margin:
        return MARGINS[self.margin]

    @property
    def blocks(self) -> tuple[Block, ...]:  # type: ignore[override]
        return self.outcome_law.blocks

    @property
    def dependence_kind(self) -> str:  # type: ignore[override]
        return self.copula.theta_kind

    @property
    def direction(self) -> float:
        """The sign of Kendall's tau where the entry is positive."""
        first, second = ROTATIONS[self.rotation]
        return first * second

    def dependence_block(self, count: int) -> Block:
        limits = 0.0 if self.copula.one_sided else -ATANH_RHO_LIMIT, ATANH_RHO_LIMIT
        return Block("theta", self.dependence_kind, count, self.copula.transform, limits, test="lr")

    def joined(self, entry: Array, own: Own, signs: Signs | None = None) -> Joined:
        return Joined(self.copula, self.outcome_law, signs or ROTATIONS[self.rotation], entry, own)

    def at(self, theta: Scalar, own: Own) -> Joined:
        """The law at a reported value of theta."""
        return self.joined(self.copula.transform.inverse(jnp.asarray(theta)), own)

    def outcome_errors(
        self, selection_errors: Array, noise: Array, theta: Scalar, nu: Scalar = math.inf
    ) -> Array:
        """Standardised outcome errors given those of selection, from standard normal `noise`.

        For rows that were not selected, pass selection errors that were drawn below their edges.
        On the host, one compiled program serves any number of rows.
        """
        own = (1 / nu,) if self.blocks else ()
        return rowwise(_outcome_errors, self, selection_errors, noise, theta, own)[0]

    def log_rows(
        self,
        indices: Sequence[Array],
        errors: ErrorParameters,
        data: SystemData,
        signs: Signs | None = None,
    ) -> Array:
        """With `signs` for the rotation, one compiled program serves all four."""
        pick, row = partial(of_the_row, data), row_flags(data)
        joined = self.joined(pick(errors.dependence), errors.own, signs)
        if data.layout.equations[1].rule.discrete:
            return joined.log_binary_row(indices[0], indices[1], data.sides[1], row)
        gap = jnp.where(row.seen, pick(data.responses[1:]) - pick(indices[1:]), 0.0)
        standard = joined.log_row(indices[0], gap * (1 / pick(errors.scales[1:])), row)
        return standard - row.seen * pick(errors.log_scales[1:])

    def log_cdf(self, x: Array, own: Own) -> Array:
        return normal.log_cdf(x)

    def mills_ratio(self, x: Array, own: Own) -> Array:
        return normal.mills_ratio(x)

    def draw(self, key: Array, layout: Layout, errors: ErrorParameters, rows: int) -> Array:
        first, *noise = draws.normal(key, (len(layout), rows))
        outcomes = [
            scale * self.joined(entry, errors.own).outcome_error(first, own)
            for scale, entry, own in zip(errors.scales[1:], errors.dependence, noise, strict=True)
        ]
        return jnp.stack([first, *outcomes])
