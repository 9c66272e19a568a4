"""The posterior of a system under a copula, for the marginal kernels.

A copula has no Gibbs sweep. Its prior is on the parameters as they are reported: the coefficients
are normal, each sigma squared is inverse gamma, and each Kendall's tau is uniform over its range.
In a point, the entry of a one-sided theta is the softplus of a real number.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxsel.latent.system import Layout, SystemData
from jaxsel.mcmc.posterior import SystemPosterior, samples_nu
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.mle.copula import copula_likelihood, from_normal_start, law_of
from jaxsel.mle.derivatives import RowLikelihood
from jaxsel.mle.optimize import Box
from jaxsel.mle.twostep import rough_position
from jaxsel.numerics import draws
from jaxsel.numerics.arrays import namespace, replaced
from jaxsel.numerics.logspace import softplus

_START_ENTRY = 0.2


def _thetas(layout: Layout) -> np.ndarray:
    return np.array(list(layout.correlation_slots.values()))


def _one_sided(layout: Layout) -> bool:
    return law_of(layout).copula.one_sided


@dataclass(frozen=True)
class CopulaPosterior(SystemPosterior):
    """Its `law` just says whether there is a nu, and whether that is fixed."""

    def position_at(self, point: Array, layout: Layout, prior: SystemPrior) -> Array:
        position, slots = super().position_at(point, layout, prior), _thetas(layout)
        if not _one_sided(layout):
            return position
        entries = position[slots]
        on_host = namespace(entries) is np
        return replaced(position, slots, np.logaddexp(entries, 0) if on_host else softplus(entries))

    def point_at(self, position: Array, layout: Layout, prior: SystemPrior) -> Array:
        point, slots = super().point_at(position, layout, prior), _thetas(layout)
        if not _one_sided(layout):
            return point
        xp = namespace(point)
        return replaced(point, slots, xp.log(xp.expm1(point[slots])))

    def likelihood(self, data: SystemData) -> RowLikelihood:
        return copula_likelihood(data)

    def rough_position(self, data: SystemData) -> Array:
        position = from_normal_start(rough_position(data), data.layout)
        return replaced(position, _thetas(data.layout), _START_ENTRY * _one_sided(data.layout))

    def box(self, layout: Layout, start: Array) -> Box:
        box = super().box(layout, start)
        return Box(replaced(box.lower, _thetas(layout), -box.upper[_thetas(layout)]), box.upper)

    def log_prior(self, point: Array, layout: Layout, prior: SystemPrior) -> Array:
        family, slots = law_of(layout).copula, _thetas(layout)
        total = prior.coefficients.log_kernel(point[: layout.coefficient_count])
        for j, slot in layout.scale_slots.items():
            total += prior.regressions[j].log_kernel((), jnp.exp(2 * point[slot]))

        def tau(at: Array) -> Array:
            return family.tau(softplus(at) if family.one_sided else at)

        total += jnp.sum(jnp.log(jax.jvp(tau, (point[slots],), (jnp.ones_like(point[slots]),))[1]))
        return total + (prior.law.log_kernel(point[-1]) if samples_nu(self.law) else 0.0)

    def log_prior_constant(self, layout: Layout, prior: SystemPrior) -> Array:
        least, most = law_of(layout).copula.tau_range
        total = prior.coefficients.log_constant() - len(_thetas(layout)) * math.log(most - least)
        for j in layout.scale_slots:
            shape, rate, *_ = prior.regressions[j]
            total += math.log(2) + shape * jnp.log(rate) - gammaln(shape)
        return total + (prior.law.log_constant() if samples_nu(self.law) else 0.0)

    def draw_prior(self, key: Array, layout: Layout, prior: SystemPrior) -> Array:
        """A point."""
        keys, family = jax.random.split(key, 3 + len(layout)), law_of(layout).copula
        parts = [prior.coefficients.draw(keys[0])]
        for j in layout.scale_slots:
            shape, rate, *_ = prior.regressions[j]
            parts.append(jnp.log(rate / draws.gamma(keys[3 + j], shape))[None] / 2)
        least, most = family.tau_range
        entries = family.entry_at(
            least + (most - least) * draws.uniform(keys[1], (len(layout) - 1,))
        )
        parts.append(jnp.log(jnp.expm1(entries)) if family.one_sided else entries)
        if samples_nu(self.law):
            parts.append(jnp.log(draws.gamma(keys[2], prior.law.shape) / prior.law.rate)[None])
        return jnp.concatenate(parts)

    def prepare_sweep(self, data: SystemData, prior: SystemPrior) -> None:
        return None

    def point_of(self, parameters: Array, data: SystemData, prior: SystemPrior) -> Array:  # type: ignore[override]
        return parameters

    def parameters(self, point: Array, data: SystemData, prior: SystemPrior) -> Array:  # type: ignore[override]
        return point
