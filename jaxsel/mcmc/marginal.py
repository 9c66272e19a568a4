"""Kernels that move on the posterior with the latent data integrated out.

Data augmentation is what makes the papers' samplers mix slowly. `Auto` proposes independent draws
from Laplace approximations at the posterior's modes, refitted by importance sampling. An
independence sampler sticks where that approximation is poor, so every few steps it adds a
Hamiltonian move and a Gibbs sweep; the warm-up decides how often, and then all tuning is frozen.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsel.mcmc.driver import Kernel, Record, Resize
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.padding import FINE, Data, PaddedPosterior, Prior
from jaxsel.mcmc.posterior import SystemPosterior
from jaxsel.mcmc.proposal import (
    ROUNDS,
    Proposal,
    accepts,
    laplace_mixture,
    normal_mixture,
    refitted,
    round_size,
)
from jaxsel.mcmc.target import Target
from jaxsel.numerics import draws, linalg
from jaxsel.numerics.arrays import choose

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

_TARGET_ACCEPTANCE = 0.8
_FIRST_PERIOD, _LONGEST_WARMUP_PERIOD, _LONGEST_PERIOD = 3, 15, 50
#: The longest period where the proposal is known to miss part of the posterior.
_DOUBTFUL_PERIOD = 3
#: A proposal with this share of effective draws in importance sampling is trusted.
GOOD_EFFICIENCY = 0.6
_LONGEST_TRAJECTORY = 32
_GOOD_ACCEPTANCE = 0.35


class Tuning(NamedTuple):
    """What the chains share. Only `clock` changes after the warm-up."""

    proposal: Proposal
    covariance: Array
    log_step_size: Array
    period: Array
    longest_period: Array
    clock: Array
    # Running sums of the warm-up: draws about the first mode, and accepted proposals.
    seen: Array
    first: Array
    second: Array
    accepted: Array


class MarginalData(NamedTuple):
    observed: Any
    sweep: Any
    tuning: Tuning


class MarginalState(NamedTuple):
    """A point, and the log posterior there."""

    point: Array
    log_density: Array


@dataclass(frozen=True)
class Marginal(Kernel[Data, Prior, MarginalData, MarginalState]):
    """What `Auto` and `Nuts` share: modes, starting points and the warm-up."""

    target: Target = field(default_factory=SystemPosterior)
    #: Whether steps propose from the modes, and so can thin out their Hamiltonian moves.
    independent: ClassVar[bool] = False

    @property
    def law(self) -> ErrorLaw | None:
        """The error law, if the target is a system's."""
        return getattr(self.target, "law", None)

    def log_density(self, data: MarginalData, prior: Prior) -> Callable[[Array], Array]:
        return partial(self.target.log_density, data=data.observed, prior=prior)

    def padded_posterior(self, data: Data, prior: Prior) -> PaddedPosterior[Data, Prior]:
        return self.target.padded_posterior(data, prior, FINE)

    def resized(self, states: MarginalState, resize: Resize) -> MarginalState:
        return states._replace(point=resize(states.point))

    def prepare(self, data: Data, prior: Prior) -> MarginalData:
        return self.prepare_with(laplace_mixture(self.target.modes(data, prior)), data, prior)

    def prepare_with(self, proposal: Proposal, data: Data, prior: Prior) -> MarginalData:
        sweep = self.target.prepare_sweep(data, prior) if self.independent else None
        return MarginalData(data, sweep, self._first_tuning(proposal))

    def _first_tuning(self, proposal: Proposal) -> Tuning:
        covariance = proposal.roots[0] @ proposal.roots[0].T
        zero = jnp.zeros((), covariance.dtype)
        return Tuning(
            proposal,
            covariance,
            log_step_size=zero - 0.7,
            period=jnp.int32(_FIRST_PERIOD if self.independent else 1),
            longest_period=jnp.int32(_DOUBTFUL_PERIOD),
            clock=jnp.int32(0),
            seen=zero,
            first=jnp.zeros_like(covariance[0]),
            second=jnp.zeros_like(covariance),
            accepted=zero,
        )

    def init(self, key: Array, data: MarginalData, prior: Prior) -> MarginalState:
        proposal = data.tuning.proposal
        present = proposal.shares > 0
        point = proposal._replace(shares=present / jnp.sum(present)).draw(key, widen=1.5)
        # Any valid proposal beats this density, and a Hamiltonian move recomputes it.
        return MarginalState(point, jnp.full((), -jnp.inf, point.dtype))

    def restart(
        self, parameters: object, latent: object, data: MarginalData, prior: Prior
    ) -> MarginalState:
        """The state at given parameters."""
        point = self.target.point_of(parameters, data.observed, prior)
        return MarginalState(point, self.log_density(data, prior)(point))

    def parameters(self, state: MarginalState, data: MarginalData, prior: Prior) -> object:
        return self.target.parameters(state.point, data.observed, prior)

    def _refit(self, tuning: Tuning) -> Tuning:
        """Where the modes describe the posterior poorly, add the warm-up's own moments."""
        proposal = tuning.proposal
        size = jnp.sum(proposal.moving, dtype=tuning.seen.dtype)
        mean = tuning.first / tuning.seen
        spread = tuning.second - tuning.seen * jnp.outer(mean, mean)
        covariance = (spread + 2 * size * tuning.covariance) / (tuning.seen + 2 * size)
        moving = jnp.outer(proposal.moving, proposal.moving)
        covariance = jnp.where(moving, covariance, tuning.covariance)
        spare = normal_mixture(
            jnp.ones(1, mean.dtype),
            (proposal.means[0] + mean)[None],
            linalg.inverse(covariance)[None],
            proposal.stretches[0],
        )
        merged = jax.tree.map(lambda old, new: old.at[-1].set(new[0]), proposal, spare)
        merged = merged._replace(shares=merged.shares / jnp.sum(merged.shares))
        poor = (tuning.accepted < _GOOD_ACCEPTANCE * tuning.seen) & jnp.isfinite(spare.roots.sum())
        one_mode = jnp.sum(proposal.shares > 0) == 1
        return tuning._replace(
            proposal=choose(poor, merged, proposal),
            covariance=jnp.where(poor & one_mode, covariance, tuning.covariance),
        )

    def _learn(
        self, tuning: Tuning, states: MarginalState, info: Record, left: Array, warmup: int | Array
    ) -> Tuning:
        gaps = states.point - tuning.proposal.means[0]
        settled = left <= 0.85 * warmup
        accepted = jnp.sum(info["accepted"]) if self.independent else 0
        remaining = (left / jnp.maximum(warmup, 1)).astype(gaps.dtype)
        gain = (tuning.clock % tuning.period == 0) * (0.1 + remaining) / 2
        miss = jnp.mean(jnp.nan_to_num(info["acceptance_rate"])) - _TARGET_ACCEPTANCE
        tuning = tuning._replace(
            log_step_size=jnp.minimum(tuning.log_step_size + gain * miss, 0.3),
            seen=tuning.seen + settled * len(gaps),
            first=tuning.first + settled * jnp.sum(gaps, axis=0),
            second=tuning.second + settled * (gaps.T @ gaps),
            accepted=tuning.accepted + settled * accepted,
        )
        tuning = lax.cond(left == warmup // 3 + 1, self._refit, lambda same: same, tuning)
        rate = tuning.accepted / jnp.maximum(tuning.seen, 1)
        period = jnp.clip(120 * rate**2.5, 1, tuning.longest_period).astype(jnp.int32)
        # The step size still has to be learnt, so the warm-up thins out less.
        period = jnp.where(left == 1, period, jnp.minimum(period, _LONGEST_WARMUP_PERIOD))
        return tuning._replace(period=jnp.where(tuning.seen >= 100, period, tuning.period))

    def adapt(
        self,
        data: MarginalData,
        states: MarginalState,
        info: Record,
        left: Array,
        warmup: int | Array,
    ) -> MarginalData:
        learn = partial(self._learn, states=states, info=info, left=left, warmup=warmup)
        tuning = lax.cond(left > 0, learn, lambda same: same, data.tuning)
        return data._replace(tuning=tuning._replace(clock=tuning.clock + 1))

    def report(self, kept: MarginalState, data: MarginalData, prior: Prior) -> Record:
        return {"values": self.target.values(kept.point, data.observed, prior)}


def _hamiltonian_move(
    key: Array,
    sampler: Callable[..., "SamplingAlgorithm"],
    log_density: Callable[[Array], Array],
    point: Array,
    tuning: Tuning,
) -> tuple[MarginalState, Record]:
    """One step of a BlackJAX sampler, in coordinates where the tuning's covariance is the identity.

    Given the matrix itself, BlackJAX would factorise it by a call that `vmap` can batch.
    """
    from blackjax.mcmc.metrics import default_metric

    root = linalg.cholesky(tuning.covariance) * tuning.proposal.moving
    origin = jnp.zeros_like(point)

    def momentum(key: Array, _: Array) -> Array:
        return draws.normal(key, point.shape, point.dtype) * tuning.proposal.moving

    metric = default_metric(origin + 1)._replace(sample_momentum=momentum)
    algorithm = sampler(lambda z: log_density(point + root @ z), inverse_mass_matrix=metric)
    moved, info = algorithm.step(key, algorithm.init(origin))
    record = {"acceptance_rate": info.acceptance_rate, "diverging": info.is_divergent}
    return MarginalState(point + root @ moved.position, moved.logdensity), record


@dataclass(frozen=True)
class Nuts(Marginal[Data, Prior]):
    """BlackJAX's No-U-Turn sampler, with a dense mass matrix that starts from the mode's."""

    def step(
        self, key: Array, state: MarginalState, data: MarginalData, prior: Prior
    ) -> tuple[MarginalState, Record]:
        import blackjax

        tuning = data.tuning
        nuts = partial(blackjax.nuts, step_size=jnp.exp(tuning.log_step_size))
        density = self.log_density(data, prior)
        return _hamiltonian_move(key, nuts, density, state.point, tuning)


@dataclass(frozen=True)
class Auto(Marginal[Data, Prior]):
    """Independence proposals at every step; Hamiltonian and Gibbs moves every `period` steps."""

    independent: ClassVar[bool] = True

    def tune(self, key: Array, data: MarginalData, prior: Prior, effort: int) -> MarginalData:
        proposal = data.tuning.proposal
        shape = ROUNDS, round_size(effort), proposal.uniform_count
        density = partial(self.target.log_densities, data=data.observed, prior=prior)
        proposal, efficiency = refitted(
            proposal, draws.uniform(key, shape, proposal.means.dtype), density
        )
        longest = jnp.where(efficiency >= GOOD_EFFICIENCY, _LONGEST_PERIOD, _DOUBTFUL_PERIOD)
        tuning = self._first_tuning(proposal)._replace(longest_period=longest.astype(jnp.int32))
        return data._replace(tuning=tuning)

    def _local_moves(
        self, key: Array, state: MarginalState, data: MarginalData, prior: Prior
    ) -> tuple[MarginalState, Record]:
        import blackjax

        sweep_key, jitter_key, move_key = jax.random.split(key, 3)
        point, tuning = state.point, data.tuning
        if data.sweep is not None:
            point = self.target.sweep(sweep_key, point, data.sweep, prior) * tuning.proposal.moving
        step_size = jnp.exp(tuning.log_step_size)
        steps = jnp.clip(jnp.ceil(1.5 / step_size), 1, _LONGEST_TRAJECTORY).astype(int)
        step_size *= 0.7 + 0.4 * draws.uniform(jitter_key, (), point.dtype)
        hmc = partial(blackjax.hmc, step_size=step_size, num_integration_steps=steps)
        density = self.log_density(data, prior)
        return _hamiltonian_move(move_key, hmc, density, point, tuning)

    def step(
        self, key: Array, state: MarginalState, data: MarginalData, prior: Prior
    ) -> tuple[MarginalState, Record]:
        local_key, proposal_key, accept_key = jax.random.split(key, 3)
        proposal, dtype = data.tuning.proposal, state.point.dtype
        idle = {"acceptance_rate": jnp.full((), jnp.nan, dtype), "diverging": jnp.array(False)}
        state, info = lax.cond(
            data.tuning.clock % data.tuning.period == 0,
            lambda: self._local_moves(local_key, state, data, prior),
            lambda: (state, idle),
        )
        point = proposal.draw(proposal_key)
        trial = MarginalState(point, self.log_density(data, prior)(point))
        forward, back = proposal.log_densities(jnp.stack([point, state.point]))
        log_u = jnp.log(draws.uniform(accept_key, (), dtype))
        accepted = accepts(log_u, trial.log_density - forward, state.log_density - back)
        return choose(accepted, trial, state), {**info, "accepted": accepted}
