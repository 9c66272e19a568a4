"""Moves given the uniforms of the GHK recursion, for models with several discrete responses a row.

A row's likelihood is the mean weight of a path over its uniforms. So the prior times the rows'
weights is a density of parameters and uniforms, whose margin is exactly the posterior. Latent
variables hold the parameters nearly still. The uniforms say little about them, and less still when
each row has the mean weight of a path and its mirror image.
"""

# The kernel's state is that of the other marginal kernels with one more field.
# mypy: disable-error-code="override"

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsel.latent.indices import linear_indices
from jaxsel.latent.laws.normal import density_and_region
from jaxsel.latent.parameters import error_parameters
from jaxsel.latent.system import Layout, SystemData
from jaxsel.mcmc.driver import Kernel, Record
from jaxsel.mcmc.gibbs import Gibbs
from jaxsel.mcmc.marginal import Auto, Marginal, MarginalData, MarginalState
from jaxsel.mcmc.padding import Data, Prior
from jaxsel.mcmc.posterior import SystemPosterior, log_prior
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.mcmc.target import Target
from jaxsel.mle.optimize import Optimum
from jaxsel.numerics import draws, ghk

_MOST_EQUATIONS = 6
#: The paths a row in a system's search for modes, which has many climbs and need only be rough.
_SEARCH_PATHS = 8
#: The most steps between new uniforms, and between Hamiltonian moves if most proposals succeed.
_SHORT_PERIOD, _LONG_PERIOD = 3, 36


class PathTarget(Target[Data, Prior]):
    """A posterior in which each row has the chance of a region. Row weights are zero or one."""

    @abstractmethod
    def split_density(self, point: Array, data: Data, prior: Prior) -> tuple[Array, ghk.Region]:
        """The log posterior without those chances, and the rows' regions."""

    @abstractmethod
    def plain_sweep(self) -> Kernel:
        """The sampler of the same posterior by data augmentation."""

    def record(self, point: Array, data: Data, prior: Prior) -> Record:
        return {"values": self.values(point, data, prior)}


class PathState(NamedTuple):
    """A point, its log density given the uniforms, and those by variable and row."""

    point: Array
    log_density: Array
    uniforms: Array


def _log_density(rest: Array, log_weights: Array, data: Data) -> Array:
    total = rest + log_weights @ data.weight  # type: ignore[attr-defined]
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def supports(layout: Layout) -> bool:
    """Whether a system is sampled this way."""
    return layout.simulated and not layout.smooths and len(layout) <= _MOST_EQUATIONS


@dataclass(frozen=True)
class SystemPaths(SystemPosterior, PathTarget[SystemData, SystemPrior]):
    """The posterior of a system with normal errors."""

    def split_density(
        self, point: Array, data: SystemData, prior: SystemPrior
    ) -> tuple[Array, ghk.Region]:
        layout, count = data.layout, data.layout.coefficient_count
        errors = error_parameters(layout, point[count:])
        density, region = density_and_region(linear_indices(point[:count], data), errors, data)
        rest = jnp.sum(density * data.weight) + log_prior(self.law, layout, point, prior)
        return rest, region

    def modes(self, data: SystemData, prior: SystemPrior) -> Optimum:
        return super().modes(data._replace(paths=ghk.paths_for(data.weight, _SEARCH_PATHS)), prior)

    def plain_sweep(self) -> Kernel:
        return Gibbs(self.law)


def _given(data: MarginalData, uniforms: Array) -> MarginalData:
    return data._replace(observed=(data.observed, uniforms))


@dataclass(frozen=True)
class _GivenUniforms(Auto[Data, Prior]):
    """Its data are those observed, and the uniforms."""

    target: PathTarget = field(default_factory=SystemPaths)

    def log_density(self, data: MarginalData, prior: Prior) -> Callable[[Array], Array]:
        observed, uniforms = data.observed

        def density(point: Array) -> Array:
            rest, region = self.target.split_density(point, observed, prior)
            return _log_density(rest, ghk.log_pair_weight(region, uniforms), observed)

        return density


@dataclass(frozen=True)
class Ghk(Marginal[Data, Prior]):
    """The moves of `Auto` given the uniforms, which are redrawn every few steps."""

    target: PathTarget = field(default_factory=SystemPaths)
    independent: ClassVar[bool] = True

    def continuing(self, leaves: Sequence[ArrayLike]) -> Kernel:
        """The first release's chains have latent data in place of uniforms."""
        own = [np.ndim(leaf) for leaf in leaves] == [2, 1, 3]
        return self if own else self.target.plain_sweep()

    def init(self, key: Array, data: MarginalData, prior: Prior) -> PathState:
        first, second = jax.random.split(key)
        start = super().init(first, data, prior)
        _, region = jax.eval_shape(self.target.split_density, start.point, data.observed, prior)
        shape = len(region.upper) - 1, len(data.observed.weight)
        return PathState(*start, draws.uniform(second, shape, start.point.dtype))

    def restart(
        self, parameters: object, latent: Array, data: MarginalData, prior: Prior
    ) -> PathState:
        """The state at given parameters and uniforms."""
        point = self.target.point_of(parameters, data.observed, prior)
        density = _GivenUniforms[Data, Prior](self.target).log_density(_given(data, latent), prior)
        return PathState(point, density(point), latent)

    def redraw_uniforms(self, key: Array, state: PathState, data: Data, prior: Prior) -> PathState:
        """Each row proposes new ones from their prior."""
        point, _, old = state
        rest, region = self.target.split_density(point, data, prior)
        u = draws.uniform(key, (len(old) + 1, old.shape[1]), old.dtype)
        both = jax.vmap(ghk.log_pair_weight, (None, 0))(region, jnp.stack([u[1:], old]))
        accepted = u[0] < jnp.exp(both[0] - both[1])
        log_density = _log_density(rest, jnp.where(accepted, both[0], both[1]), data)
        return PathState(point, log_density, jnp.where(accepted, u[1:], old))

    def step(
        self, key: Array, state: PathState, data: MarginalData, prior: Prior
    ) -> tuple[PathState, Record]:
        first, second = jax.random.split(key)
        point, log_density, uniforms = lax.cond(
            data.tuning.clock % jnp.minimum(data.tuning.period, _SHORT_PERIOD) == 0,
            lambda: self.redraw_uniforms(first, state, data.observed, prior),
            lambda: state,
        )
        before, given = MarginalState(point, log_density), _given(data, uniforms)
        after, info = _GivenUniforms[Data, Prior](self.target).step(second, before, given, prior)
        return PathState(*after, uniforms), info

    def adapt(
        self, data: MarginalData, states: PathState, info: Record, left: Array, warmup: int | Array
    ) -> MarginalData:
        tuning = data.tuning
        longest = jnp.where(2 * tuning.accepted > tuning.seen, _LONG_PERIOD, _SHORT_PERIOD)
        data = data._replace(tuning=tuning._replace(longest_period=longest.astype(jnp.int32)))
        return super().adapt(data, MarginalState(*states[:2]), info, left, warmup)

    def keep(self, state: PathState) -> PathState:
        return state._replace(uniforms=state.uniforms[:0])

    def report(self, kept: PathState, data: MarginalData, prior: Prior) -> Record:
        return self.target.record(kept.point, data.observed, prior)
