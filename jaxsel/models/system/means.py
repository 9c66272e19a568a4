"""The mean of a response, from the location and scale of its latent variable."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxsel.data.design import Design
from jaxsel.latent.links import Link
from jaxsel.latent.responses import Binary, Censored, Rule
from jaxsel.numerics import normal, student


@dataclass(frozen=True)
class Law:
    """A standard t law with `tail` = 1 / nu, or the normal if that is None."""

    tail: Array | None

    def cdf(self, x: Array) -> Array:
        if self.tail is None:
            return jnp.exp(normal.log_cdf(x))
        return jnp.exp(student.log_cdf_by_tail(x, self.tail, None))

    def mills(self, x: Array) -> Array:
        """E(e | e > -x)."""
        if self.tail is None:
            return normal.mills_ratio(x)
        return student.mills_ratio_by_tail(x, self.tail)

    def between(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The chance of lying between finite limits, and the mean there."""
        tail = jnp.zeros((), lower.dtype) if self.tail is None else self.tail
        return student.between_by_tail(lower, upper, tail)


@dataclass(frozen=True)
class Errors:
    """A system's errors, at one vector of parameters by label."""

    design: Design
    named: dict[str, Array]

    @property
    def law(self) -> Law:
        return Law(1 / self.named["nu"] if "nu" in self.named else None)

    def scale(self, name: str) -> Array | float:
        return self.named.get(self.design.structure.sigma_label(name), 1.0)

    def rho(self, name: str, other: str) -> Array | float:
        return self.named.get(self.design.structure.rho_label(name, other), 0.0)

    def cutpoints(self, name: str) -> list[Array]:
        """The free ones, which follow the first at zero."""
        numbers = range(2, 2 + self.design.equations[name].rule.free_cutpoints)
        return [self.named[self.design.structure.cutpoint_label(name, n)] for n in numbers]


def censored_moments(
    rule: Censored, law: Law, index: Array, scale: Array | float
) -> dict[str, Array]:
    """The probability of no censoring, the mean given none, and the mean of the clipped value."""
    if math.isfinite(rule.lower) and math.isfinite(rule.upper):
        lower, upper = (rule.lower - index) / scale, (rule.upper - index) / scale
        inside, shift = law.between(lower, upper)
        clipped = rule.lower * law.cdf(lower) + rule.upper * law.cdf(-upper)
    else:
        limit, sign = (rule.lower, 1) if math.isfinite(rule.lower) else (rule.upper, -1)
        within = sign * (index - limit) / scale
        inside, shift = law.cdf(within), sign * law.mills(within)
        clipped = limit * law.cdf(-within)
    conditional = index + scale * shift
    mean = inside * conditional + clipped
    return {"probability": inside, "conditional": conditional, "mean": mean}


def response_mean(rule: Rule, law: Law, index: Array, scale: Array | float) -> Array:
    """Of any response but an ordered one."""
    if isinstance(rule, Link):
        return jnp.exp(rule.log_probability(index, 1.0))
    if rule.noisy:
        return jnp.exp(index + scale**2 / 2)
    if isinstance(rule, Censored):
        return censored_moments(rule, law, index, scale)["mean"]
    return law.cdf(index / scale) if isinstance(rule, Binary) else index
