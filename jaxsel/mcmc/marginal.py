"""Kernels that move on the posterior with the latent data integrated out.

Data augmentation is what makes the papers' samplers mix slowly. `Auto` proposes independent
draws from Laplace approximations at the posterior's modes. An independence sampler sticks where
that approximation is poor, so every few steps it adds a Hamiltonian move and a Gibbs sweep; the
warm-up decides how often, and then all tuning is frozen.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsel.latent.layout import Layout, SystemData
from jaxsel.latent.parameters import natural
from jaxsel.mcmc import posterior
from jaxsel.mcmc.blocks.latent import simulates_missing
from jaxsel.mcmc.blocks.metropolis import choose
from jaxsel.mcmc.driver import Kernel, Record
from jaxsel.mcmc.gibbs import Gibbs, GibbsState
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.laws.normal import NormalErrors
from jaxsel.mcmc.parameters import Parameters
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.mcmc.proposal import Proposal, laplace_mixture, normal_mixture
from jaxsel.mle.maximize import full_box
from jaxsel.mle.optimize import Box
from jaxsel.mle.search import search, search_grid
from jaxsel.mle.twostep import rough_position
from jaxsel.numerics import draws, linalg

_MOST_EQUATIONS = 4  # Beyond this the likelihood's graph compiles too slowly to pay.
_TARGET_ACCEPTANCE = 0.8
_FIRST_PERIOD, _LONGEST_WARMUP_PERIOD, _LONGEST_PERIOD = 3, 15, 50
_LONGEST_TRAJECTORY = 32
_GOOD_ACCEPTANCE = 0.35


def supports(layout: Layout) -> bool:
    """Whether these kernels can sample a layout."""
    return layout.has_likelihood and len(layout) <= _MOST_EQUATIONS


class Tuning(NamedTuple):
    """What the chains share. Only `clock` changes after the warm-up."""

    proposal: Proposal
    covariance: Array
    log_step_size: Array
    period: Array
    clock: Array
    # Running sums of the warm-up: draws about the first mode, and accepted proposals.
    seen: Array
    first: Array
    second: Array
    accepted: Array


class MarginalData(NamedTuple):
    system: SystemData
    sweep: Any
    tuning: Tuning


class MarginalState(NamedTuple):
    """A point, and the log posterior there."""

    point: Array
    log_density: Array


@dataclass(frozen=True)
class _Marginal(Kernel):
    """What `Auto` and `Nuts` share: modes, starting points and the warm-up."""

    law: ErrorLaw = field(default_factory=NormalErrors)
    #: Whether steps propose from the modes, and so can thin out their Hamiltonian moves.
    independent: ClassVar[bool] = False

    def log_density(self, data: MarginalData, prior: SystemPrior) -> Any:
        return partial(posterior.log_posterior, self.law, data=data.system, prior=prior)

    def prepare(self, data: SystemData, prior: SystemPrior) -> MarginalData:
        start = posterior.point_at(self.law, rough_position(data), prior)
        box = Box(*(limit[: len(start)] for limit in full_box(data.layout, start)))
        if posterior.samples_nu(self.law):
            box = Box(box.lower.at[-1].set(-20.0), box.upper.at[-1].set(20.0))
        objective = posterior.posterior_objective(self.law, data, prior)
        grid = search_grid(data.layout, coarse=True)
        proposal = laplace_mixture(search(objective, start, box, data.layout, grid, None, 1e-3, 50))
        zero, covariance = 0 * start[0], proposal.roots[0] @ proposal.roots[0].T
        period = jnp.int32(_FIRST_PERIOD if self.independent else 1)
        sums = zero, 0 * start, 0 * covariance, zero
        tuning = Tuning(proposal, covariance, zero - 0.7, period, jnp.int32(0), *sums)
        return MarginalData(data, None, tuning)

    def init(self, key: Array, data: MarginalData, prior: SystemPrior) -> MarginalState:
        proposal = data.tuning.proposal
        present = proposal.shares > 0
        point = proposal._replace(shares=present / jnp.sum(present)).draw(key, widen=1.5)
        # Any valid proposal beats this density, and a Hamiltonian move recomputes it.
        return MarginalState(point, jnp.full((), -jnp.inf, point.dtype))

    def restart(
        self, parameters: Parameters, latent: Any, data: MarginalData, prior: SystemPrior
    ) -> MarginalState:
        """The state at given parameters."""
        point = posterior.point_of(self.law, parameters, data.system, prior)
        return MarginalState(point, self.log_density(data, prior)(point))

    def parameters(
        self, state: MarginalState, data: MarginalData, prior: SystemPrior
    ) -> Parameters:
        return posterior.sweep_parameters(self.law, data.system.layout, state.point, prior)[0]

    def _refit(self, tuning: Tuning) -> Tuning:
        """Where the modes describe the posterior poorly, add the warm-up's own moments."""
        size, proposal = len(tuning.first), tuning.proposal
        mean = tuning.first / tuning.seen
        spread = tuning.second - tuning.seen * jnp.outer(mean, mean)
        covariance = (spread + 2 * size * tuning.covariance) / (tuning.seen + 2 * size)
        spare = normal_mixture(
            jnp.ones(1, mean.dtype),
            (proposal.means[0] + mean)[None],
            linalg.inverse(covariance)[None],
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
        self, tuning: Tuning, states: MarginalState, info: Record, left: Array, warmup: int
    ) -> Tuning:
        gaps = states.point - tuning.proposal.means[0]
        settled = left <= 0.85 * warmup
        accepted = jnp.sum(info["accepted"]) if self.independent else 0
        gain = (tuning.clock % tuning.period == 0) * (0.1 + left / max(warmup, 1)) / 2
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
        period = jnp.clip(120 * rate**2.5, 1, _LONGEST_PERIOD).astype(jnp.int32)
        # The step size still has to be learnt, so the warm-up thins out less.
        period = jnp.where(left == 1, period, jnp.minimum(period, _LONGEST_WARMUP_PERIOD))
        return tuning._replace(period=jnp.where(tuning.seen >= 100, period, tuning.period))

    def adapt(
        self, data: MarginalData, states: MarginalState, info: Record, left: Array, warmup: int
    ) -> MarginalData:
        learn = partial(self._learn, states=states, info=info, left=left, warmup=warmup)
        tuning = lax.cond(left > 0, learn, lambda same: same, data.tuning)
        return data._replace(tuning=tuning._replace(clock=tuning.clock + 1))

    def report(self, kept: MarginalState, data: MarginalData, prior: SystemPrior) -> Record:
        position = posterior.position_at(self.law, kept.point, prior)
        return {"values": natural(data.system.layout, position)}


def _hamiltonian_record(info: Any) -> Record:
    return {"acceptance_rate": info.acceptance_rate, "diverging": info.is_divergent}


@dataclass(frozen=True)
class Nuts(_Marginal):
    """BlackJAX's No-U-Turn sampler, with a dense mass matrix that starts from the mode's."""

    def step(
        self, key: Array, state: MarginalState, data: MarginalData, prior: SystemPrior
    ) -> tuple[MarginalState, Record]:
        import blackjax

        tuning = data.tuning
        nuts = blackjax.nuts(
            self.log_density(data, prior), jnp.exp(tuning.log_step_size), tuning.covariance
        )
        moved, info = nuts.step(key, nuts.init(state.point))
        return MarginalState(moved.position, moved.logdensity), _hamiltonian_record(info)


@dataclass(frozen=True)
class Auto(_Marginal):
    """Independence proposals at every step; Hamiltonian and Gibbs moves every `period` steps."""

    independent: ClassVar[bool] = True

    def _sweeps(self, layout: Layout) -> bool:
        """A sweep may follow a marginal move only if one pass draws the latent data exactly."""
        filled = any(simulates_missing(layout, j, False) for j in range(len(layout)))
        return not (layout.student or filled) and layout.intervals_per_row <= 1

    def prepare(self, data: SystemData, prior: SystemPrior) -> MarginalData:
        sweep = Gibbs(self.law).prepare(data, prior) if self._sweeps(data.layout) else None
        return super().prepare(data, prior)._replace(sweep=sweep)

    def _local_moves(
        self, key: Array, state: MarginalState, data: MarginalData, prior: SystemPrior
    ) -> tuple[MarginalState, Record]:
        import blackjax

        sweep_key, jitter_key, move_key = jax.random.split(key, 3)
        point, tuning = state.point, data.tuning
        if data.sweep is not None:
            before = GibbsState(self.parameters(state, data, prior), data.system.responses)
            after, _ = Gibbs(self.law).step(sweep_key, before, data.sweep, prior)
            point = posterior.point_of(self.law, after.parameters, data.system, prior)
        step_size = jnp.exp(tuning.log_step_size)
        steps = jnp.clip(jnp.ceil(1.5 / step_size), 1, _LONGEST_TRAJECTORY).astype(int)
        step_size *= 0.7 + 0.4 * draws.uniform(jitter_key, (), point.dtype)
        hmc = blackjax.hmc(self.log_density(data, prior), step_size, tuning.covariance, steps)
        moved, info = hmc.step(move_key, hmc.init(point))
        return MarginalState(moved.position, moved.logdensity), _hamiltonian_record(info)

    def step(
        self, key: Array, state: MarginalState, data: MarginalData, prior: SystemPrior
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
        forward, back = jax.vmap(proposal.log_density)(jnp.stack([point, state.point]))
        ratio = trial.log_density - state.log_density + back - forward
        accepted = jnp.log(draws.uniform(accept_key, (), dtype)) < ratio
        return choose(accepted, trial, state), {**info, "accepted": accepted}
