"""The families, with theta as in Nelsen's Introduction to Copulas.

The textbook formulas are rearranged into sums of positive terms, so that a probability and its
complement both keep their relative accuracy, in the tails and at independence.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.latent.blocks import Exp, Tanh, Transform
from jaxsel.latent.copulas.base import CopulaFamily, OneSided, Symmetric
from jaxsel.latent.copulas.margins import Point
from jaxsel.numerics import bivariate, normal
from jaxsel.numerics.elementary import log, log1p
from jaxsel.numerics.logspace import (
    log_expm1_quotient,
    log_minus_log,
    log_one_minus_exp,
    log_scaled_log1p,
    log_softplus,
    series,
    softplus,
)
from jaxsel.numerics.quadrature import unit_legendre

#: With this factor, Frank's entry is close to the Gaussian's at the same tau.
_FRANK_SCALE = 6.0
#: Of Frank's tau over theta, in theta^2.
_FRANK_SERIES = (1 / 9, -1 / 900, 1 / 52920, -1 / 2721600, 1 / 131725440)
_JOE_TERMS = 256


@dataclass(frozen=True)
class Sinh(Transform):
    def forward(self, entries: Array) -> Array:
        return _FRANK_SCALE * jnp.sinh(entries)

    def inverse(self, values: Array) -> Array:
        return jnp.arcsinh(values / _FRANK_SCALE)


@dataclass(frozen=True)
class Expm1(Transform):
    def forward(self, entries: Array) -> Array:
        return jnp.expm1(entries)

    def inverse(self, values: Array) -> Array:
        return jnp.log1p(values)


def _chances(point: Point) -> tuple[Array, Array]:
    return jnp.exp(point.lower), jnp.exp(point.upper)


def _one_plus_and_minus(entry: Array) -> tuple[Array, Array]:
    """1 + theta and 1 - theta, where theta is the tanh of the entry."""
    return 2 * jax.nn.sigmoid(2 * entry), 2 * jax.nn.sigmoid(-2 * entry)


@dataclass(frozen=True)
class Gaussian(Symmetric):
    title: ClassVar[str] = "Gaussian"
    transform: ClassVar[Transform] = Tanh()
    theta_kind: ClassVar[str] = "rho"

    def log_below(self, u: Point, v: Point, entry: Array) -> Array:
        rising, falling = jnp.exp(entry), jnp.exp(-entry)
        first, second = u.normal_score(), v.normal_score()
        return normal.log_cdf(((first - second) * rising + (first + second) * falling) / 2)

    def log_copula(self, u: Point, v: Point, entry: Array) -> Array:
        arguments = u.normal_score(), v.normal_score(), jnp.tanh(entry)
        return bivariate.log_cdf(*jnp.broadcast_arrays(*arguments))

    def tau(self, entry: Array) -> Array:
        return 2 / math.pi * jnp.arctan(jnp.sinh(entry))


@dataclass(frozen=True)
class Frank(Symmetric):
    """C = -log(1 + expm1(-theta u) expm1(-theta v) / expm1(-theta)) / theta."""

    title: ClassVar[str] = "Frank"
    transform: ClassVar[Transform] = Sinh()
    theta_kind: ClassVar[str] = "theta"

    def log_below(self, u: Point, v: Point, entry: Array) -> Array:
        theta, (below, above) = self.transform.forward(entry), _chances(u)
        bend = log_expm1_quotient(-theta * above) - log_expm1_quotient(-theta * below)
        return -softplus(u.upper - u.lower + theta * (jnp.exp(v.lower) - below) + bend)

    def log_copula(self, u: Point, v: Point, entry: Array) -> Array:
        theta, first, second = self.transform.forward(entry), jnp.exp(u.lower), jnp.exp(v.lower)
        share = u.lower + log_expm1_quotient(-theta * first) - log_expm1_quotient(-theta)
        whole = share - theta * second - self.log_below(u, v, entry)
        product = share + v.lower + log_expm1_quotient(-theta * second)
        return log_scaled_log1p(product, -theta, whole)

    def tau(self, entry: Array) -> Array:
        theta = self.transform.forward(entry)
        small = jnp.abs(theta) < 0.5
        size = jnp.where(small, 1.0, jnp.abs(theta))
        # Debye's integral of t / expm1(t), which gains nothing past 40.
        nodes, weights = unit_legendre(32, size.dtype)
        end = jnp.minimum(size, 40.0)
        integral = end * ((end[..., None] * nodes / jnp.expm1(end[..., None] * nodes)) @ weights)
        far = jnp.sign(theta) * (1 - 4 / size + 4 * integral / size**2)
        return jnp.where(small, theta * series(_FRANK_SERIES, theta**2), far)


@dataclass(frozen=True)
class FarlieGumbelMorgenstern(Symmetric):
    """C = u v (1 + theta (1 - u) (1 - v))."""

    title: ClassVar[str] = "FGM"
    transform: ClassVar[Transform] = Tanh()
    theta_kind: ClassVar[str] = "rho"
    tau_range: ClassVar[tuple[float, float]] = (-2 / 9, 2 / 9)

    def log_below(self, u: Point, v: Point, entry: Array) -> Array:
        (a, not_a), (b, not_b), (plus, minus) = _chances(u), _chances(v), _one_plus_and_minus(entry)
        return u.lower + log(a + not_a * (plus * not_b + minus * b))

    def log_copula(self, u: Point, v: Point, entry: Array) -> Array:
        (a, not_a), (b, not_b), (plus, _) = _chances(u), _chances(v), _one_plus_and_minus(entry)
        return u.lower + v.lower + log(a + not_a * (b + plus * not_b))

    def tau(self, entry: Array) -> Array:
        return 2 / 9 * jnp.tanh(entry)


@dataclass(frozen=True)
class AliMikhailHaq(CopulaFamily):
    """C = u v / (1 - theta (1 - u) (1 - v))."""

    title: ClassVar[str] = "AMH"
    transform: ClassVar[Transform] = Tanh()
    theta_kind: ClassVar[str] = "rho"
    tau_range: ClassVar[tuple[float, float]] = ((5 - 8 * math.log(2)) / 3, 1 / 3)

    def log_conditional(self, u: Point, v: Point, entry: Array, side: Array) -> Array:
        (a, not_a), (b, not_b), (plus, minus) = _chances(u), _chances(v), _one_plus_and_minus(entry)
        above = not_a * (b + minus * not_b) ** 2 + a * (plus * b + minus * not_b)
        factor = jnp.where(side > 0, above, a + minus * not_a)
        divisor = a + not_a * (b + minus * not_b)
        return jnp.where(side > 0, u.upper, u.lower) + log(factor / divisor**2)

    def log_quadrant(self, u: Point, v: Point, entry: Array, sides: tuple[Array, Array]) -> Array:
        (a, not_a), (b, not_b), (plus, minus) = _chances(u), _chances(v), _one_plus_and_minus(entry)
        both = plus * a * b + a * not_b + not_a * b + minus * not_a * not_b
        first, second = sides[0] > 0, sides[1] > 0
        factor = jnp.where(
            first,
            jnp.where(second, both, b + minus * not_b),
            jnp.where(second, a + minus * not_a, 1),
        )
        margins = u.mirrored(first).lower + v.mirrored(second).lower
        return margins + log(factor / (a + not_a * (b + minus * not_b)))

    def tau(self, entry: Array) -> Array:
        theta = jnp.tanh(entry)
        nodes, weights = unit_legendre(64, theta.dtype)
        return 2 / 3 * theta * (((1 - nodes) ** 2 / (1 - theta[..., None] * nodes)) @ weights)


@dataclass(frozen=True)
class Clayton(OneSided):
    """C = (u^-theta + v^-theta - 1)^(-1 / theta), with dependence in the lower tail."""

    title: ClassVar[str] = "Clayton"
    transform: ClassVar[Transform] = Expm1()
    theta_kind: ClassVar[str] = "theta>=0"

    def _log_shortfall(self, u: Point, v: Point, theta: Array) -> Array:
        """log(-log(C / v))."""
        excess = log_minus_log(u.lower, u.upper) + log_expm1_quotient(-theta * u.lower)
        excess += theta * v.lower
        whole = softplus(excess + jnp.log(jnp.where(theta > 0, theta, 1.0)))
        return log_scaled_log1p(excess, theta, whole)

    def hazard(self, u: Point, v: Point, entry: Array) -> tuple[Array, Array, Array]:
        theta = jnp.expm1(entry)
        shortfall = self._log_shortfall(u, v, theta)
        return shortfall, theta, shortfall

    def log_strips(self, u: Point, v: Point, entry: Array) -> tuple[Array, Array]:
        return _strips(v, self._log_shortfall(u, v, jnp.expm1(entry)))

    def tau(self, entry: Array) -> Array:
        return jnp.tanh(entry / 2)


def _strips(v: Point, log_shortfall: Array) -> tuple[Array, Array]:
    shortfall = jnp.exp(log_shortfall)
    return v.lower - shortfall, v.lower + log_one_minus_exp(shortfall, log_shortfall)


def _log_expm1(log_x: Array) -> Array:
    """log(exp(x) - 1)."""
    x = jnp.exp(log_x)
    return x + log_one_minus_exp(x, log_x)


@dataclass(frozen=True)
class Gumbel(OneSided):
    """C = exp(-(x^theta + y^theta)^(1 / theta)), for x = -log(u) and y = -log(v).

    It has dependence in the upper tail.
    """

    title: ClassVar[str] = "Gumbel"
    transform: ClassVar[Transform] = Exp(reaches_zero=False)
    theta_kind: ClassVar[str] = "theta>=1"

    def hazard(self, u: Point, v: Point, entry: Array) -> tuple[Array, Array, Array]:
        log_x, log_y = log_minus_log(u.lower, u.upper), log_minus_log(v.lower, v.upper)
        growth = log_softplus(jnp.exp(entry) * (log_x - log_y)) - entry  # log(log(-log(C) / y))
        return log_y + _log_expm1(growth), jnp.expm1(entry), growth

    def log_strips(self, u: Point, v: Point, entry: Array) -> tuple[Array, Array]:
        return _strips(v, self.hazard(u, v, entry)[0])

    def tau(self, entry: Array) -> Array:
        return -jnp.expm1(-entry)


@dataclass(frozen=True)
class Joe(OneSided):
    """C = 1 - (a + b - a b)^(1 / theta), for a = (1 - u)^theta and b = (1 - v)^theta.

    Its dependence lies yet more in the upper tail than Gumbel's.
    """

    title: ClassVar[str] = "Joe"
    transform: ClassVar[Transform] = Exp(reaches_zero=False)
    theta_kind: ClassVar[str] = "theta>=1"

    def _parts(self, u: Point, v: Point, entry: Array) -> tuple[Point, Point, Array]:
        """a, b, and the log of log((a + b - a b) / b) / theta."""

        def power(point: Point) -> Point:
            lower = jnp.exp(entry) * point.upper
            log_size = entry + log_minus_log(point.upper, point.lower)
            return Point(lower, log_one_minus_exp(-lower, log_size))

        a, b = power(u), power(v)
        return a, b, log_softplus(a.lower + b.upper - b.lower) - entry

    def hazard(self, u: Point, v: Point, entry: Array) -> tuple[Array, Array, Array]:
        a, _, growth = self._parts(u, v, entry)
        return log_minus_log(a.upper, a.lower), jnp.expm1(entry), growth

    def log_strips(self, u: Point, v: Point, entry: Array) -> tuple[Array, Array]:
        a, b, growth = self._parts(u, v, entry)
        neither = a.upper + b.upper
        rare = neither < -1
        either = log1p(-jnp.exp(jnp.where(rare, neither, -1.0)))
        either = jnp.where(rare, either, b.lower + jnp.exp(growth + entry))
        log_size = log_minus_log(either, neither) - entry
        return log_one_minus_exp(jnp.exp(log_size), log_size), v.upper + _log_expm1(growth)

    def tau(self, entry: Array) -> Array:
        """A series with no pole at theta = 2. An integral stands for its later terms."""
        c, k = 2 * jnp.exp(-entry), np.arange(1, _JOE_TERMS + 1, dtype=entry.dtype)
        total = jnp.sum(k / ((k + 1) * (k + 2) * (k + c[..., None])), axis=-1)
        return -2 * jnp.expm1(-entry) * (total + 1 / (_JOE_TERMS + 2 + c / 2))


FAMILIES: dict[str, CopulaFamily] = {
    "gaussian": Gaussian(),
    "frank": Frank(),
    "clayton": Clayton(),
    "gumbel": Gumbel(),
    "joe": Joe(),
    "amh": AliMikhailHaq(),
    "fgm": FarlieGumbelMorgenstern(),
}
