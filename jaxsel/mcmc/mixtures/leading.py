"""The posterior of a mixture's leading components, given all the others.

A few slots are picked one after another, each with a chance in proportion to its weight. The rest
become one more component, whose law differs by row: a row that is among them keeps its slot, and
any other is offered one by their weights (as in Neal, 2000, Algorithm 8). So the work on the rows
does not grow with the number of slots, and nothing is approximated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.mcmc.blocks.components import (
    component_priors,
    draw_slots,
    errors_in,
    log_component_kernels,
)
from jaxsel.mcmc.blocks.covariance import Covariance
from jaxsel.mcmc.blocks.rows import RowErrors
from jaxsel.mcmc.laws.mixture import MixtureErrors, MixtureState
from jaxsel.mcmc.mixtures import hamiltonian
from jaxsel.mcmc.mixtures.coordinates import components_at, coordinates_of
from jaxsel.mcmc.mixtures.hamiltonian import Point
from jaxsel.mcmc.mixtures.rows import Columns, Rows, row_masses, scores, summed_equation
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.numerics import draws
from jaxsel.numerics.arrays import item
from jaxsel.numerics.elementary import stored

Tree = TypeVar("Tree")
#: Normal laws, and the logs of their precisions.
Laws = tuple[RowErrors, list[Array]]


class Evaluated(NamedTuple):
    """What stands at a point. `log_rows` and `masses` are those of `row_masses`."""

    coefficients: Array
    components: Covariance
    weights: Array
    log_prior: Array
    log_rows: Array
    masses: Array


def _laws(components: Covariance, pick: Callable[[Array], Array]) -> Laws:
    return errors_in(components, pick), [pick(-jnp.log(own)) for own in components.variances.T]


def _single(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: x.astype("float32") if x.dtype.kind == "f" else x, tree)


def _with_floor(weights: Array) -> Array:
    """A weight may have underflowed. One this small is as far from holding a row."""
    return jnp.maximum(weights, jnp.finfo(weights.dtype).tiny ** 0.9)


def pick_slots(key: Array, state: MixtureState, count: int) -> tuple[Array, Array | None]:
    """The leading slots in order and, unless that is all of them, each row's among the rest."""
    weights, slots = _with_floor(state.weights), state.slots
    if count == len(weights):
        return jnp.arange(count), None
    assert slots is not None
    order_key, offer_key = jax.random.split(key)
    # The order in which exponential clocks ring, at rates equal to the weights.
    times = jnp.log(-jnp.log(draws.uniform(order_key, weights.shape, weights.dtype)) / weights)
    places = jnp.arange(len(weights))
    earlier = (times < times[:, None]) | ((times == times[:, None]) & (places < places[:, None]))
    ranks = jnp.sum(earlier, axis=1)
    running = jnp.cumsum(jnp.where(ranks < count, 0, weights))
    level = draws.uniform(offer_key, slots.shape, weights.dtype) * running[-1]
    offered = (jnp.ones_like(running[:-1]) @ (running[:-1, None] < level)).astype(slots.dtype)
    leading = jnp.argmax(ranks == jnp.arange(count)[:, None], axis=1)
    return leading, jnp.where(ranks[slots] < count, offered, slots)


@dataclass(frozen=True)
class Leading:
    """The density of a `Point`, whose last size is that of the rest if there are any.

    Attributes:
        slots, rest: as `pick_slots` returns them.
    """

    law: MixtureErrors
    state: MixtureState
    rows: Rows
    prior: SystemPrior
    slots: Array
    rest: Array | None

    @property
    def _summed(self) -> int | None:
        return summed_equation(self.rows.system.layout, self.law.probits)

    @property
    def _row_count(self) -> Array:
        return jnp.sum(self.rows.system.weight)

    def _rest_weights(self) -> Array:
        return _with_floor(self.state.weights).at[self.slots].set(0)

    def start(self, key: Array, coefficients: Array) -> Point:
        """The current point. The sizes' total is free, and is drawn to be near the rows' number."""
        weights = _with_floor(self.state.weights)[self.slots]
        if self.rest is not None:
            weights = jnp.append(weights, jnp.sum(self._rest_weights()))
        noise = draws.normal(key, (), weights.dtype)
        total = self._row_count * jnp.exp(2 * noise / jnp.sqrt(self._row_count))
        at = coordinates_of(self.rows.system.layout, item(self.state.components, self.slots))
        return Point(coefficients, at, hamiltonian.sizes_of(total * weights))

    def _unpacked(self, point: Point) -> tuple[Covariance, Array, Array]:
        """The components, the log weights, and the log prior density of the point."""
        layout, probits, count = self.rows.system.layout, self.law.probits, len(self.slots)
        components, log_jacobians = components_at(layout, point.components, probits)
        priors = component_priors(self.prior, self.state.factor)
        log_prior = jnp.sum(log_component_kernels(components, priors, probits) + log_jacobians)
        log_prior += self.prior.coefficients.log_kernel(point.coefficients)

        log_sizes = hamiltonian.log_sizes(point.sizes)
        onward = np.tri(len(log_sizes), dtype=bool).T
        log_left = jax.nn.logsumexp(jnp.where(onward, log_sizes, -jnp.inf), axis=1)
        log_weights = log_sizes - log_left[0]
        one, whole = self.law.weight_shapes(self.state, self.prior)
        log_prior += one * jnp.sum(log_weights[:count])
        log_prior += jnp.sum(hamiltonian.log_size_slopes(point.sizes))
        log_prior -= self._row_count * (log_left[0] - jnp.log(self._row_count)) ** 2 / 8
        if self.rest is not None:
            log_prior += (whole - count * one) * log_weights[-1]
            log_prior += jnp.sum((log_sizes - log_left)[:count])  # The chance of this order.
        return components, log_weights, log_prior

    def _rest_law(self) -> Laws | None:
        if self.rest is None:
            return None
        return _laws(self.state.components, lambda values: stored(values[self.rest]))

    @staticmethod
    def _columns(components: Covariance, log_weights: Array, rest: Laws | None) -> Columns:
        both = _laws(components, lambda values: values[:, None])
        if rest is not None:
            last = jnp.arange(len(log_weights))[:, None] == len(log_weights) - 1
            both = jax.tree.map(
                lambda own, other: jnp.where(last, other, stored(jnp.append(own, own[:1], 0))),
                both,
                rest,
            )
        return Columns(*both, log_weights)

    def evaluate(self, point: Point) -> Evaluated:
        components, log_weights, log_prior = self._unpacked(point)
        columns = self._columns(components, log_weights, self._rest_law())
        found = row_masses(self.rows, point.coefficients, columns, self._summed)
        return Evaluated(point.coefficients, components, jnp.exp(log_weights), log_prior, *found)

    def force(self) -> Callable[[Point], Point]:
        """The gradient of the log density, with the rows in single precision for speed."""
        return partial(self._force, *_single((self.rows, self._rest_law())))

    def _force(self, rows: Rows, rest: Laws | None, point: Point) -> Point:
        (components, log_weights, log_prior), back = jax.vjp(self._unpacked, point)
        columns = self._columns(_single(components), _single(log_weights), rest)
        found = scores(rows, _single(point.coefficients), columns, self._summed)
        found = jax.tree.map(lambda x: x.astype(log_prior.dtype), found)
        own = item(found.components, slice(len(self.slots)))
        own = own._replace(variances=own.variances / components.variances)
        (pushed,) = back((own, found.log_weights, jnp.ones_like(log_prior)))
        return pushed._replace(coefficients=pushed.coefficients + found.coefficients)

    def state_at(self, key: Array, at: Evaluated) -> MixtureState:
        """The mixture at a point, with new labels."""
        count, columns = len(self.slots), draw_slots(key, at.masses)
        components = jax.tree.map(
            lambda every, own: every.at[self.slots].set(own), self.state.components, at.components
        )
        weights, slots = at.weights, columns
        if self.rest is not None:
            rest = self._rest_weights()
            weights = (rest / jnp.sum(rest) * weights[-1]).at[self.slots].set(weights[:count])
            own = self.slots.astype(columns.dtype)[jnp.minimum(columns, count - 1)]
            slots = jnp.where(columns < count, own, self.rest)
        state = self.state._replace(components=components, weights=weights)
        return self.law.assigned(state, slots, self.rows.active)
