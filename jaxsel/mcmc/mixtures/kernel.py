"""The default sampler for mixture errors: the sweep, with the moves that it is slow to make."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsel.latent.system import SystemData
from jaxsel.mcmc.blocks.cutpoints import cutpoints_of
from jaxsel.mcmc.blocks.latent import conditional, draw_latent, simulates_missing
from jaxsel.mcmc.driver import Record
from jaxsel.mcmc.gibbs import Gibbs, GibbsState, SweepData
from jaxsel.mcmc.laws.mixture import MixtureErrors
from jaxsel.mcmc.mixtures import groups, hamiltonian
from jaxsel.mcmc.mixtures.leading import Leading, pick_slots
from jaxsel.mcmc.mixtures.rows import Rows, summed_equation
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.numerics import draws
from jaxsel.numerics.arrays import choose, item, stacked

_LEAPFROG_STEPS = 16
_TARGET_ACCEPTANCE = 0.75
_LEAST_LOG_STEP_SIZE, _FIRST_LOG_STEP_SIZE = -5.0, -0.7


class Moves(NamedTuple):
    """What the chains share. The warm-up tunes the step size."""

    geometry: hamiltonian.Geometry
    intercepts: tuple[Array, ...]
    log_step_size: Array


@dataclass(frozen=True)
class MixtureSweep(Gibbs):
    """A Hamiltonian move, then labels, the group moves, and the rest of the sweep given labels.

    Attributes:
        leading: the most components that the Hamiltonian move takes at a time.
    """

    law: MixtureErrors = field(default_factory=MixtureErrors)
    leading: int = 5

    def prepare(self, data: SystemData, prior: SystemPrior) -> SweepData:
        sweep = super().prepare(data, prior)
        moves = Moves(
            hamiltonian.geometry(data, sweep.active, prior),
            tuple(groups.intercept(data, j) for j in range(len(data.layout))),
            jnp.full((), _FIRST_LOG_STEP_SIZE, data.weight.dtype),
        )
        return sweep._replace(moves=moves)

    def adapt(
        self, data: SweepData, states: GibbsState, info: Record, left: Array, warmup: int | Array
    ) -> SweepData:
        before = data.moves.log_step_size
        gain = (left > 0) * (0.02 + 0.3 * (left / jnp.maximum(warmup, 1)) ** 4)
        after = before + gain * (jnp.mean(info["acceptance_rate"]) - _TARGET_ACCEPTANCE)
        after = jnp.clip(after, _LEAST_LOG_STEP_SIZE, 0).astype(before.dtype)
        return data._replace(moves=data.moves._replace(log_step_size=after))

    def leading_posterior(
        self, key: Array, state: GibbsState, data: SweepData, prior: SystemPrior
    ) -> Leading:
        parameters, layout = state.parameters, data.system.layout
        blank = parameters._replace(coefficients=0 * parameters.coefficients)
        system = data.system._replace(offsets=self.indices(blank, data), smooths=())
        j = summed_equation(layout, self.law.probits) or 0
        rows = Rows(system, data.active, state.latent, cutpoints_of(layout, parameters.log_gaps, j))
        slots = pick_slots(key, parameters.errors, self.law.leading_slots(self.leading))
        return Leading(self.law, parameters.errors, rows, prior, *slots)

    def update_leading(
        self, key: Array, state: GibbsState, data: SweepData, prior: SystemPrior
    ) -> tuple[GibbsState, Array]:
        """The Hamiltonian move and its acceptance rate, and then all that it had summed out."""
        keys, layout, shape = jax.random.split(key, 6), data.system.layout, data.moves.geometry
        target = self.leading_posterior(keys[0], state, data, prior)
        start = target.start(keys[1], state.parameters.coefficients)
        u = draws.uniform(keys[2], (2,), start.sizes.dtype)
        step_size = jnp.exp(data.moves.log_step_size) * (0.6 + 0.6 * u[0])
        pace = partial(hamiltonian.paces, layout=layout, shape=shape, probits=self.law.probits)
        end, gained = hamiltonian.trajectory(
            keys[3], start, target.force(), pace, shape.axes, step_size, _LEAPFROG_STEPS
        )
        both = lax.map(target.evaluate, stacked([start, end]))
        old, new = item(both, 0), item(both, 1)
        ratio = new.log_prior - old.log_prior + (new.log_rows - old.log_rows) @ data.system.weight
        rate = jnp.nan_to_num(jnp.exp(jnp.minimum(ratio - gained, 0)))
        kept = choose(u[1] < rate, new, old)
        parameters = state.parameters._replace(
            coefficients=kept.coefficients, errors=target.state_at(keys[4], kept)
        )
        latent, j = list(state.latent), summed_equation(layout, self.law.probits)
        if j is not None:
            law, indices = self.law.row_errors(parameters.errors), self.indices(parameters, data)
            mean, spread = conditional(layout, law, data.active, latent, indices, j)
            latent[j] = draw_latent(keys[5], data.system, j, mean, spread, target.rows.cutpoints)
        return GibbsState(parameters, tuple(latent)), rate

    def update_free_directions(
        self, key: Array, state: GibbsState, data: SweepData, prior: SystemPrior
    ) -> GibbsState:
        """Each equation's location and, if it is discrete, its scale."""
        system, layout = data.system, data.system.layout
        for j, equation in enumerate(layout.equations):
            if j in self.law.probits:
                continue
            first, second = jax.random.split(jax.random.fold_in(key, j))
            state = groups.draw_location(first, state, system, prior, j, data.moves.intercepts[j])
            if equation.rule.discrete:
                state = groups.draw_scale(second, state, layout, prior, j)
        return state

    def update_law(
        self, key: Array, state: GibbsState, data: SweepData, prior: SystemPrior
    ) -> GibbsState:
        parameters, errors = state.parameters, self.errors(state, data)
        moved = self.law.update_given_slots(
            jax.random.split(key, 3),
            data.system.layout,
            parameters.errors,
            errors,
            data.active,
            prior,
        )
        return state._replace(parameters=parameters._replace(errors=moved))

    def _has_other_latent(self, data: SweepData) -> bool:
        """Whether `update_latent` draws anything that `update_leading` does not."""
        layout = data.system.layout
        summed = summed_equation(layout, self.law.probits)
        return any(
            equation.rule.free_cutpoints
            if j == summed
            else not layout.always_exact(j) or simulates_missing(layout, j, self.augment)
            for j, equation in enumerate(layout.equations)
        )

    def step(
        self, key: Array, state: GibbsState, data: SweepData, prior: SystemPrior
    ) -> tuple[GibbsState, Record]:
        blocks = [self.update_free_directions, *self.parameter_blocks(prior)]
        first, second, *keys = jax.random.split(key, 2 + len(blocks))
        if self._has_other_latent(data):
            state = self.update_latent(first, state, data, prior)
        state, rate = self.update_leading(second, state, data, prior)
        for block, block_key in zip(blocks, keys, strict=True):
            state = block(block_key, state, data, prior)
        return state, {"acceptance_rate": rate}
