"""A duration whose frailty has a Dirichlet-process law (Li and Tobias, 2010, section 5.2).

The frailty adds to the index, and takes one of a few values. Their shares come from breaking a
stick, and the values are normal draws, shifted and stretched to mean zero and the frailty's
variance. So the baseline and that variance keep their meaning, and the process decides the shape.

Each subject's value is summed out. The point is that of a parametric frailty, and then the log of
the concentration and standard normals: one for each value, and one for each break of the stick.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.families.duration import Duration, DurationData
from jaxsel.families.duration_priors import DurationPrior, LogGamma
from jaxsel.latent.blocks import Block, Exp
from jaxsel.mle.optimize import Optimum
from jaxsel.numerics import draws, linalg, normal
from jaxsel.numerics.arrays import namespace
from jaxsel.runtime.programs import compiled

CONCENTRATION_SHAPE, CONCENTRATION_RATE = 4.0, 2.0
_LARGEST_VALUE = 30.0  # Only a value with next to no share goes beyond this.


def frailty_law(variance: Array, concentration: Array, normals: Array) -> tuple[Array, Array]:
    """The frailty's values, and the logs of their shares."""
    count = (len(normals) + 1) // 2
    # A beta(1, concentration) break leaves a uniform to the power of 1 / concentration.
    left = normal.log_cdf(normals[count:]) / concentration
    log_shares = jnp.pad(jnp.cumsum(left), (1, 0)) + jnp.pad(jnp.log(-jnp.expm1(left)), (0, 1))
    shares = jnp.exp(log_shares)
    gaps = normals[:count] - shares @ normals[:count]
    values = gaps * jnp.sqrt(variance / (shares @ gaps**2 + 1e-12))
    return jnp.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE), log_shares


#: The same for a stack of draws.
frailty_laws = compiled(jax.vmap(frailty_law))


@dataclass(frozen=True)
class DirichletFrailty(Duration):
    """The frailty takes `size` values, of which the last gets all that is left of the stick."""

    frailty: bool = True
    size: int = 30

    @property
    def _parametric(self) -> Duration:
        return Duration(self.discrete, True)

    @property
    def _own(self) -> int:
        """The entries that follow those of the parametric frailty."""
        return 2 * self.size

    def _law(self, point: Array) -> tuple[Array, Array]:
        variance, concentration = jnp.exp(point[-self._own - 1 : 1 - self._own])
        return frailty_law(variance, concentration, point[1 - self._own :])

    def blocks(self, data: DurationData) -> tuple[Block, ...]:
        own = Block("concentration", "sigma", 1, Exp()), Block("normals", size=self._own - 1)
        return (*self._parametric.blocks(data), *own)

    def start(self, data: DurationData) -> Array:
        return namespace(data).pad(self._parametric.start(data), (0, self._own))

    def unit_log_likelihoods(self, point: Array, data: DurationData) -> Array:
        values, log_shares = self._law(point)
        return jax.nn.logsumexp(self.given_frailties(point, values, data) + log_shares[:, None], 0)

    def subject_frailties(self, key: Array, point: Array, data: DurationData) -> Array:
        values, log_shares = self._law(point)
        return values[jax.random.categorical(key, log_shares, shape=data.weight.shape)]

    def default_prior(self, data: DurationData) -> DurationPrior:
        prior = self._parametric.default_prior(data)
        one = namespace(data).ones(1, prior.shift.dtype)
        law = LogGamma(CONCENTRATION_SHAPE * one, CONCENTRATION_RATE * one)
        return prior._replace(concentration=law)

    def log_prior(self, point: Array, data: DurationData, prior: DurationPrior) -> Array:
        assert prior.concentration is not None
        shared, own = point[: -self._own], point[-self._own :]
        total = self._parametric.log_prior(shared, data, prior)
        return total + prior.concentration.log_density(own[:1]) + normal.log_pdf(own[1:]).sum()

    def draw_prior(self, key: Array, data: DurationData, prior: DurationPrior) -> Array:
        assert prior.concentration is not None
        keys = jax.random.split(key, 3)
        shared = self._parametric.draw_prior(keys[0], data, prior)
        normals = draws.normal(keys[2], (self._own - 1,), shared.dtype)
        return jnp.concatenate([shared, prior.concentration.draw(keys[1]), normals])

    def _with_shape(self, ends: Optimum, prior: DurationPrior) -> Optimum:
        """The shape has a mode for every ordering of the values, so its prior stands in."""
        assert prior.concentration is not None
        xp, (shape, rate), count = namespace(ends), prior.concentration, self._own - 1
        zeros = xp.zeros(count, ends.position.dtype)
        precisions = xp.diag(xp.concatenate([shape, zeros + 1]))
        return ends._replace(
            position=xp.concatenate([ends.position[0], xp.log(shape / rate), zeros])[None],
            information=linalg.block_diagonal(ends.information[0], precisions)[None],
            free=xp.concatenate([ends.free[0], np.ones(self._own, bool)])[None],
            gradient=xp.pad(ends.gradient, ((0, 0), (0, self._own))),
        )

    def modes(
        self, data: DurationData, prior: DurationPrior, start: Array | None = None
    ) -> Optimum:
        return self._with_shape(self._parametric.modes(data, prior), prior)

    def modes_on_host(self, data: DurationData, prior: DurationPrior) -> Optimum:
        return self._with_shape(self._parametric.modes_on_host(data, prior), prior)
