"""What the marginal kernels need to know of a posterior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, Generic, NamedTuple

import jax
from jax import Array, lax

from jaxsel.mcmc.padding import Data, PaddedPosterior, Prior
from jaxsel.mle.optimize import Box, Objective, Optimum
from jaxsel.runtime.programs import run_compiled

#: `Target.log_densities` is given a multiple of so many points.
GROUP = 32
_MOST_SIDE_BY_SIDE = 2**21  # Points times the numbers in the largest array of the data.


class Ridges(NamedTuple):
    """A log posterior, its limits, and the entries of the point along which it may have ridges."""

    objective: Objective
    box: Box
    entries: Sequence[int]


def _modes(target: "Target[Data, Prior]", data: Data, prior: Prior) -> Optimum:
    return target.modes(data, prior)


class Target(ABC, Generic[Data, Prior]):
    """A smooth posterior over a *point*, a vector in which every real value is valid.

    Subclasses are frozen dataclasses of static choices.
    """

    @abstractmethod
    def log_density(self, point: Array, data: Data, prior: Prior) -> Array:
        """The log posterior, up to a constant."""

    @abstractmethod
    def modes(self, data: Data, prior: Prior) -> Optimum:
        """The ends of one or more climbs, stacked."""

    @abstractmethod
    def values(self, point: Array, data: Data, prior: Prior) -> Array:
        """The parameters to report."""

    def modes_on_host(self, data: Data, prior: Prior) -> Optimum:
        """`modes`, from NumPy arrays to NumPy arrays."""
        return jax.device_get(run_compiled(_modes, self, data, prior))

    def ridges(self, centre: Array, data: Data, prior: Prior) -> Ridges | None:
        """On the host, where to look for tails that a proposal around `centre` would miss."""
        return None

    def padded_posterior(
        self, data: Data, prior: Prior, multiple: int
    ) -> PaddedPosterior[Data, Prior]:
        """On the host, the posterior with spare coefficients that will be held at zero."""
        return PaddedPosterior(data, prior)

    def for_batches(self, data: Data) -> Data:
        """On the host, the data as `log_densities` takes them most quickly."""
        return data

    def log_densities(self, points: Array, data: Data, prior: Prior) -> Array:
        """`log_density` of each of several points."""
        largest = max(leaf.size for leaf in jax.tree.leaves(data))
        together = GROUP if GROUP * largest <= _MOST_SIDE_BY_SIDE else 4
        density = partial(self.log_density, data=data, prior=prior)
        return lax.map(density, points, batch_size=together)

    def prepare_sweep(self, data: Data, prior: Prior) -> object | None:
        """What `sweep` needs, or None if there is no Gibbs sweep to add."""
        return None

    def sweep(self, key: Array, point: Array, prepared: Any, prior: Prior) -> Array:
        """The point after a Gibbs sweep that starts with fresh latent data."""
        raise NotImplementedError

    def point_of(self, parameters: Any, data: Data, prior: Prior) -> Array:
        """The point at parameters as the joint-distribution test holds them."""
        return parameters

    def parameters(self, point: Array, data: Data, prior: Prior) -> Any:
        """The inverse of `point_of`."""
        return point
