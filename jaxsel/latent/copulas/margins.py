"""The laws that an outcome's error can have under a copula. Each is symmetric about zero."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsel.latent.blocks import Block
from jaxsel.latent.laws.student import Student
from jaxsel.latent.system import Own, Scalar
from jaxsel.numerics import normal, student
from jaxsel.numerics.logspace import softplus

_NEWTON_STEPS = 8


class Point(NamedTuple):
    """A point u of the unit interval, as log(u), log(1 - u) and, if known, its normal quantile."""

    lower: Array
    upper: Array
    score: Array | None = None

    def mirrored(self, where: Array) -> "Point":
        """1 - u on some rows."""
        score = None if self.score is None else jnp.where(where, -self.score, self.score)
        lower = jnp.where(where, self.upper, self.lower)
        return Point(lower, jnp.where(where, self.lower, self.upper), score)

    def normal_score(self) -> Array:
        if self.score is not None:
            return self.score
        left = self.lower < self.upper
        return jnp.where(left, -1, 1) * _upper_quantile(jnp.where(left, self.lower, self.upper))


@jax.custom_jvp
def _upper_quantile(log_tail: Array) -> Array:
    return normal.upper_quantile(log_tail)


@_upper_quantile.defjvp
def _upper_quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = _upper_quantile(*primals)
    return value, -tangents[0] / normal.mills_ratio(-value)


def normal_point(score: Array) -> Point:
    return Point(normal.log_cdf(score), normal.log_cdf(-score), score)


@dataclass(frozen=True)
class Margin(ABC):
    #: Its own parameters.
    blocks: ClassVar[tuple[Block, ...]] = ()
    #: Its scale as a share of its standard deviation, at their starting values.
    start_scale: ClassVar[float] = 1.0
    #: Whether quadrature takes it in the area sine, where its tails are no worse than exponential.
    heavy: ClassVar[bool] = True

    @abstractmethod
    def log_pdf(self, x: Array, own: Own) -> Array: ...

    @abstractmethod
    def log_cdf(self, x: Array, own: Own) -> Array: ...

    @abstractmethod
    def quantile(self, score: Array, own: Own) -> Array:
        """The value that is as far out as a standard normal `score`."""

    @abstractmethod
    def reach(self, own: Own) -> Scalar:
        """How far, on the quadrature's scale, a tail still adds to the mean."""

    def point(self, x: Array, own: Own) -> Point:
        return Point(*self.log_cdf(jnp.stack([x, -x]), own))


@dataclass(frozen=True)
class NormalMargin(Margin):
    heavy: ClassVar[bool] = False

    def log_pdf(self, x: Array, own: Own) -> Array:
        return normal.log_pdf(x)

    def log_cdf(self, x: Array, own: Own) -> Array:
        return normal.log_cdf(x)

    def quantile(self, score: Array, own: Own) -> Array:
        return score

    def reach(self, own: Own) -> Scalar:
        return 7.0

    def point(self, x: Array, own: Own) -> Point:
        return normal_point(x)


@dataclass(frozen=True)
class LogisticMargin(Margin):
    start_scale: ClassVar[float] = math.sqrt(3) / math.pi

    def log_pdf(self, x: Array, own: Own) -> Array:
        return -softplus(x) - softplus(-x)

    def log_cdf(self, x: Array, own: Own) -> Array:
        return -softplus(-x)

    def quantile(self, score: Array, own: Own) -> Array:
        return normal.log_cdf(score) - normal.log_cdf(-score)

    def reach(self, own: Own) -> Scalar:
        return 4.0


@dataclass(frozen=True)
class StudentMargin(Margin):
    """Its entry is the tail, 1 / nu."""

    blocks: ClassVar[tuple[Block, ...]] = Student.blocks
    start_scale: ClassVar[float] = Student.start_scale

    def log_pdf(self, x: Array, own: Own) -> Array:
        return student.log_pdf_by_tail(x, own[0])

    def log_cdf(self, x: Array, own: Own) -> Array:
        return student.log_cdf_by_tail(x, own[0], None)

    def quantile(self, score: Array, own: Own) -> Array:
        """Newton's method in the area sine, where the log of the tail is nearly straight."""
        score, tail = lax.stop_gradient((score, jnp.maximum(own[0], 1e-12)))
        target = normal.log_cdf(-jnp.abs(score))

        def improve(_: int, area: Array) -> Array:
            x = -jnp.sinh(area)
            value = student.log_cdf_by_tail(x, tail, None)
            slope = jnp.exp(student.log_pdf_by_tail(x, tail) - value) * jnp.cosh(area)
            return area + (value - target) / slope

        guess = jnp.sqrt(jnp.expm1(jnp.minimum(tail * score**2, 80.0)) / tail)
        area = lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.arcsinh(guess))
        return jnp.sign(score) * jnp.sinh(area)

    def reach(self, own: Own) -> Scalar:
        """NaN from nu = 1.15 down, where the mean lies too far out to be found, or is infinite."""
        tail = lax.stop_gradient(own[0])
        return jnp.where(tail < 0.87, 2.7 + 14 * tail / (1 - tail), jnp.nan)


MARGINS: dict[str, Margin] = {
    "normal": NormalMargin(),
    "logistic": LogisticMargin(),
    "t": StudentMargin(),
}
