"""Turn errors into data."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.layout import observed_rows
from jaxsel.latent.responses import Limits
from jaxsel.latent.system import Layout


class Simulated(NamedTuple):
    """Per equation: the latent variable, and the value recorded (NaN where unobserved)."""

    latent: tuple[Array, ...]
    values: tuple[Array, ...]


def simulate(
    layout: Layout,
    index: Callable[[int, dict[int, Array]], Array],
    errors: Sequence[Array] | Array,
    cutpoints: Sequence[Any],
    order: Sequence[int] | None = None,
    key: Array | None = None,
    limits: Sequence[Limits | None] = (),
) -> Simulated:
    """Add errors to each equation's index and apply its response rule and mask.

    Args:
        layout: the structure.
        index: x'b of equation j, given the unmasked values so far, which it may depend on.
        errors: one array of rows per equation.
        cutpoints: the free cutpoints of each equation.
        order: an order in which endogenous regressors come before their use.
        key: for the noise of counts.
        limits: for each equation, the limits of its rows if it is censored by row, or None.
    """
    rules = layout.rules_within(limits)
    latent: dict[int, Array] = {}
    values: dict[int, Array] = {}
    for j in order or range(len(layout)):
        latent[j] = index(j, values) + errors[j]
        own = None if key is None else jax.random.fold_in(key, j)
        values[j] = rules[j].observe(latent[j], cutpoints[j], own)
    sides = [rule.encode(values[j])[1] for j, rule in enumerate(rules)]
    observed: dict[int, Array] = {}
    for j in layout.selection_order:
        observed[j] = observed_rows(layout, j, sides, observed, jnp.ones(values[j].shape, bool))
    recorded = tuple(jnp.where(observed[j], values[j], jnp.nan) for j in range(len(layout)))
    return Simulated(tuple(latent[j] for j in range(len(layout))), recorded)
