"""Geweke's (2004) test that a kernel leaves the joint law of parameters and data invariant.

Two simulators target that law. One draws parameters from the prior and data given them. The
other alternates the kernel with fresh data. Many chains of the second are started from draws of
the first, so that chains are independent and the standard errors need no autocorrelation.

A block that never moves leaves any law invariant, so the chains must also forget their start.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsel.latent.system import SystemData
from jaxsel.mcmc.blocks.latent import active_rows
from jaxsel.mcmc.driver import Kernel
from jaxsel.mcmc.gibbs import Gibbs
from jaxsel.mcmc.laws.mixture import MixtureErrors
from jaxsel.mcmc.marginal import Auto, MarginalData, MarginalState, Nuts
from jaxsel.mcmc.parameters import Parameters, draw_data, draw_prior, functions, identified
from jaxsel.mcmc.prior import SystemPrior

Point = TypeVar("Point")
Latent = TypeVar("Latent")
Data = TypeVar("Data")

#: The steps of a tuned kernel on each data set.
_FROZEN_STEPS = 8
#: A gap or a spread below this is rounding.
_ROUNDING = 1e-9


class JointCheck(NamedTuple):
    """What a joint-distribution test finds.

    Attributes:
        z: z-scores of the gap between the simulators: standard normal if the kernel is right.
        memory: the correlation between a chain's first and last value, of each statistic and
            each entry of the parameters. It is one for what never moves, and zero for a constant.
    """

    z: Array
    memory: Array


def _features(values: Array) -> Array:
    """Bounded first and second moments, so that heavy-tailed priors keep the test valid."""
    bounded = jnp.arctan(values)
    return jnp.concatenate([bounded, jnp.outer(bounded, bounded)[jnp.triu_indices(len(values))]])


def _correlations(first: Array, last: Array) -> Array:
    first, last = (values - jnp.mean(values, axis=0) for values in (first, last))
    spreads = jnp.std(first, axis=0) * jnp.std(last, axis=0)
    return jnp.mean(first * last, axis=0) / jnp.maximum(spreads, _ROUNDING**2)


def _check(
    key: Array,
    draw_parameters: Callable[[Array], Point],
    simulate: Callable[[Array, Point], tuple[tuple[Point, Latent], Data]],
    move: Callable[[Array, tuple[Point, Latent], Data], tuple[Point, Array]],
    statistics: Callable[[Point, Data], Array],
    chains: int = 2000,
    steps: int = 20,
) -> JointCheck:
    """`move` also returns any changes of its own that have mean zero if it is right."""

    def tracked(values: Array, parameters: Point) -> Array:
        return jnp.arctan(jnp.concatenate([values, ravel_pytree(parameters)[0]]))

    def advance(parameters: Point, key: Array) -> tuple[Point, tuple[Array, Array, Array]]:
        data_key, move_key = jax.random.split(key)
        state, data = simulate(data_key, parameters)
        moved, changes = move(move_key, state, data)
        return moved, (statistics(state[0], data), statistics(moved, data), changes)

    def chain(key: Array) -> tuple[Array, Array, Array]:
        first, second = jax.random.split(key)
        start = draw_parameters(first)
        end, records = lax.scan(advance, start, jax.random.split(second, steps))
        before, after, changes = records
        gaps = jnp.mean(jax.vmap(_features)(after), axis=0) - _features(before[0])
        gaps = jnp.concatenate([gaps, jnp.mean(changes, axis=0)])
        return gaps, tracked(before[0], start), tracked(after[-1], end)

    @jax.jit
    def compare(keys: Array) -> JointCheck:
        gaps, first, last = lax.map(chain, keys)
        error = jnp.std(gaps, axis=0, ddof=1) / chains**0.5
        z = jnp.mean(gaps, axis=0) / jnp.maximum(error, _ROUNDING)
        return JointCheck(z, _correlations(first, last))

    return compare(jax.random.split(key, chains))


def joint_test(
    key: Array,
    draw_parameters: Callable[[Array], Point],
    draw_data: Callable[[Array, Point], tuple[Latent, Data]],
    transition: Callable[[Array, Latent, Data], Point],
    statistics: Callable[[Point, Data], Array],
    chains: int = 2000,
    steps: int = 20,
) -> Array:
    """z-scores of the gap between the simulators: standard normal if the transition is right.

    Args:
        key: the random key.
        draw_parameters: key -> parameters from the prior.
        draw_data: (key, parameters) -> (state, data); the state includes any latent data.
        transition: (key, state, data) -> parameters after one move of the kernel.
        statistics: (parameters, data) -> a vector to compare, with its pairwise products.
        chains, steps: the number and length of the chains.
    """

    def simulate(key: Array, parameters: Point) -> tuple[tuple[Point, Latent], Data]:
        state, data = draw_data(key, parameters)
        return (parameters, state), data

    def move(key: Array, state: tuple[Point, Latent], data: Data) -> tuple[Point, Array]:
        return transition(key, state[1], data), jnp.zeros(0)

    return _check(key, draw_parameters, simulate, move, statistics, chains, steps).z


def _after_warmup(
    key: Array,
    kernel: Auto | Nuts,
    exact: MarginalState,
    data: MarginalData,
    prior: object,
    warmup: int,
) -> tuple[MarginalState, Array]:
    """The frozen kernel's last state from an exact draw, and its mean change of log density.

    The warm-up has a start of its own, so the tuning knows the data but not the exact draw.
    """
    init_key, key = jax.random.split(key)

    def advance(
        carry: tuple[MarginalState, MarginalData], left: Array
    ) -> tuple[tuple[MarginalState, MarginalData], Array]:
        state, data = carry
        # Whatever the period, the last step has the local moves, so no later one hides their error.
        frozen = data._replace(tuning=data.tuning._replace(clock=jnp.int32(1 - _FROZEN_STEPS)))
        state, data = jax.tree.map(partial(jnp.where, left == 0), (exact, frozen), carry)
        state, info = kernel.step(jax.random.fold_in(key, warmup - left), state, data, prior)
        states, info = jax.tree.map(lambda leaf: leaf[None], (state, info))
        return (state, kernel.adapt(data, states, info, left, warmup)), state.log_density

    start = kernel.init(init_key, data, prior), data
    (state, _), log_densities = lax.scan(advance, start, jnp.arange(warmup, -_FROZEN_STEPS, -1))
    return state, jnp.mean(log_densities[warmup:], keepdims=True) - exact.log_density


def kernel_check(
    key: Array,
    kernel: Kernel,
    prior: object,
    draw_parameters: Callable[[Array], Point],
    simulate: Callable[[Array, Point], tuple[tuple[Point, Latent], Data]],
    statistics: Callable[[Point, Data], Array],
    warmup: int = 0,
    refit: int = False,
    **sizes: int,
) -> JointCheck:
    """The test of a kernel that has `restart` and `parameters`.

    Args:
        key, draw_parameters, statistics, sizes: as for `joint_test`.
        kernel, prior: what is tested.
        simulate: (key, parameters) -> ((parameters, latent data), data).
        warmup: the steps in which `Auto` or `Nuts` is tuned on each data set before it moves.
        refit: whether `Kernel.tune` comes before that.
    """

    def move(key: Array, state: tuple[Point, Latent], data: Data) -> tuple[Point, Array]:
        prepared = kernel.prepare(data, prior)
        if refit:
            tuning_key, key = jax.random.split(key)
            prepared = kernel.tune(tuning_key, prepared, prior, warmup)
        exact = kernel.restart(*state, prepared, prior)  # type: ignore[attr-defined]
        if warmup and isinstance(kernel, Auto | Nuts):
            moved, changes = _after_warmup(key, kernel, exact, prepared, prior, warmup)
        else:
            moved, changes = kernel.step(key, exact, prepared, prior)[0], jnp.zeros(0)
        parameters = kernel.parameters(kernel.keep(moved), prepared, prior)  # type: ignore[attr-defined]
        return parameters, changes

    return _check(key, draw_parameters, simulate, move, statistics, **sizes)


def system_joint_check(
    key: Array, kernel: Kernel, template: SystemData, prior: SystemPrior, **sizes: int
) -> JointCheck:
    """`kernel_check` for a kernel of a system, at the regressors of a small template data set."""
    law = kernel.law  # type: ignore[attr-defined]

    def simulate(
        key: Array, parameters: Parameters
    ) -> tuple[tuple[Parameters, tuple[Array, ...]], SystemData]:
        parameters, latent, data = draw_data(key, law, parameters, template)
        if isinstance(kernel, Gibbs) and isinstance(law, MixtureErrors):
            # The sweep counts only the rows that it sees.
            _, counts = law.members(parameters.errors.slots, active_rows(data, kernel.augment))
            parameters = parameters._replace(errors=parameters.errors._replace(counts=counts))
        return (parameters, latent), data

    def statistics(parameters: Parameters, data: SystemData) -> Array:
        summaries = [jnp.mean(column) for column in (*data.responses, *data.sides)]
        if isinstance(law, MixtureErrors):
            state = parameters.errors
            summaries += [state.factor, state.concentration, jnp.sum(state.counts > 0) / 2]
        summaries += [jnp.log(term.variance) for term in parameters.smooths]
        summaries += [g[k] for g in functions(parameters, template) for k in (1, len(g) // 2, -1)]
        return jnp.concatenate([identified(law, parameters, template), jnp.array(summaries)])

    draw = partial(draw_prior, law=law, layout=template.layout, prior=prior)
    return kernel_check(key, kernel, prior, draw, simulate, statistics, **sizes)


def system_joint_test(
    key: Array, kernel: Kernel, template: SystemData, prior: SystemPrior, **sizes: int
) -> Array:
    """The z-scores of `system_joint_check`."""
    return system_joint_check(key, kernel, template, prior, **sizes).z
