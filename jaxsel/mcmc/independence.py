"""`Auto` where its proposal is good enough to need no other move.

Proposals do not depend on the chains, so they are drawn on the host and evaluated in batches. The
posterior density is all that is compiled.
"""

# Here NumPy arrays go through functions that also serve JAX's, and are annotated for those.
# mypy: disable-error-code="arg-type, assignment, list-item, return-value"

from collections.abc import Callable
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsel.mcmc.driver import Run
from jaxsel.mcmc.marginal import GOOD_EFFICIENCY, MarginalState
from jaxsel.mcmc.pacing import Pace
from jaxsel.mcmc.padding import COARSE, Data, Prior
from jaxsel.mcmc.proposal import ROUNDS, Proposal, accepts, refitted, round_size
from jaxsel.mcmc.ridges import stickiness
from jaxsel.mcmc.target import GROUP, Ridges, Target
from jaxsel.numerics.arrays import item
from jaxsel.runtime.programs import program_for

#: This share of effective draws is enough, if the posterior's ridges are no stickier than this.
FAIR_EFFICIENCY, MOST_STICKINESS = 0.3, 3.0
#: The most steps that chains discard, once the warm-up has gone into the proposal.
SETTLING_STEPS = 50
_BATCH = 1024


def _evaluate(
    target: Target[Data, Prior], points: Array, groups: Array, data: Data, prior: Prior
) -> tuple[Array, Array]:
    """The log posterior at the first few groups of points, and the values of all points."""

    def fill(number: Array, densities: Array) -> Array:
        return densities.at[number].set(target.log_densities(points[number], data, prior))

    densities = lax.fori_loop(0, groups, fill, jnp.zeros_like(points[..., 0]))
    flat = points.reshape(-1, points.shape[-1])
    return densities.ravel(), jax.vmap(lambda point: target.values(point, data, prior))(flat)


class BatchDensity(Generic[Data, Prior]):
    """Gives the log posterior and the reported values of any number of points, on the host."""

    def __init__(
        self, target: Target[Data, Prior], data: Data, prior: Prior, precision: str
    ) -> None:
        padded = target.padded_posterior(data, prior, COARSE)
        self._target = target
        self._spare = padded.spare
        self._precision = precision
        self._x64 = precision == "float64"
        self._pace = Pace()
        with jax.enable_x64(self._x64):
            self._given = jax.device_put((target.for_batches(padded.data), padded.prior))

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        padded = self._spare.insert(points)
        batch = np.zeros((_BATCH, padded.shape[1]), self._precision)
        grouped = batch.reshape(_BATCH // GROUP, GROUP, -1)
        program = program_for(
            _evaluate, self._target, grouped, 0, *self._given, quick=False, x64=self._x64
        )
        densities, values = [], []
        start = 0
        while start < len(points):
            with self._pace.piece(min(-((start - len(points)) // GROUP), len(grouped))) as groups:
                count = min(groups * GROUP, len(points) - start)
                batch[:count] = padded[start : start + count]
                found = jax.device_get(program(grouped, groups, *self._given))
            densities.append(found[0][:count])
            values.append(found[1][:count])
            start += count
        return np.concatenate(densities, dtype=float), self._spare.remove(np.concatenate(values))


def _uniform(generator: np.random.Generator, *shape: int) -> np.ndarray:
    """On the open interval."""
    return np.maximum(generator.random(shape), 2.0**-54)


def tuned_proposal(
    generator: np.random.Generator, proposal: Proposal, density: BatchDensity, effort: int
) -> tuple[Proposal, float]:
    """As `Auto.tune`. Also returns the share of effective draws."""
    uniforms = _uniform(generator, ROUNDS, round_size(effort), proposal.uniform_count)
    proposal, efficiency = refitted(proposal, uniforms, lambda points: density(points)[0])
    return proposal, float(efficiency)


def suffices(proposal: Proposal, efficiency: float, ridges: Ridges | None) -> bool:
    """Whether chains will mix with this proposal alone."""
    if ridges is None:
        return efficiency >= GOOD_EFFICIENCY
    return efficiency >= FAIR_EFFICIENCY and stickiness(ridges, proposal) <= MOST_STICKINESS


def _walk(log_weights: np.ndarray, log_u: np.ndarray) -> np.ndarray:
    """Where a chain is after each step: at its start (0), or at a proposal (1, 2, ...)."""
    weights = log_weights.tolist()
    place = 0
    places = []
    for trial, level in enumerate(log_u.tolist(), start=1):
        if accepts(level, weights[trial], weights[place]):
            place = trial
        places.append(place)
    return np.array(places)


def starting_points(generator: np.random.Generator, proposal: Proposal, chains: int) -> np.ndarray:
    return proposal.from_uniform(_uniform(generator, chains, proposal.uniform_count), widen=1.5)


def run_independent(
    generator: np.random.Generator,
    proposal: Proposal,
    density: BatchDensity,
    start: np.ndarray,
    kept_steps: range,
    advance: Callable[[int], None],
) -> Run:
    """Chains from `start`, with a draw after each of `kept_steps` (the first is 0)."""
    proposal = item(proposal, proposal.shares > 0)
    chains = len(start)
    length = max(_BATCH // chains, 1)
    # By step and chain: the points, their log densities, their values and their log weights.
    densities, values = density(start)
    now: list[np.ndarray] = [start, densities, values, densities - proposal.log_densities(start)]
    kept_values, kept_moves = [], []
    for first in range(0, kept_steps[-1] + 1, length):
        steps = np.arange(first, min(first + length, kept_steps[-1] + 1))
        u = _uniform(generator, len(steps) * chains, proposal.uniform_count + 1)
        points = proposal.from_uniform(u[:, :-1])
        densities, values = density(points)
        trials = points, densities, values, densities - proposal.log_densities(points)
        tables = [
            np.concatenate([own, trial]).reshape(-1, *own.shape)
            for own, trial in zip(now, trials, strict=True)
        ]
        log_u = np.log(u[:, -1]).reshape(-1, chains)
        places = np.column_stack(list(map(_walk, tables[3].T, log_u.T)))
        now = [table[places[-1], np.arange(chains)] for table in tables]
        kept = (steps >= kept_steps.start) & ((steps - kept_steps.start) % kept_steps.step == 0)
        kept_values.append(tables[2][places[kept], np.arange(chains)])
        kept_moves.append((places == (steps - first + 1)[:, None])[kept])
        advance(len(steps))
    accepted = np.concatenate(kept_moves).T
    info = {
        "acceptance_rate": np.full(accepted.shape, np.nan),
        "accepted": accepted,
        "diverging": np.zeros_like(accepted),
    }
    draws = {"values": np.concatenate(kept_values).swapaxes(0, 1)}
    return Run(draws, info, None, MarginalState(now[0], now[1]))
