"""The laws that a duration model's prior is made of."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsel.families.conjugate import draw_point
from jaxsel.mcmc.prior import NormalPrior, RegressionPrior
from jaxsel.numerics import draws


class LogGamma(NamedTuple):
    """The logs of independent gamma(shape, rate) variables, such as hazards."""

    shape: Array
    rate: Array

    def log_density(self, levels: Array) -> Array:
        scaled = levels + jnp.log(self.rate)
        return jnp.sum(self.shape * scaled - jnp.exp(scaled) - lax.lgamma(self.shape))

    def draw(self, key: Array) -> Array:
        return jnp.log(draws.gamma(key, self.shape) / self.rate)


class WalkBaseline(NamedTuple):
    """Normal first levels, and then steps whose inverse-gamma variance is integrated out.

    The steps are differences, whose order is the number of those first levels.
    """

    first: NormalPrior
    steps: RegressionPrior

    def log_density(self, levels: Array) -> Array:
        order = len(self.first.mean)
        steps = jnp.diff(levels, order)
        shape, rate = self.steps.shape + len(steps) / 2, self.steps.rate + steps @ steps / 2
        total = self.steps.log_constant(True) + lax.lgamma(shape) - shape * jnp.log(rate)
        return total + self.first.log_density(levels[:order])

    def draw(self, key: Array) -> Array:
        first, second = jax.random.split(key)
        start, levels = self.first.draw(first), draw_point(second, self.steps)[:-1]
        for order in reversed(range(len(start))):
            levels = jnp.cumsum(jnp.append(jnp.diff(start, order)[0], levels))
        return levels


class DurationPrior(NamedTuple):
    """`baseline` is the law of the point's levels plus `shift` times the coefficients."""

    coefficients: NormalPrior
    baseline: NormalPrior | LogGamma | WalkBaseline
    shift: Array
    frailty: RegressionPrior
    concentration: LogGamma | None = None
