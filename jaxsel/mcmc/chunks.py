"""Running a kernel from Python, a compiled chunk of steps at a time.

The numbers of draws, of warm-up steps and of steps between draws are arguments of the program, so
none of them compiles anything. The draws do not depend on where the chunks end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsel.mcmc.driver import Chains, Kernel, Record, Run, fresh_states, run_keys, stepper
from jaxsel.mcmc.pacing import pieces
from jaxsel.numerics.draws import make_key
from jaxsel.runtime.programs import run_compiled
from jaxsel.runtime.progress import progress_bar
from jaxsel.runtime.threads import one_blas_thread

#: A chunk has room for at most so many draws, and about so many numbers.
_MOST_DRAWS, _MOST_NUMBERS = 512, 2**19


class StatesDoNotFit(ValueError):  # noqa: N818
    """The given states are not those of this kernel on these data."""


class Schedule(NamedTuple):
    """Which steps are draws."""

    warmup: int
    thin: int

    def draws_by(self, clock: int) -> int:
        """The number of draws in the first `clock` steps."""
        return (clock > self.warmup) * ((clock - self.warmup) // self.thin)

    def clock_of(self, draws: int) -> int:
        return self.warmup + self.thin * draws


def _begin(kernel: Kernel, seed: Array, data: Any, prior: Any, chains: range) -> tuple[Any, Any]:
    prepared = kernel.prepare(data, prior)
    return prepared, fresh_states(kernel, run_keys(make_key(seed))[0], prepared, prior, len(chains))


def _chunk(
    kernel: Kernel, seed: Array, start: Chains, prior: Any, schedule: Schedule, stop: Array
) -> tuple[Chains, tuple[Record, Record]]:
    """The chains at `stop` or when the chunk is full, and reports and diagnostics of its draws."""
    advance, start = stepper(kernel, run_keys(make_key(seed))[1], start, prior, schedule.warmup)
    report = jax.jit(jax.vmap(lambda one: kernel.report(kernel.keep(one), start.prepared, prior)))
    shapes = jax.eval_shape(report, start.states), start.info
    width = sum(leaf.size for leaf in jax.tree.leaves(shapes))
    room = min(max(_MOST_NUMBERS // width, 1), _MOST_DRAWS)
    done = schedule.draws_by(start.clock)
    stop = jnp.minimum(stop, schedule.clock_of(done + room))

    def draw(carry: tuple) -> tuple:
        place, chains, stacks = carry
        chains = advance(chains, jnp.minimum(stop, schedule.clock_of(done + place + 1)))
        records = report(chains.states), chains.info
        stacks = jax.tree.map(lambda all_, one: all_.at[place].set(one), stacks, records)
        return place + 1, chains, stacks

    blank = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), shapes)
    _, end, stacks = lax.while_loop(lambda carry: carry[1].clock < stop, draw, (0, start, blank))
    return end._replace(info={}), stacks


def _in_precision(tree: Any, precision: str) -> Any:
    def convert(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(precision, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(convert, tree)


def _like(fresh: Any, states: Any) -> Any:
    leaves, structure = jax.tree.flatten(fresh)
    given = jax.tree.leaves(states)
    if [np.size(leaf) for leaf in given] != [leaf.size for leaf in leaves]:
        raise StatesDoNotFit("These states come from another sampler, model or data set.")
    pairs = zip(leaves, given, strict=True)
    return structure.unflatten([np.asarray(b, a.dtype).reshape(a.shape) for a, b in pairs])


def run_in_chunks(
    kernel: Kernel,
    seed: int,
    data: Any,
    prior: Any,
    *,
    draws: int,
    warmup: int,
    chains: int,
    thin: int,
    states: Any = None,
    precision: str = "float64",
    progress: bool = True,
) -> Run:
    """As `driver.run`, with NumPy arrays in and out, and without `kept`."""
    x64 = precision == "float64"
    data, prior = _in_precision((data, prior), precision)
    schedule = Schedule(warmup, thin)
    total = schedule.clock_of(draws)
    parts = []
    with one_blas_thread(), progress_bar("Sampling", total, progress) as advance:
        prepared, fresh = run_compiled(_begin, kernel, seed, data, prior, range(chains), x64=x64)
        now = Chains(np.int64(0), fresh if states is None else _like(fresh, states), {}, prepared)
        for _, stop in pieces(total, total):
            while (start := int(now.clock)) < stop:
                arguments = kernel, seed, now, prior, schedule, stop
                now, stacks = run_compiled(_chunk, *arguments, quick=False, x64=x64)
                count = schedule.draws_by(int(now.clock)) - schedule.draws_by(start)
                now = now._replace(clock=np.int64(now.clock))
                parts.append(jax.tree.map(lambda x, n=count: np.asarray(x)[:n].copy(), stacks))
                advance(int(now.clock) - start)
    reports, info = jax.tree.map(lambda *own: np.concatenate(own).swapaxes(0, 1), *parts)
    return Run(reports, info, None, jax.device_get(now.states))
