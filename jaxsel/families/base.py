"""What a parametric model provides, and what it gets in return.

From a family's density come maximum likelihood, the marginal kernels, marginal likelihoods and
the joint-distribution test. Its data are a NamedTuple with a `weight` for each independent unit.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.families.approximation import Approximation
from jaxsel.latent.blocks import Block, block_limits, linearised, natural_values, position_at
from jaxsel.mcmc.driver import Kernel, Record, Resize
from jaxsel.mcmc.joint_test import kernel_check
from jaxsel.mcmc.marginal import Marginal
from jaxsel.mcmc.padding import COARSE, FINE, PaddedPosterior
from jaxsel.mcmc.target import Ridges, Target
from jaxsel.mle.derivatives import Derivatives, plain_derivatives
from jaxsel.mle.optimize import Box, Objective, Optimum, newton
from jaxsel.numerics.arrays import namespace, on_host, replaced
from jaxsel.runtime.programs import compiled

Data = TypeVar("Data", bound=tuple)
PriorArrays = TypeVar("PriorArrays")
#: Each block's value by name: its index on each row, or else its entry or entries.
Indices = Mapping[str, Array]


class Regressors(NamedTuple):
    """A row per regressor, and the matrix that takes their coefficients to the user's units."""

    matrix: Array
    to_user: Array


class Padded(NamedTuple, Generic[Data]):
    """Data in one of a few shapes, its point's size, and the places there of the real entries."""

    data: Data
    size: int
    places: np.ndarray


class Family(Target, Generic[Data, PriorArrays]):
    """A parametric model of independent units. Instances are static under `jit`."""

    #: True if every array of its data runs over the units, along its last axis.
    by_row: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)
        if "units" in vars(cls):  # The first release's name.
            cls.unit_log_likelihoods = vars(cls)["units"]  # type: ignore[method-assign]

    @abstractmethod
    def start(self, data: Data) -> Array:
        """A rough point."""

    @abstractmethod
    def unit_log_likelihoods(self, point: Array, data: Data) -> Array: ...

    @abstractmethod
    def natural(self, point: Array, data: Data) -> Array:
        """The values to report."""

    @abstractmethod
    def point_at(self, values: Array, data: Data) -> Array:
        """The inverse of `natural`."""

    def limits(self, data: Data) -> Box:
        """Where a maximisation stops and reports a boundary."""
        upper = jnp.full_like(self.start(data), jnp.inf)
        return Box(-upper, upper)

    def blocks(self, data: Data) -> tuple[Block, ...]:
        box = self.limits(data)
        return (Block("parameters", size=len(box.lower), limits=box),)

    def at_maximum(self, point: Array, data: Data, box: Box) -> tuple[Array, Array]:
        """The natural values where a climb ended, and their Jacobian."""
        return _natural_and_jacobian(self, point, data)

    def log_likelihood(self, point: Array, data: Data) -> Array:
        return self.unit_log_likelihoods(point, data) @ data.weight  # type: ignore[attr-defined]

    def padded(self, data: Data) -> Padded[Data] | None:
        """The same likelihood on data of a few shapes, so that tables share compiled code."""
        return None

    def objective(self, data: Data) -> Objective:
        padded = self.padded(data) if on_host(data) else None

        def derivatives(point: Array) -> Derivatives:
            if padded is None:
                return _derivatives(self, point, data)
            value, gradient, hessian = _derivatives(self, _spread_out(point, padded), padded.data)
            real = padded.places
            return Derivatives(value, gradient[real], hessian[np.ix_(real, real)])

        return Objective(partial(self.log_likelihood, data=data), derivatives)

    def scores(self, point: Array, data: Data) -> Array:
        """Each unit's unweighted gradient, of shape (parameters, units)."""
        padded = self.padded(data) if on_host(data) else None
        if padded is None:
            return _scores(self, point, data)
        scores = _scores(self, _spread_out(point, padded), padded.data)
        return scores[padded.places, : len(data.weight)]  # type: ignore[attr-defined]

    def approximation(self, data: Data) -> Approximation[Data] | None:
        """How the likelihood is simulated or integrated, if its precision can be raised."""
        return None

    def subsample(self, data: Data, rows: int) -> Data | None:
        """About so many rows of a table, on which to search; None if that would save little."""
        count = len(data.weight)  # type: ignore[attr-defined]
        if not self.by_row or count < 2 * rows:
            return None
        chosen = np.sort(np.random.default_rng(0).choice(count, rows, replace=False))
        return jax.tree.map(lambda array: array[..., chosen], data)

    def is_flat(self, covariance: Array, data: Data) -> Array | bool:
        """Whether a finite covariance is still too large for a maximum to exist."""
        return False

    def looks_separated(self, data: Data, point: Array, covariance: Array) -> Array | None:
        """For studies, a quick screen that rules out separation; None if there can be none."""
        return None

    def is_separated(self, data: Data) -> Array:
        """For studies, whether some regressors predict some units perfectly."""
        return jnp.array(False)

    def log_prior(self, point: Array, data: Data, prior: PriorArrays) -> Array:
        """The normalised log prior density of the point, for a family with a smooth posterior."""
        raise NotImplementedError

    def draw_prior(self, key: Array, data: Data, prior: PriorArrays) -> Array:
        """A point from the prior."""
        raise NotImplementedError

    def simulate(self, key: Array, point: Array, data: Data) -> tuple[object, Data]:
        """Any latent variables, and data with new responses at the same regressors."""
        raise NotImplementedError

    def log_density(self, point: Array, data: Data, prior: PriorArrays) -> Array:
        total = self.log_likelihood(point, data) + self.log_prior(point, data, prior)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def posterior_start(self, data: Data, prior: PriorArrays) -> Array:
        """A rough point that the prior allows."""
        return self.start(data)

    def modes(self, data: Data, prior: PriorArrays, start: Array | None = None) -> Optimum:
        density: Callable[[Array], Array] = partial(self.log_density, data=data, prior=prior)
        objective = Objective(density, partial(plain_derivatives, density))
        start = jnp.asarray(self.posterior_start(data, prior)) if start is None else start
        end = newton(objective, start, self.limits(data), 1e-3)
        return jax.tree.map(lambda field: field[None], end)

    def _posterior_on_host(self, data: Data, prior: PriorArrays) -> tuple[Objective, Box]:
        """The fit's derivatives serve, so only the prior's are compiled."""
        likelihood = self.objective(data)
        padded = self.padded_posterior(data, prior, COARSE)
        spare = padded.spare

        def derivatives(point: Array) -> Derivatives:
            found = likelihood.derivatives(point)
            own = _prior_derivatives(self, spare.insert(point), padded.data, padded.prior)
            return Derivatives(
                found.value + own.value,
                found.gradient + spare.remove(own.gradient),
                found.hessian + spare.remove_square(own.hessian),
            )

        objective = Objective(lambda point: derivatives(point).value, derivatives)
        return objective, Box(*jax.device_get(self.limits(data)))

    def modes_on_host(self, data: Data, prior: PriorArrays) -> Optimum:
        if type(self).modes is not Family.modes:
            return super().modes_on_host(data, prior)
        objective, box = self._posterior_on_host(data, prior)
        end = newton(objective, jax.device_get(self.posterior_start(data, prior)), box, 1e-3)
        return jax.tree.map(lambda field: np.asarray(field)[None], end)

    def ridges(self, centre: Array, data: Data, prior: PriorArrays) -> Ridges | None:
        """Along the last entry, where a family has its spread or its tail."""
        if type(self).modes is not Family.modes:
            return None
        return Ridges(*self._posterior_on_host(data, prior), [len(centre) - 1])

    def values(self, point: Array, data: Data, prior: PriorArrays) -> Array:
        return self.natural(point, data)


def _spread_out(point: Array, padded: Padded) -> Array:
    return replaced(np.zeros(padded.size), padded.places, point)  # type: ignore[arg-type]


@compiled
def _derivatives(family: Family, point: Array, data: tuple) -> Derivatives:
    return plain_derivatives(partial(family.log_likelihood, data=data), point)


@compiled
def _prior_derivatives(family: Family, point: Array, data: tuple, prior: object) -> Derivatives:
    return plain_derivatives(partial(family.log_prior, data=data, prior=prior), point)


@compiled
def _scores(family: Family, point: Array, data: tuple) -> Array:
    return jax.jacfwd(family.unit_log_likelihoods)(point, data).T


@compiled
def _natural_and_jacobian(family: Family, point: Array, data: tuple) -> tuple[Array, Array]:
    jacobian = jax.jacfwd(family.natural)(point, data)
    return family.natural(point, data), jnp.where(jnp.isfinite(jacobian), jacobian, 0)


class BlockFamily(Family[Data, PriorArrays]):
    """A family that states its blocks. Its limits and reported values follow from them."""

    @abstractmethod
    def blocks(self, data: Data) -> tuple[Block, ...]: ...

    def start(self, data: Data) -> Array:
        weight = data.weight  # type: ignore[attr-defined]
        entries = [np.full(block.size, block.start) for block in self.blocks(data)]
        return namespace(data).asarray(np.concatenate(entries), weight.dtype)

    def limits(self, data: Data) -> Box:
        return Box(*block_limits(self.blocks(data)))

    def natural(self, point: Array, data: Data) -> Array:
        return natural_values(self.blocks(data), point)

    def point_at(self, values: Array, data: Data) -> Array:
        return position_at(self.blocks(data), values)

    def at_maximum(self, point: Array, data: Data, box: Box) -> tuple[Array, Array]:
        stopped = (point >= box.upper).astype("int32") - (point <= box.lower)
        return linearised(self.blocks(data), point, stopped)


class SweepState(NamedTuple):
    point: Array
    latent: Array | tuple[Array, ...] = ()


class Prepared(NamedTuple, Generic[Data]):
    """A family's data, and what its kernel computes from them once."""

    observed: Data
    summaries: Any


@dataclass(frozen=True)
class FamilyKernel(Kernel[Data, PriorArrays, Prepared[Data], SweepState]):
    """A family's own sampler, whose state is a point and any latent variables."""

    family: Any

    def padded_posterior(
        self, data: Data, prior: PriorArrays
    ) -> PaddedPosterior[Data, PriorArrays]:
        return self.family.padded_posterior(data, prior, FINE)

    def resized(self, states: SweepState, resize: Resize) -> SweepState:
        return states._replace(point=resize(states.point))

    def restart(
        self, point: Array, latent: Array | tuple[Array, ...], data: Prepared, prior: PriorArrays
    ) -> SweepState:
        return SweepState(point, latent)

    def parameters(self, state: SweepState, data: Prepared, prior: PriorArrays) -> Array:
        return state.point

    def keep(self, state: SweepState) -> SweepState:
        return SweepState(state.point)

    def report(self, kept: SweepState, data: Prepared, prior: PriorArrays) -> Record:
        return {"values": self.family.natural(kept.point, data.observed)}


def family_joint_test(
    key: Array,
    family: Family[Data, PriorArrays],
    kernel: FamilyKernel | Marginal,
    template: Data,
    prior: PriorArrays,
    **sizes: int,
) -> Array:
    """`joint_test` for a kernel of a family, at the regressors of a small template data set."""

    def simulate(key: Array, point: Array) -> tuple[tuple, Data]:
        latent, data = family.simulate(key, point, template)
        return (point, latent), data

    def statistics(point: Array, data: Data) -> Array:
        return jnp.append(point, jnp.mean(data.response))  # type: ignore[attr-defined]

    draw = partial(family.draw_prior, data=template, prior=prior)
    return kernel_check(key, kernel, prior, draw, simulate, statistics, **sizes).z
