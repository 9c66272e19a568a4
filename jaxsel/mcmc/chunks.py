"""Running a kernel from Python, a compiled chunk of steps at a time.

The numbers of draws, of warm-up steps and of steps between draws are arguments of the program, so
none of them compiles anything. The draws do not depend on where the chunks end.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsel.mcmc import independence
from jaxsel.mcmc.driver import (
    Chains,
    Kernel,
    Ready,
    Record,
    Run,
    State,
    fresh_states,
    run_keys,
    stepper,
)
from jaxsel.mcmc.marginal import Auto, Marginal
from jaxsel.mcmc.pacing import Pace
from jaxsel.mcmc.padding import Data, Prior
from jaxsel.mcmc.proposal import Proposal, laplace_mixture, with_spare
from jaxsel.numerics.draws import make_key
from jaxsel.runtime.programs import program_for, run_compiled
from jaxsel.runtime.progress import progress_bar
from jaxsel.runtime.threads import one_blas_thread

Tree = TypeVar("Tree")

#: A chunk has room for at most so many draws, and about so many numbers.
_MOST_DRAWS, _MOST_NUMBERS = 512, 2**19


class StatesDoNotFit(ValueError):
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


class Length(NamedTuple):
    """A chain's draws after its warm-up, and the steps for each."""

    draws: int
    thin: int

    @property
    def steps(self) -> int:
        return self.draws * self.thin


#: Takes chains on to a length, and gives those of its draws that lie beyond the last call's steps.
Runner = Callable[[Length], Run]


class _Settings(NamedTuple):
    seed: int
    chains: int
    warmup: int
    states: object
    precision: str
    progress: bool


def _begin(
    kernel: Kernel,
    seed: Array,
    data: object,
    prior: object,
    proposal: Proposal | None,
    chains: range,
) -> Chains:
    prepared: object
    if isinstance(kernel, Marginal) and proposal is not None:
        prepared = kernel.prepare_with(proposal, data, prior)
    else:
        prepared = kernel.prepare(data, prior)
    states = fresh_states(kernel, run_keys(make_key(seed))[0], prepared, prior, len(chains))
    return Chains(jnp.zeros((), int), states, {}, prepared)


def _chunk(
    kernel: Kernel, seed: Array, start: Chains, prior: object, schedule: Schedule, stop: Array
) -> tuple[Chains, tuple[Record, Record]]:
    """The chains at `stop` or when the chunk is full, and reports and diagnostics of its draws."""
    advance, start = stepper(kernel, run_keys(make_key(seed))[1], start, prior, schedule.warmup)
    report = jax.jit(jax.vmap(lambda one: kernel.report(kernel.keep(one), start.prepared, prior)))
    shapes = jax.eval_shape(report, start.states), start.info
    width = sum(leaf.size for leaf in jax.tree.leaves(shapes))
    room = min(max(_MOST_NUMBERS // width, 1), _MOST_DRAWS)
    done = schedule.draws_by(start.clock)  # type: ignore[arg-type]

    def draw(carry: tuple) -> tuple:
        place, chains, stacks = carry
        chains = advance(chains, jnp.minimum(stop, schedule.clock_of(done + place + 1)))
        records = report(chains.states), chains.info
        stacks = jax.tree.map(lambda all_, one: all_.at[place].set(one), stacks, records)
        return place + 1, chains, stacks

    def unfinished(carry: tuple) -> Array:
        return (carry[0] < room) & (carry[1].clock < stop)

    blank = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), shapes)
    _, end, stacks = lax.while_loop(unfinished, draw, (0, start, blank))
    # Whatever a program returns is copied, so the data come back only if they may have changed.
    adapts = type(kernel).adapt is not Kernel.adapt
    return Chains(end.clock, end.states, {}, end.prepared if adapts else None), stacks


def _in_precision(tree: Tree, precision: str) -> Tree:
    def convert(leaf: ArrayLike) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(precision, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(convert, tree)


def _like(fresh: Tree, states: object) -> Tree:
    """The given states or their leaves, in the structure, shapes and types of `fresh`."""
    leaves, structure = jax.tree.flatten(fresh)
    given = jax.tree.leaves(states)
    if [np.size(leaf) for leaf in given] != [leaf.size for leaf in leaves]:
        raise StatesDoNotFit("These states come from another sampler, model or data set.")
    pairs = zip(leaves, given, strict=True)
    return jax.tree.unflatten(
        structure, [np.asarray(b, a.dtype).reshape(a.shape) for a, b in pairs]
    )


def _compiled_steps(
    kernel: Kernel[Data, Prior, Ready, State],
    data: Data,
    prior: Prior,
    proposal: Proposal | None,
    settings: _Settings,
) -> Runner:
    seed, x64 = settings.seed, settings.precision == "float64"
    padded = kernel.padded_posterior(data, prior)
    if proposal is not None:
        proposal = with_spare(proposal, padded.spare)
    data, prior, proposal = _in_precision((padded.data, padded.prior, proposal), settings.precision)
    now = run_compiled(_begin, kernel, seed, data, prior, proposal, range(settings.chains), x64=x64)
    if settings.states is not None:
        fresh = kernel.resized(jax.device_get(now.states), padded.spare.remove)
        now = now._replace(
            states=kernel.resized(_like(fresh, settings.states), padded.spare.insert)
        )

    def run_to(length: Length) -> Run:
        nonlocal now
        schedule = Schedule(settings.warmup, length.thin)
        # Always the fast code: with a quick version too, a longer run would compile again.
        chunk = program_for(_chunk, kernel, seed, now, prior, schedule, 0, quick=False, x64=x64)
        total = schedule.clock_of(length.draws)
        pace = Pace()
        parts = []
        with progress_bar("Sampling", total, settings.progress) as advance:
            if int(now.clock):
                advance(int(now.clock))
            while (start := int(now.clock)) < total:
                with pace.piece(total - start) as steps:
                    end, stacks = jax.block_until_ready(
                        chunk(seed, now, prior, schedule, start + steps)
                    )
                now = end._replace(prepared=now.prepared) if end.prepared is None else end
                count = schedule.draws_by(int(now.clock)) - schedule.draws_by(start)
                parts.append(jax.tree.map(lambda x, n=count: np.asarray(x)[:n].copy(), stacks))
                advance(int(now.clock) - start)
        reports, info = jax.tree.map(lambda *own: np.concatenate(own).swapaxes(0, 1), *parts)
        if padded.spare.places:
            reports["values"] = padded.spare.remove(reports["values"])
        states = kernel.resized(jax.device_get(now.states), padded.spare.remove)
        return Run(reports, info, None, states)

    return run_to


def _proposals_alone(
    generator: np.random.Generator,
    proposal: Proposal,
    density: independence.BatchDensity,
    settings: _Settings,
) -> Runner:
    points = independence.starting_points(generator, proposal, settings.chains)
    if settings.states is not None:
        points, _ = _like((points, points[:, 0]), settings.states)
    clock = 0

    def run_to(length: Length) -> Run:
        nonlocal points, clock
        schedule = Schedule(min(settings.warmup, independence.SETTLING_STEPS), length.thin)
        first, total = map(schedule.clock_of, (schedule.draws_by(clock) + 1, length.draws))
        kept = range(first - clock - 1, total - clock, length.thin)
        with progress_bar("Sampling", total, settings.progress) as advance:
            advance(clock)
            run = independence.run_independent(generator, proposal, density, points, kept, advance)
        points, clock = run.states.point, total
        return _in_precision(run, settings.precision)

    return run_to


def _marginal_steps(
    kernel: Marginal[Data, Prior], data: Data, prior: Prior, settings: _Settings
) -> Runner:
    """Tune the proposal on the host, and compile the chains' steps only if it falls short."""
    proposal = laplace_mixture(kernel.target.modes_on_host(data, prior))
    if not isinstance(kernel, Auto):
        return _compiled_steps(kernel, data, prior, proposal, settings)
    generator = np.random.default_rng(settings.seed)
    given = _in_precision((data, prior), settings.precision)
    density = independence.BatchDensity(kernel.target, *given, settings.precision)
    effort = settings.chains * settings.warmup
    proposal, efficiency = independence.tuned_proposal(generator, proposal, density, effort)
    ridges = kernel.target.ridges(proposal.means[0], data, prior)
    if type(kernel).step is Auto.step and independence.suffices(proposal, efficiency, ridges):
        return _proposals_alone(generator, proposal, density, settings)
    return _compiled_steps(kernel, data, prior, proposal, settings)


@contextmanager
def started(
    kernel: Kernel[Data, Prior, Ready, State],
    seed: int,
    data: Data,
    prior: Prior,
    *,
    warmup: int,
    chains: int,
    states: State | Sequence[ArrayLike] | None = None,
    precision: str = "float64",
    progress: bool = True,
) -> Iterator[Runner]:
    """Chains that can be run further and further, with the tuning of one warm-up.

    Raises:
        StatesDoNotFit: if `states` cannot be continued.
    """
    settings = _Settings(seed, chains, warmup, states, precision, progress)
    kernel = kernel if states is None else kernel.continuing(jax.tree.leaves(states))
    data, prior = _in_precision((data, prior), "float64")
    with one_blas_thread(), np.errstate(all="ignore"), jax.enable_x64(True):
        if isinstance(kernel, Marginal):
            yield _marginal_steps(kernel, data, prior, settings)
        else:
            yield _compiled_steps(kernel, data, prior, None, settings)


def joined(earlier: Run, later: Run, every: int) -> Run:
    """One run from a runner's two, if the later is thinned `every` times as much."""

    def join(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.concatenate([first[:, every - 1 :: every], second], axis=1)

    draws, info = jax.tree.map(join, (earlier.draws, earlier.info), (later.draws, later.info))
    return later._replace(draws=draws, info=info)


def run_in_chunks(
    kernel: Kernel[Data, Prior, Ready, State],
    seed: int,
    data: Data,
    prior: Prior,
    *,
    draws: int,
    thin: int,
    **settings: Any,
) -> Run:
    """As `driver.run`, with NumPy arrays in and out, and without `kept`. See `started`."""
    with started(kernel, seed, data, prior, **settings) as run_to:
        return run_to(Length(draws, thin))
