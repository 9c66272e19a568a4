"""What a family of copulas provides, and the two kinds of symmetry that shorten its formulas.

A copula C(u, v) is the distribution of two uniform variables U and V. Its theta is held as an
*entry* that is zero at independence, and that grows much as the atanh of a correlation does. So one
grid, one start and one limit serve every family.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsel.latent.blocks import Transform
from jaxsel.latent.copulas.margins import Point, normal_point
from jaxsel.latent.parameters import ATANH_RHO_LIMIT
from jaxsel.numerics.elementary import log, log_difference
from jaxsel.numerics.logspace import log_one_minus_exp

_HALVINGS = 44


def _bisect(rises_past: Callable[[Array], Array], reach: float, like: Array) -> Array:
    """Where, within `reach` of zero, a condition turns from false to true."""

    def halve(step: Array, centre: Array) -> Array:
        shift = reach * 0.5 ** (step + 1.0)
        return centre + jnp.where(rises_past(centre), -shift, shift).astype(centre.dtype)

    return lax.fori_loop(0, _HALVINGS, halve, jnp.zeros_like(like))


@dataclass(frozen=True)
class CopulaFamily(ABC):
    """A `side` is 1 for the event that a variable lies above its point, and -1 for below."""

    title: ClassVar[str]
    #: From the entry to theta, and the kind of parameter that theta is.
    transform: ClassVar[Transform]
    theta_kind: ClassVar[str]
    #: Whether it has positive dependence alone, so that independence is an end of its range.
    one_sided: ClassVar[bool] = False
    #: The least and greatest Kendall's tau.
    tau_range: ClassVar[tuple[float, float]] = (-1.0, 1.0)

    @abstractmethod
    def log_conditional(self, u: Point, v: Point, entry: Array, side: Array) -> Array:
        """log P(U is on `side` of u | V = v)."""

    @abstractmethod
    def log_quadrant(self, u: Point, v: Point, entry: Array, sides: tuple[Array, Array]) -> Array:
        """log P(U and V are on their `sides` of u and v)."""

    @abstractmethod
    def tau(self, entry: Array) -> Array:
        """Kendall's tau."""

    def entry_at(self, tau: Array) -> Array:
        """The inverse of `tau`."""
        entry = _bisect(lambda at: self.tau(self._allowed(at)) > tau, 2 * ATANH_RHO_LIMIT, tau)
        return self._allowed(entry)

    def _allowed(self, entry: Array) -> Array:
        return jnp.maximum(entry, 0.0) if self.one_sided else entry

    def given(self, score: Array, noise: Array, entry: Array) -> Array:
        """One variable given the other, as normal scores, from standard normal `noise`."""
        known, side = normal_point(score), jnp.where(noise > 0, 1.0, -1.0)
        target = normal_point(-jnp.abs(noise)).lower

        def rises_past(at: Array) -> Array:
            return side * (target - self.log_conditional(normal_point(at), known, entry, side)) > 0

        return _bisect(rises_past, 32.0, noise + score)


@dataclass(frozen=True)
class Symmetric(CopulaFamily):
    """A family in which mirroring either variable negates the entry."""

    @abstractmethod
    def log_below(self, u: Point, v: Point, entry: Array) -> Array:
        """log P(U < u | V = v)."""

    @abstractmethod
    def log_copula(self, u: Point, v: Point, entry: Array) -> Array:
        """log C(u, v)."""

    def log_conditional(self, u: Point, v: Point, entry: Array, side: Array) -> Array:
        return self.log_below(u.mirrored(side > 0), v, -side * entry)

    def log_quadrant(self, u: Point, v: Point, entry: Array, sides: tuple[Array, Array]) -> Array:
        first, second = sides
        return self.log_copula(
            u.mirrored(first > 0), v.mirrored(second > 0), first * second * entry
        )


@dataclass(frozen=True)
class OneSided(CopulaFamily):
    """A family of positive dependence, in which U and V can change places."""

    one_sided: ClassVar[bool] = True
    tau_range: ClassVar[tuple[float, float]] = (0.0, 1.0)

    @abstractmethod
    def hazard(self, u: Point, v: Point, entry: Array) -> tuple[Array, Array, Array]:
        """-log P(U < u | V = v) as exp(first) + weight exp(second), in that order.

        The weight is zero at independence, where its logarithm would have no derivative.
        """

    @abstractmethod
    def log_strips(self, u: Point, v: Point, entry: Array) -> tuple[Array, Array]:
        """log P(U < u, V < v) and log P(U > u, V < v)."""

    def log_conditional(self, u: Point, v: Point, entry: Array, side: Array) -> Array:
        first, weight, second = self.hazard(u, v, entry)
        top = lax.stop_gradient(jnp.maximum(first, second))
        factor = jnp.exp(first - top) + weight * jnp.exp(second - top)
        hazard = factor * jnp.exp(top)
        return jnp.where(side > 0, log_one_minus_exp(hazard, top + log(factor)), -hazard)

    def log_quadrant(self, u: Point, v: Point, entry: Array, sides: tuple[Array, Array]) -> Array:
        """That of two upper tails is a difference, which has eight digits if one is above 1e-7."""
        both = (sides[0] > 0) & (sides[1] > 0)
        # The first variable is then the one that is above its point or, of two, the rarer.
        swap = jnp.where(both, v.upper < u.upper, sides[1] > 0)
        first, second = (
            Point(jnp.where(swap, b.lower, a.lower), jnp.where(swap, b.upper, a.upper))
            for a, b in ((u, v), (v, u))
        )
        below, above = self.log_strips(first, second, entry)
        rest = log_difference(first.upper, jnp.where(both, above, first.upper - 1))
        return jnp.where(both, rest, jnp.where((sides[0] > 0) | (sides[1] > 0), above, below))
