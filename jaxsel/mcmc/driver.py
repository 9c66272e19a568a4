"""The kernel protocol, and the one loop that runs every kernel."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsel.mcmc.padding import Data, PaddedPosterior, Prior

Ready = TypeVar("Ready")
State = TypeVar("State")
#: Named arrays: what a kernel reports of a state, or of a transition.
Record = dict[str, Array]
#: Adds spare entries along the last axis, or takes them away.
Resize = Callable[[Array], Array]


class Kernel(ABC, Generic[Data, Prior, Ready, State]):
    """A Markov transition. Subclasses are frozen dataclasses of static choices.

    Data and priors are pytree arguments, so one compiled kernel serves every chain and
    replication of the same shape. `init` and `step` take the data as `prepare` returns it.
    """

    def padded_posterior(self, data: Data, prior: Prior) -> PaddedPosterior[Data, Prior]:
        """On the host, the same posterior in one of a few shapes. `resized` goes with it."""
        return PaddedPosterior(data, prior)

    def resized(self, states: State, resize: Resize) -> State:
        """The states, with `resize` applied to whatever holds coefficients."""
        return states

    def continuing(self, leaves: Sequence[ArrayLike]) -> "Kernel":
        """The kernel that takes up stored chains, which an earlier version may have begun."""
        return self

    def prepare(self, data: Data, prior: Prior) -> Ready:
        """The data, with whatever is computed once and shared by all chains."""
        return cast(Ready, data)

    def tune(self, key: Array, data: Ready, prior: Prior, effort: int) -> Ready:
        """Any tuning that needs no chains. `effort` is the warm-up's steps times the chains."""
        return data

    @abstractmethod
    def init(self, key: Array, data: Ready, prior: Prior) -> State:
        """A starting state; different keys give dispersed ones."""

    @abstractmethod
    def step(self, key: Array, state: State, data: Ready, prior: Prior) -> tuple[State, Record]:
        """The next state, and diagnostics of the move."""

    def adapt(
        self, data: Ready, states: State, info: Record, left: Array, warmup: int | Array
    ) -> Ready:
        """Update the shared tuning after a step of all chains. `left` warm-up steps remain."""
        return data

    def keep(self, state: State) -> State:
        """The part of a state to store at each draw."""
        return state

    @abstractmethod
    def report(self, kept: State, data: Ready, prior: Prior) -> Record:
        """A stored draw as named quantities; "values" holds the identified parameters."""


class Run(NamedTuple):
    """The output of `run`.

    Attributes:
        draws, info: reports and diagnostics, with leading axes (chain, draw).
        kept: what `Kernel.keep` stored, with the same leading axes.
        states: the last state of each chain.
    """

    draws: Record
    info: Record
    kept: Any
    states: Any


class Chains(NamedTuple):
    """Chains after `clock` steps, with the diagnostics of the last step and the prepared data."""

    clock: Array
    states: Any
    info: Record
    prepared: Any


def run_keys(key: Array) -> tuple[Array, Array, Array]:
    """The keys of a run's starting states, of its steps, and of its tuning."""
    first, second, third = jax.random.split(key, 3)
    return first, second, third


def fresh_states(
    kernel: Kernel[Data, Prior, Ready, State],
    key: Array,
    prepared: Ready,
    prior: Prior,
    chains: int,
) -> State:
    return jax.vmap(kernel.init, (0, None, None))(jax.random.split(key, chains), prepared, prior)


def stepper(
    kernel: Kernel, key: Array, start: Chains, prior: object, warmup: int | Array
) -> tuple[Callable[[Chains, Array], Chains], Chains]:
    """A function that takes chains to a given clock, and `start` with blank diagnostics.

    A step's random numbers depend on its clock alone, so a run may stop and go on anywhere.
    """
    count = len(jax.tree.leaves(start.states)[0])
    step = jax.jit(jax.vmap(kernel.step, (0, 0, None, None)))

    def one_step(_: Array, chains: Chains) -> Chains:
        keys = jax.random.split(jax.random.fold_in(key, chains.clock), count)
        states, info = step(keys, chains.states, chains.prepared, prior)
        prepared = kernel.adapt(chains.prepared, states, info, warmup - chains.clock, warmup)
        return Chains(chains.clock + 1, states, info, prepared)

    def advance(chains: Chains, stop: Array) -> Chains:
        return lax.fori_loop(chains.clock, stop.astype(chains.clock.dtype), one_step, chains)

    _, info = jax.eval_shape(
        step, jax.random.split(key, count), start.states, start.prepared, prior
    )
    return advance, start._replace(info=jax.tree.map(jnp.zeros_like, info))


@partial(jax.jit, static_argnames=("kernel", "draws", "warmup", "chains"))
def run(
    kernel: Kernel[Data, Prior, Ready, State],
    key: Array,
    data: Data,
    prior: Prior,
    *,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    thin: int | Array = 1,
    states: State | Sequence[ArrayLike] | None = None,
) -> Run:
    """Run chains side by side, and keep every `thin`-th state after the warm-up.

    `states`, as an earlier run left them or as their leaves, replaces the kernel's own start.
    """
    init_key, step_key, tuning_key = run_keys(key)
    prepared = kernel.tune(tuning_key, kernel.prepare(data, prior), prior, chains * warmup)
    leaves, structure = jax.tree.flatten(fresh_states(kernel, init_key, prepared, prior, chains))
    pairs = zip(leaves, leaves if states is None else jax.tree.leaves(states), strict=True)
    states = jax.tree.unflatten(
        structure, [jnp.asarray(b, a.dtype).reshape(a.shape) for a, b in pairs]
    )
    start = Chains(jnp.int32(0), states, {}, prepared)
    advance, start = stepper(kernel, step_key, start, prior, warmup)

    def draw(before: Chains, number: Array) -> tuple[Chains, tuple[State, Record]]:
        # Warm-up and thinning share this loop, so the kernel is compiled once.
        after = advance(before, warmup + thin * number)
        return after, (jax.vmap(kernel.keep)(after.states), after.info)

    last, history = lax.scan(draw, start, jnp.arange(1, draws + 1))
    reports = lax.map(jax.vmap(lambda one: kernel.report(one, prepared, prior)), history[0])
    reports, kept, info = jax.tree.map(lambda stack: jnp.swapaxes(stack, 0, 1), (reports, *history))
    return Run(reports, info, kept, last.states)
