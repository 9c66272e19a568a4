"""The parameters of a panel selection model, their prior, and errors simulated from them.

A point is that of the pooled system with three more entries, for the law of the groups' effects:
the coefficients, the log standard deviations of the two effects, log sigma (for a continuous
outcome), the atanh of the effects' correlation, and atanh rho.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.families import covariances
from jaxsel.latent.panel import PanelData
from jaxsel.latent.parameters import error_parameters
from jaxsel.latent.system import Layout
from jaxsel.mcmc import parameters, posterior
from jaxsel.mcmc.laws.normal import NormalErrors
from jaxsel.mcmc.padding import FINE, PaddedPosterior, padded_system
from jaxsel.mcmc.prior import RegressionPrior, SystemPrior
from jaxsel.numerics import draws
from jaxsel.numerics.arrays import namespace

_LAW = NormalErrors()


class EffectLaw(NamedTuple):
    """The normal law of a group's two effects."""

    log_sigmas: Array
    atanh_rho: Array

    def precision(self) -> Array:
        inverse, cosh = jnp.exp(-self.log_sigmas), jnp.cosh(self.atanh_rho)
        tie = -jnp.sinh(self.atanh_rho)
        return cosh * jnp.array([[cosh, tie], [tie, cosh]]) * jnp.outer(inverse, inverse)

    def log_kernels(self, effects: Array) -> Array:
        """Each group's log density, up to a constant."""
        first, second = effects * jnp.exp(-self.log_sigmas)[:, None]
        cosh = jnp.cosh(self.atanh_rho)
        rest = cosh * second - jnp.sinh(self.atanh_rho) * first
        return jnp.log(cosh) - jnp.sum(self.log_sigmas) - (first**2 + rest**2) / 2

    def draw(self, key: Array, groups: int) -> Array:
        first, rest = draws.normal(key, (2, groups), self.log_sigmas.dtype)
        second = jnp.tanh(self.atanh_rho) * first + rest / jnp.cosh(self.atanh_rho)
        return jnp.exp(self.log_sigmas)[:, None] * jnp.stack([first, second])


def split_point(point: Array, layout: Layout) -> tuple[Array, EffectLaw]:
    """The pooled system's point, and the law of the effects."""
    count = layout.coefficient_count
    pooled = namespace(point).concatenate([point[:count], point[count + 2 : -2], point[-1:]])
    return pooled, EffectLaw(point[count : count + 2], point[-2])


def joined_point(pooled: Array, law: EffectLaw, layout: Layout) -> Array:
    """The inverse of `split_point`."""
    count, xp = layout.coefficient_count, namespace(pooled, law)
    parts = pooled[:count], law.log_sigmas, pooled[count:-1], law.atanh_rho[None], pooled[-1:]
    return xp.concatenate(parts)


def natural(point: Array, layout: Layout) -> Array:
    count, xp = layout.coefficient_count, namespace(point)
    return xp.concatenate([point[:count], xp.exp(point[count:-2]), xp.tanh(point[-2:])])


def point_at(values: Array, layout: Layout) -> Array:
    """The inverse of `natural`."""
    count, xp = layout.coefficient_count, namespace(values)
    return xp.concatenate([values[:count], xp.log(values[count:-2]), xp.arctanh(values[-2:])])


class ExponentialSpreads(NamedTuple):
    """The standard deviations are exponential with these means, and the correlation uniform."""

    means: Array

    def log_density(self, law: EffectLaw) -> Array:
        logs = law.log_sigmas - jnp.log(self.means)
        return jnp.sum(logs - jnp.exp(logs)) - 2 * jnp.log(jnp.cosh(law.atanh_rho)) - math.log(2)

    def draw(self, key: Array) -> EffectLaw:
        u = draws.uniform(key, (3,), self.means.dtype)
        return EffectLaw(jnp.log(-self.means * jnp.log(u[:2])), jnp.arctanh(2 * u[2] - 1))


class WishartSpreads(NamedTuple):
    """An inverse Wishart prior, as a chain of regressions."""

    regressions: tuple[RegressionPrior, ...]

    def log_density(self, law: EffectLaw) -> Array:
        (first, second), angle = law
        link = jnp.tanh(angle) * jnp.exp(second - first)
        entries = jnp.stack([link, 2 * first, 2 * (second - jnp.log(jnp.cosh(angle)))])
        log_jacobian = math.log(4) + second - first
        return covariances.log_prior(entries, self.regressions) + log_jacobian

    def draw(self, key: Array) -> EffectLaw:
        values = covariances.sigmas_and_rhos(covariances.draw(key, self.regressions), 2)
        return EffectLaw(jnp.log(values[:2]), jnp.arctanh(values[2]))


class PanelPrior(NamedTuple):
    pooled: SystemPrior
    effects: ExponentialSpreads | WishartSpreads

    def log_kernel(self, point: Array, layout: Layout) -> Array:
        pooled, law = split_point(point, layout)
        total = posterior.log_prior(_LAW, layout, pooled, self.pooled)
        return total + self.effects.log_density(law)

    def log_constant(self, layout: Layout) -> Array:
        """What `log_kernel` lacks of the log density."""
        return posterior.log_prior_constant(_LAW, layout, self.pooled)

    def draw(self, key: Array, data: PanelData) -> Array:
        (first, second), layout = jax.random.split(key), data.rows.layout
        drawn = parameters.draw_prior(first, _LAW, layout, self.pooled)
        pooled = posterior.point_of(_LAW, drawn, data.rows, self.pooled)
        return joined_point(pooled, self.effects.draw(second), layout)


def padded_panel(data: PanelData, prior: PanelPrior) -> PaddedPosterior[PanelData, PanelPrior]:
    """On the host, with spare coefficients."""
    padded = padded_system(data.rows, prior.pooled, FINE)
    return PaddedPosterior(
        data._replace(rows=padded.data), prior._replace(pooled=padded.prior), padded.spare
    )


def draw_errors(
    key: Array, point: Array, layout: Layout, groups: Array, count: int
) -> tuple[Array, Array]:
    """New effects for so many groups, and all that is added to each row's indices."""
    (first, second), (pooled, law) = jax.random.split(key), split_point(point, layout)
    effects = law.draw(first, count)
    row_law = error_parameters(layout, pooled[layout.coefficient_count :])
    return effects, effects[:, groups] + layout.law.draw(second, layout, row_law, len(groups))
