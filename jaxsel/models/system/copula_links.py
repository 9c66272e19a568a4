"""What a copula predicts of an outcome."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxsel.latent.laws.copula import CopulaLaw
from jaxsel.models.system.means import Errors, Involved, within_reach
from jaxsel.numerics import normal


@dataclass(frozen=True)
class Prevalence:
    """The link to the chance that a binary outcome is one, were it always observed."""

    involved: Involved

    def __call__(self, indices: Array, scalars: Array) -> Array:
        law = self.involved.errors(scalars).law
        assert isinstance(law.family, CopulaLaw)
        return jnp.exp(law.family.outcome_law.log_cdf(within_reach(indices[0]), law.own))


@dataclass(frozen=True)
class OnSide:
    """The link from the indices of an outcome and of selection, to its mean on one side.

    Attributes:
        side: 1 for the selected rows and -1 for the others; 0 if a third index is the treatment.
        zeros: whether the rows of the other side count as zeros.
        exp: whether it is the mean of exp(outcome).
    """

    involved: Involved
    side: int
    zeros: bool = False
    exp: bool = False

    def _mean(self, errors: Errors, outcome: Array, index: Array, side: Array) -> Array:
        joined, scale = errors.law.joined(errors.rho(0, 1)), errors.scales[0]
        if errors.rules[0].discrete:
            both = joined.log_sides(index, side, within_reach(outcome), jnp.ones_like(side))
            return jnp.exp(both - normal.log_cdf(side * index))
        if self.exp:
            return jnp.exp(outcome + scale**2 / 2) * joined.tilt_on_side(index, side, scale)
        return outcome + scale * joined.mean_on_side(index, side)

    def __call__(self, indices: Array, scalars: Array) -> Array:
        outcome, index = indices[0], indices[1]
        side = jnp.full_like(index, self.side) if self.side else 2 * indices[2] - 1
        mean = self._mean(self.involved.errors(scalars), outcome, within_reach(index), side)
        mean *= jnp.where(jnp.abs(side) == 1, 1.0, jnp.nan)
        return mean * jnp.exp(normal.log_cdf(side * index)) if self.zeros else mean
