"""Geweke's (2004) test that a kernel leaves the joint law of parameters and data invariant.

Two simulators target that law. One draws parameters from the prior and data given them. The
other alternates the kernel with fresh data. Many chains of the second are started from draws of
the first, so that chains are independent and the standard errors need no autocorrelation.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsel.latent.layout import SystemData
from jaxsel.mcmc.parameters import draw_data, draw_prior, functions, identified
from jaxsel.mcmc.prior import SystemPrior

_HYPERPARAMETERS = ("factor", "concentration")


def _features(values: Array) -> Array:
    """Bounded first and second moments, so that heavy-tailed priors keep the test valid."""
    bounded = jnp.arctan(values)
    return jnp.concatenate([bounded, jnp.outer(bounded, bounded)[jnp.triu_indices(len(values))]])


def joint_test(
    key: Array,
    draw_parameters: Callable[[Array], Any],
    draw_data: Callable[[Array, Any], tuple[Any, Any]],
    transition: Callable[[Array, Any, Any], Any],
    statistics: Callable[[Any, Any], Array],
    chains: int = 2000,
    steps: int = 20,
) -> Array:
    """z-scores of the gap between the simulators: standard normal if the kernel is right.

    Args:
        key: the random key.
        draw_parameters: key -> parameters from the prior.
        draw_data: (key, parameters) -> (state, data); the state includes any latent data.
        transition: (key, state, data) -> parameters after one move of the kernel.
        statistics: (parameters, data) -> a vector to compare, with its pairwise products.
        chains, steps: the number and length of the chains.
    """

    def chain(key: Array) -> Array:
        def advance(parameters: Any, key: Array) -> tuple[Any, tuple[Array, Array]]:
            data_key, move_key = jax.random.split(key)
            state, data = draw_data(data_key, parameters)
            moved = transition(move_key, state, data)
            return moved, (statistics(parameters, data), statistics(moved, data))

        first, second = jax.random.split(key)
        _, (before, after) = lax.scan(
            advance, draw_parameters(first), jax.random.split(second, steps)
        )
        return jnp.mean(jax.vmap(_features)(after), axis=0) - _features(before[0])

    gaps = jax.jit(lambda keys: lax.map(chain, keys))(jax.random.split(key, chains))
    error = jnp.std(gaps, axis=0, ddof=1) / chains**0.5
    # A constant statistic has nothing but rounding in its gap.
    return jnp.mean(gaps, axis=0) / jnp.maximum(error, 1e-9)


def system_joint_test(
    key: Array, kernel: Any, template: SystemData, prior: SystemPrior, **sizes: int
) -> Array:
    """`joint_test` for a kernel of a system, at the regressors of a small template data set."""
    law = kernel.law

    def simulate(key: Array, parameters: Any) -> tuple[Any, SystemData]:
        parameters, latent, data = draw_data(key, law, parameters, template)
        return (parameters, latent), data

    def transition(key: Array, state: Any, data: SystemData) -> Any:
        prepared = kernel.prepare(data, prior)
        moved, _ = kernel.step(key, kernel.restart(*state, prepared, prior), prepared, prior)
        parameters = kernel.parameters(moved, prepared, prior)
        return parameters._replace(errors=law.without_rows(parameters.errors))

    def statistics(parameters: Any, data: SystemData) -> Array:
        summaries: list[Any] = [jnp.mean(column) for column in (*data.responses, *data.sides)]
        summaries += [getattr(parameters.errors, name, 0.0) for name in _HYPERPARAMETERS]
        summaries += [jnp.log(term.variance) for term in parameters.smooths]
        summaries += [g[k] for g in functions(parameters, template) for k in (1, len(g) // 2, -1)]
        return jnp.concatenate([identified(law, parameters, template), jnp.array(summaries)])

    def draw_parameters(key: Array) -> Any:
        return draw_prior(key, law, template.layout, prior)

    return joint_test(key, draw_parameters, simulate, transition, statistics, **sizes)
