"""Binary responses whose error is not normal. Such an equation stands alone in its system."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxsel.latent.responses import Binary
from jaxsel.numerics.elementary import log, log1p


@dataclass(frozen=True)
class Link(Binary, ABC):
    """One if the index plus an error of the link's own law is positive."""

    @abstractmethod
    def log_probability(self, index: Array, side: Array | float) -> Array:
        """Of a one where `side` is positive, and else of a zero."""

    @abstractmethod
    def error(self, u: Array) -> Array:
        """The error's quantile function."""


@dataclass(frozen=True)
class Logistic(Link):
    """The logit model."""

    def log_probability(self, index: Array, side: Array | float) -> Array:
        # Not abs(): its derivative at zero would lose the curvature there.
        x = side * index
        return jnp.where(x < 0, x, 0.0) - log1p(jnp.exp(jnp.where(x < 0, x, -x)))

    def error(self, u: Array) -> Array:
        return log(u / (1 - u))


@dataclass(frozen=True)
class Gumbel(Link):
    """The complementary log-log model, P(1) = 1 - exp(-exp(index))."""

    def log_probability(self, index: Array, side: Array | float) -> Array:
        inside = jnp.clip(index, -36, 7)  # Beyond these, log P(1) is the index itself, or zero.
        one = log(-jnp.expm1(-jnp.exp(inside))) + jnp.where(index < -36, index - inside, 0.0)
        return jnp.where(side > 0, one, -jnp.exp(jnp.where(side > 0, 0.0, index)))

    def error(self, u: Array) -> Array:
        return -log(-log(u))


LINKS: dict[str, Binary] = {"probit": Binary(), "logit": Logistic(), "cloglog": Gumbel()}
