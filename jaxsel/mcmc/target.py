"""What the marginal kernels need to know of a posterior."""

from abc import ABC, abstractmethod
from typing import Any

from jax import Array

from jaxsel.mle.optimize import Optimum


class Target(ABC):
    """A smooth posterior over a *point*, a vector in which every real value is valid.

    Subclasses are frozen dataclasses of static choices.
    """

    @abstractmethod
    def log_density(self, point: Array, data: Any, prior: Any) -> Array:
        """The log posterior, up to a constant."""

    @abstractmethod
    def modes(self, data: Any, prior: Any) -> Optimum:
        """The ends of one or more climbs, stacked."""

    @abstractmethod
    def values(self, point: Array, data: Any, prior: Any) -> Array:
        """The parameters to report."""

    def prepare_sweep(self, data: Any, prior: Any) -> Any:
        """What `sweep` needs, or None if there is no Gibbs sweep to add."""
        return None

    def sweep(self, key: Array, point: Array, prepared: Any, prior: Any) -> Array:
        """The point after a Gibbs sweep that starts with fresh latent data."""
        raise NotImplementedError

    def point_of(self, parameters: Any, data: Any, prior: Any) -> Array:
        """The point at parameters as the joint-distribution test holds them."""
        return parameters

    def parameters(self, point: Array, data: Any, prior: Any) -> Any:
        """The inverse of `point_of`."""
        return point
