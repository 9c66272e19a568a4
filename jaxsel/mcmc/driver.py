"""The kernel protocol, and the one loop that runs every kernel."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

#: Named arrays: what a kernel reports of a state, or of a transition.
Record = dict[str, Array]


class Kernel(ABC):
    """A Markov transition. Subclasses are frozen dataclasses of static choices.

    Data and priors are pytree arguments, so one compiled kernel serves every chain and
    replication of the same shape. `init` and `step` take the data as `prepare` returns it.
    """

    def prepare(self, data: Any, prior: Any) -> Any:
        """The data, with whatever is computed once and shared by all chains."""
        return data

    @abstractmethod
    def init(self, key: Array, data: Any, prior: Any) -> Any:
        """A starting state; different keys give dispersed ones."""

    @abstractmethod
    def step(self, key: Array, state: Any, data: Any, prior: Any) -> tuple[Any, Record]:
        """The next state, and diagnostics of the move."""

    def adapt(self, data: Any, states: Any, info: Record, left: Array, warmup: int) -> Any:
        """Update the shared tuning after a step of all chains. `left` warm-up steps remain."""
        return data

    def keep(self, state: Any) -> Any:
        """The part of a state to store at each draw."""
        return state

    @abstractmethod
    def report(self, kept: Any, data: Any, prior: Any) -> Record:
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


@partial(jax.jit, static_argnames=("kernel", "draws", "warmup", "chains"))
def run(
    kernel: Kernel,
    key: Array,
    data: Any,
    prior: Any,
    *,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    thin: int | Array = 1,
    states: Any = None,
) -> Run:
    """Run chains side by side, and keep every `thin`-th state after the warm-up.

    `states`, as an earlier run left them or as their leaves, replaces the kernel's own start.
    """
    prepared = kernel.prepare(data, prior)
    init_key, key = jax.random.split(key)
    fresh = jax.vmap(kernel.init, (0, None, None))(
        jax.random.split(init_key, chains), prepared, prior
    )
    leaves, structure = jax.tree.flatten(fresh)
    pairs = zip(leaves, leaves if states is None else jax.tree.leaves(states), strict=True)
    states = jax.tree.unflatten(
        structure, [jnp.asarray(b, a.dtype).reshape(a.shape) for a, b in pairs]
    )
    step = jax.jit(jax.vmap(kernel.step, (0, 0, None, None)))

    def advance(_: Array, carry: tuple) -> tuple:
        clock, states, prepared, _ = carry
        keys = jax.random.split(jax.random.fold_in(key, clock), chains)
        states, info = step(keys, states, prepared, prior)
        return clock + 1, states, kernel.adapt(prepared, states, info, warmup - clock, warmup), info

    def draw(carry: tuple, _: None) -> tuple[tuple, tuple]:
        # Warm-up and thinning share this loop, so the kernel is compiled once.
        carry = lax.fori_loop(0, jnp.where(carry[0] == 0, warmup + thin, thin), advance, carry)
        return carry, (jax.vmap(kernel.keep)(carry[1]), carry[3])

    shapes = jax.eval_shape(step, jax.random.split(key, chains), states, prepared, prior)[1]
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    last, history = lax.scan(draw, (jnp.int32(0), states, prepared, blank), length=draws)
    reports = lax.map(jax.vmap(lambda one: kernel.report(one, prepared, prior)), history[0])
    reports, kept, info = jax.tree.map(lambda stack: jnp.swapaxes(stack, 0, 1), (reports, *history))
    return Run(reports, info, kept, last[1])
