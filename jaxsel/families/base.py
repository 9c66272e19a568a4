"""What a model outside the latent systems provides, and what it gets in return.

From a family's density come maximum likelihood, the marginal kernels, marginal likelihoods and
the joint-distribution test. Its data are a NamedTuple with a `weight` for each independent unit.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.mcmc.driver import Kernel, Record
from jaxsel.mcmc.joint_test import joint_test
from jaxsel.mcmc.target import Target
from jaxsel.mle.derivatives import plain_derivatives
from jaxsel.mle.maximize import Maximum, assess
from jaxsel.mle.optimize import Box, Objective, Optimum, newton


class Regressors(NamedTuple):
    """A row per regressor, and the matrix that takes their coefficients to the user's units."""

    matrix: Array
    to_user: Array


class Estimate(NamedTuple):
    """A maximum, the reported values there, and their derivatives in the point."""

    maximum: Maximum
    values: Array
    jacobian: Array


def _objective(function: Callable[[Array], Array]) -> Objective:
    return Objective(function, partial(plain_derivatives, function))


class Family(Target):
    """A parametric model of independent units. Instances are static under `jit`."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @abstractmethod
    def start(self, data: Any) -> Array:
        """A rough point."""

    @abstractmethod
    def units(self, point: Array, data: Any) -> Array:
        """Each unit's log-likelihood."""

    @abstractmethod
    def natural(self, point: Array, data: Any) -> Array:
        """The reported values, in the user's units."""

    @abstractmethod
    def point_at(self, values: Array, data: Any) -> Array:
        """The inverse of `natural`."""

    @abstractmethod
    def draw_prior(self, key: Array, data: Any, prior: Any) -> Array:
        """A point from the prior."""

    @abstractmethod
    def simulate(self, key: Array, point: Array, data: Any) -> tuple[Any, Any]:
        """Any latent variables, and data with new responses at the same regressors."""

    def log_prior(self, point: Array, data: Any, prior: Any) -> Array:
        """The normalised log prior density of the point, for a family with a smooth posterior."""
        raise NotImplementedError

    def limits(self, data: Any) -> Box:
        """Where a maximisation stops and reports a boundary."""
        upper = jnp.full_like(self.start(data), jnp.inf)
        return Box(-upper, upper)

    def at_maximum(self, point: Array, data: Any) -> Array:
        """As `natural`, with a parameter that stopped at its limit given the value beyond it."""
        return self.natural(point, data)

    def log_likelihood(self, point: Array, data: Any) -> Array:
        return self.units(point, data) @ data.weight

    def log_density(self, point: Array, data: Any, prior: Any) -> Array:
        total = self.log_likelihood(point, data) + self.log_prior(point, data, prior)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def modes(self, data: Any, prior: Any, start: Array | None = None) -> Optimum:
        objective = _objective(partial(self.log_density, data=data, prior=prior))
        start = self.start(data) if start is None else start
        end = newton(objective, start, self.limits(data), 1e-3)
        return jax.tree.map(lambda field: field[None], end)

    def values(self, point: Array, data: Any, prior: Any) -> Array:
        return self.natural(point, data)


def estimate(
    data: Any,
    family: Family,
    start: Array | None = None,
    max_iterations: int | Array = 100,
) -> Estimate:
    """Maximise a family's likelihood by Newton's method."""
    start, box = family.start(data) if start is None else start, family.limits(data)
    objective = _objective(partial(family.log_likelihood, data=data))
    maximum = assess(newton(objective, start, box, 1e-8, max_iterations), box, lambda _: False)
    jacobian = jax.jacfwd(family.natural)(maximum.position, data)
    return Estimate(maximum, family.at_maximum(maximum.position, data), jacobian)


class SweepState(NamedTuple):
    point: Array
    latent: Any = ()


class Prepared(NamedTuple):
    """A family's data, and what its kernel computes from them once."""

    observed: Any
    summaries: Any


@dataclass(frozen=True)
class FamilyKernel(Kernel):
    """A family's own sampler, whose state is a point and any latent variables."""

    family: Any

    def restart(self, point: Array, latent: Any, data: Prepared, prior: Any) -> SweepState:
        return SweepState(point, latent)

    def parameters(self, state: SweepState, data: Prepared, prior: Any) -> Array:
        return state.point

    def keep(self, state: SweepState) -> Any:
        return SweepState(state.point)

    def report(self, kept: SweepState, data: Prepared, prior: Any) -> Record:
        return {"values": self.family.natural(kept.point, data.observed)}


def family_joint_test(
    key: Array, family: Family, kernel: Any, template: Any, prior: Any, **sizes: int
) -> Array:
    """`joint_test` for a kernel of a family, at the regressors of a small template data set."""

    def simulate(key: Array, point: Array) -> tuple[Any, Any]:
        latent, data = family.simulate(key, point, template)
        return (point, latent), data

    def transition(key: Array, state: Any, data: Any) -> Array:
        prepared = kernel.prepare(data, prior)
        moved, _ = kernel.step(key, kernel.restart(*state, prepared, prior), prepared, prior)
        return kernel.parameters(moved, prepared, prior)

    def statistics(point: Array, data: Any) -> Array:
        return jnp.append(point, jnp.mean(data.response))

    draw = partial(family.draw_prior, data=template, prior=prior)
    return joint_test(key, draw, simulate, transition, statistics, **sizes)
