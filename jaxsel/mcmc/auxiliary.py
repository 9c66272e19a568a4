"""The auxiliary-mixture sampler for the logit (Fruehwirth-Schnatter and Fruehwirth, 2007).

The utility of choosing one is drawn exactly, and its Gumbel error is taken for a mixture of
normals. A Metropolis step then removes what error that approximation leaves.
"""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.latent.system import SystemData
from jaxsel.mcmc.driver import Kernel, Record, Resize
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.laws.normal import NormalErrors
from jaxsel.mcmc.padding import PaddedPosterior, padded_rough_fit, padded_system, stretched
from jaxsel.mcmc.parameters import Parameters
from jaxsel.mcmc.posterior import sweep_parameters
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.numerics import draws, linalg
from jaxsel.numerics.elementary import log, stored

_COMPONENTS = 10


@cache
def gumbel_mixture() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights, means and variances near the Gumbel law in Kullback-Leibler distance, by EM."""
    x = np.linspace(-3.5, 30, 500)[:, None]
    mass = np.exp(-x - np.exp(-x))
    mass /= mass.sum()
    means = -1.2 + 8 * np.linspace(0, 1, _COMPONENTS) ** 1.8
    weights, variances = np.exp(-means - np.exp(-means)), 0.1 + np.gradient(means) ** 2
    for _ in range(1000):
        shares = weights / np.sqrt(variances) * np.exp(-0.5 * (x - means) ** 2 / variances)
        shares *= mass / shares.sum(axis=1, keepdims=True)
        weights = shares.sum(axis=0)
        means = (shares * x).sum(axis=0) / weights
        variances = (shares * (x - means) ** 2).sum(axis=0) / weights
    return weights, means, variances


def _running_density(error: Array) -> Array:
    """The mixture's density, up to a constant, summed over its first 1, 2, ... components."""
    weights, means, variances = (part.astype(error.dtype)[:, None] for part in gumbel_mixture())
    terms = weights / np.sqrt(variances) * jnp.exp(-0.5 * (error - means) ** 2 / variances)
    return stored(np.tri(_COMPONENTS, dtype=error.dtype) @ terms)


@dataclass(frozen=True)
class AuxiliaryMixture(Kernel[SystemData, SystemPrior, SystemData, Array]):
    """The state is the vector of coefficients."""

    law: ClassVar[ErrorLaw] = NormalErrors()

    def padded_posterior(
        self, data: SystemData, prior: SystemPrior
    ) -> PaddedPosterior[SystemData, SystemPrior]:
        return padded_system(data, prior)

    def resized(self, states: Array, resize: Resize) -> Array:
        return resize(states)

    def init(self, key: Array, data: SystemData, prior: SystemPrior) -> Array:
        factor = 1 + draws.uniform(key, (), data.weight.dtype)
        return stretched(data, 0, padded_rough_fit(data, prior, 0)[0], factor)

    def restart(self, parameters: Parameters, *_: object) -> Array:
        return parameters.coefficients

    def parameters(self, state: Array, data: SystemData, prior: SystemPrior) -> Parameters:
        return sweep_parameters(self.law, data.layout, state, prior)[0]

    def step(
        self, key: Array, state: Array, data: SystemData, prior: SystemPrior
    ) -> tuple[Array, Record]:
        row_key, noise_key, accept_key = jax.random.split(key, 3)
        design, own = data.designs[0], prior.coefficients
        index = state @ design  # Without any offset, which cancels from the regression below.
        u = draws.uniform(row_key, (3, len(index)), index.dtype)
        # exp(-error) is the first of two exponential arrivals, or the second if zero was chosen.
        arrival = -log(u[0]) * jax.nn.sigmoid(data.plus_offset(0, index))
        arrival -= (data.sides[0] < 0) * log(u[1])
        error = -log(arrival)
        running = _running_density(error)
        component = jnp.sum(running[:-1] < u[2] * running[-1], axis=0)
        means, variances = (jnp.asarray(x, u.dtype)[component] for x in gumbel_mixture()[1:])
        weight = data.weight / variances
        proposed = linalg.gaussian_from_precision(
            linalg.gram(design, weight) + own.precision,
            design @ (weight * (index + error - means)) + own.precision @ own.mean,
            draws.normal(noise_key, state.shape, u.dtype),
        )
        moved = error + index - proposed @ design
        exact = error + arrival - moved - jnp.exp(-moved)
        ratio = (exact + log(running[-1] / _running_density(moved)[-1])) @ data.weight
        accepted = jnp.log(draws.uniform(accept_key, (), u.dtype)) < ratio
        accepted &= jnp.isfinite(ratio)
        return jnp.where(accepted, proposed, state), {"accepted": accepted}

    def report(self, kept: Array, data: SystemData, prior: SystemPrior) -> Record:
        return {"values": kept}
