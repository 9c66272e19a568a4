"""Mixtures of normals: finite, or by a Dirichlet process (van Hasselt's Algorithms 4 and 5).

Each component is a chain of regressions with an intercept. Its normal-inverse-Wishart prior is
the paper's, written for the product of the common factor c_u and the component's matrix, so
that the data do not pin c_u down and it moves freely.

The Dirichlet process uses a fixed number of slots. Given the partition of the rows, the process
gives its occupied components Dirichlet weights and breaks the remaining stick among new ones
(Pitman, 1996). That is exact but for the last free slot, which takes all that is left; `truncated`
records when a row lands there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.system import Layout
from jaxsel.mcmc.blocks.components import (
    component_priors,
    draw_slots,
    errors_in,
    normal_components,
    relative_masses,
)
from jaxsel.mcmc.blocks.covariance import Covariance, draw_regressions, update_regression
from jaxsel.mcmc.blocks.metropolis import slice_step
from jaxsel.mcmc.blocks.rows import RowErrors, innovation
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.numerics import draws
from jaxsel.numerics.elementary import stored


class MixturePrior(NamedTuple):
    """What a mixture adds to the regressions' prior.

    Attributes:
        spread: a component's mean has this multiple of its covariance as prior covariance.
        factor_shape, factor_rate: the inverse gamma prior of c_u.
        weight: the Dirichlet parameter of a finite mixture.
        concentration_shape, concentration_rate: the gamma prior of a Dirichlet process's.
    """

    spread: Array
    factor_shape: Array
    factor_rate: Array
    weight: Array
    concentration_shape: Array
    concentration_rate: Array


class MixtureState(NamedTuple):
    """`components` has a leading axis over slots; each of its links starts with an intercept."""

    components: Covariance
    weights: Array
    factor: Array
    concentration: Array
    counts: Array
    truncated: Array
    slots: Array | None


@dataclass(frozen=True)
class MixtureErrors(ErrorLaw[MixtureState]):
    """A mixture with `size` components. Only the `probits` have a fixed scale and location."""

    free_scale: bool = True
    size: int = 2

    def draw_weights(
        self, key: Array, state: MixtureState, prior: SystemPrior
    ) -> tuple[Array, Array]:
        """The weights and the concentration, given the counts."""
        masses = draws.gamma(key, prior.law.weight + state.counts)
        return masses / jnp.sum(masses), state.concentration

    def weight_shapes(self, state: MixtureState, prior: SystemPrior) -> tuple[Array, Array]:
        """The Dirichlet parameter of one weight, and the sum of all of them."""
        return prior.law.weight, self.size * prior.law.weight

    def leading_slots(self, most: int) -> int:
        """How many slots a move may take for components of their own."""
        return min(most, self.size)

    def overflows(self, before: Array, after: Array) -> Array:
        """Whether the slots ran out, from the counts before and after rows were assigned."""
        return jnp.array(False)

    def _with_probits(self, components: Covariance) -> Covariance:
        """The components, in all of which a probit's error is standard normal."""
        links, variances = list(components.links), components.variances
        for j in self.probits:
            links[j] = jnp.zeros_like(links[j])
            variances = variances.at[:, j].set(1.0)
        return Covariance(tuple(links), variances)

    def members(self, slots: Array, active: Sequence[Array]) -> tuple[Array, Array]:
        """Each slot's rows as a mask, and the number of them that say anything about it."""
        members = stored((slots == jnp.arange(self.size)[:, None]).astype(active[0].dtype))
        covered = self.covered(active)
        return members, members @ (sum(covered[1:], covered[0]) > 0).astype(members.dtype)

    def _blank(self, components: Covariance, prior: SystemPrior, factor: Array) -> MixtureState:
        zeros = jnp.zeros(self.size, factor.dtype)
        concentration = prior.law.concentration_shape / prior.law.concentration_rate
        return MixtureState(components, zeros, factor, concentration, zeros, jnp.array(False), None)

    def init(
        self, key: Array, covariance: Covariance, rows: int, prior: SystemPrior
    ) -> MixtureState:
        keys, variances = jax.random.split(key, 3), covariance.variances
        shifts = draws.normal(keys[0], (len(variances), self.size), variances.dtype)
        links = tuple(
            jnp.column_stack(
                [shifts[j] * jnp.sqrt(variances[j]) / 2, jnp.tile(own, (self.size, 1))]
            )
            for j, own in enumerate(covariance.links)
        )
        components = self._with_probits(Covariance(links, jnp.tile(variances, (self.size, 1))))
        state = self._blank(components, prior, jnp.ones_like(variances[0]))
        used = jnp.arange(self.size) < self.starting_size(keys[1])
        weights = (used / jnp.sum(used)).astype(variances.dtype)
        return self.draw_rows(keys[2], state._replace(weights=weights), rows)

    def starting_size(self, key: Array) -> int | Array:
        return self.size

    def row_errors(self, state: MixtureState) -> RowErrors:
        return errors_in(state.components, lambda values: stored(values[state.slots]))

    def _assign(
        self,
        key: Array,
        layout: Layout,
        state: MixtureState,
        errors: Sequence[Array],
        active: Sequence[Array],
    ) -> Array:
        law = errors_in(state.components, lambda values: values[:, None])
        log_masses = jnp.log(state.weights)[:, None]
        for j, precision in enumerate(law.precisions):
            square = innovation(layout, law, errors, j) ** 2
            log_masses += 0.5 * active[j] * (jnp.log(precision) - precision * square)
        return draw_slots(key, relative_masses(stored(log_masses)))

    def _draw_factor(self, key: Array, state: MixtureState, prior: SystemPrior) -> Array:
        """c_u given the occupied components; the empty ones must be redrawn after it."""
        occupied, power, slope = state.counts > 0, 0.0, 0.0
        for j, own in enumerate(prior.regressions):
            if j in self.probits:
                continue
            gaps = state.components.links[j][:, 1:] - own.mean
            squares = own.rate + 0.5 * jnp.sum((gaps @ own.precision) * gaps, axis=1)
            power += jnp.sum(occupied) * (own.shape + len(own.mean) / 2)  # type: ignore[assignment]
            slope += jnp.sum(jnp.where(occupied, squares / state.components.variances[:, j], 0))  # type: ignore[assignment]

        def log_density(x: Array) -> Array:
            law = prior.law
            return (
                (power - law.factor_shape) * x - slope * jnp.exp(x) - law.factor_rate / jnp.exp(x)
            )

        return jnp.exp(slice_step(key, jnp.log(state.factor), log_density, 2.0))

    def _draw_components(self, key: Array, priors: list, products: list) -> Covariance:
        def one(key: Array, own: list[Array]) -> Covariance:
            laws = [update_regression(p, x, x[0, 0]) for p, x in zip(priors, own, strict=True)]
            return draw_regressions(key, laws, [True] * len(laws))

        return self._with_probits(jax.vmap(one)(jax.random.split(key, self.size), products))

    def update(
        self,
        key: Array,
        layout: Layout,
        state: MixtureState,
        errors: Sequence[Array],
        active: Sequence[Array],
        prior: SystemPrior,
    ) -> MixtureState:
        keys = jax.random.split(key, 4)
        state = self.assigned(state, self._assign(keys[0], layout, state, errors, active), active)
        return self.update_given_slots(keys[1:], layout, state, errors, active, prior)

    def assigned(self, state: MixtureState, slots: Array, active: Sequence[Array]) -> MixtureState:
        """The state with its rows in these slots."""
        counts = self.members(slots, active)[1]
        truncated = self.overflows(state.counts, counts)
        return state._replace(slots=slots, counts=counts, truncated=truncated)

    def update_given_slots(
        self,
        keys: Array,
        layout: Layout,
        state: MixtureState,
        errors: Sequence[Array],
        active: Sequence[Array],
        prior: SystemPrior,
    ) -> MixtureState:
        """All but the slots, from three keys. The weights and empty components are not read."""
        assert state.slots is not None
        members = self.members(state.slots, active)[0]
        weights, concentration = self.draw_weights(keys[0], state, prior)
        factor, products = self._draw_factor(keys[1], state, prior), []
        for j, equation in enumerate(layout.equations):
            columns = [active[j], *(active[j] * errors[k] for k in (*equation.links, j))]
            order = range(len(columns))
            lower = {
                (a, b): members @ (columns[a] * columns[b]) for a in order for b in order[: a + 1]
            }
            entries = jnp.array([[lower[max(a, b), min(a, b)] for b in order] for a in order])
            products.append(jnp.moveaxis(entries, -1, 0))
        components = self._draw_components(keys[2], component_priors(prior, factor), products)
        return state._replace(
            components=components, weights=weights, factor=factor, concentration=concentration
        )

    def draw_prior(self, key: Array, layout: Layout, prior: SystemPrior) -> MixtureState:
        keys = jax.random.split(key, 3)
        factor = prior.law.factor_rate / draws.gamma(keys[0], prior.law.factor_shape)
        priors = component_priors(prior, factor)
        empty = [jnp.zeros((self.size, *[len(p.mean) + 1] * 2), factor.dtype) for p in priors]
        state = self._blank(self._draw_components(keys[1], priors, empty), prior, factor)
        weights, concentration = self.draw_weights(keys[2], state, prior)
        return state._replace(weights=weights, concentration=concentration)

    def draw_rows(self, key: Array, state: MixtureState, rows: int) -> MixtureState:
        slots = draw_slots(key, jnp.broadcast_to(state.weights[:, None], (self.size, rows)))
        counts = jnp.bincount(slots, length=self.size).astype(state.weights.dtype)
        return state._replace(slots=slots, counts=counts)

    def without_rows(self, state: MixtureState) -> MixtureState:
        return state._replace(slots=None)

    def moments(self, layout: Layout, state: MixtureState) -> tuple[Array, Array, list[Array]]:
        means, covariances = normal_components(layout, state.components)
        mean = state.weights @ means
        between = ((means - mean).T * state.weights) @ (means - mean)
        return mean, between + jnp.tensordot(state.weights, covariances, 1), []

    def details(self, layout: Layout, state: MixtureState) -> dict[str, Array]:
        """The components, centred, with each discrete equation at unit overall variance.

        The origin, units and factor are what that hides of the state.
        """
        means, covariances = normal_components(layout, state.components)
        mean, matrix, _ = self.moments(layout, state)
        discrete = jnp.array([equation.rule.discrete for equation in layout.equations])
        units = jnp.where(discrete, jnp.sqrt(jnp.diagonal(matrix)), 1.0)
        return {
            "component_weights": state.weights,
            "component_means": (means - mean) / units,
            "component_covariances": covariances / jnp.outer(units, units),
            "component_rows": state.counts,
            "component_origin": mean,
            "component_units": units,
            "component_factor": state.factor,
        }


@dataclass(frozen=True)
class DirichletErrors(MixtureErrors):
    """A Dirichlet-process mixture, held in `size` slots."""

    size: int = 30

    def starting_size(self, key: Array) -> Array:
        return jax.random.randint(key, (), 1, 4)

    def draw_weights(
        self, key: Array, state: MixtureState, prior: SystemPrior
    ) -> tuple[Array, Array]:
        keys, law, empty = jax.random.split(key, 4), prior.law, state.counts == 0
        rows, occupied = jnp.sum(state.counts), jnp.sum(~empty)
        u = draws.uniform(keys[0], (self.size + 1,), rows.dtype)
        # Escobar and West (1995); with no rows this is a draw from the prior.
        shapes = jnp.stack([state.concentration + 1, jnp.maximum(rows, 1)])
        first, second = draws.gamma(keys[1], shapes)
        rate = law.concentration_rate - jnp.where(rows > 0, jnp.log(first / (first + second)), 0)
        shape = law.concentration_shape + occupied - 1
        shape += (rows == 0) | _takes_higher_shape(u[-1], shape, rows, rate)
        masses = draws.gamma(keys[2], jnp.append(jnp.where(empty, 1.0, state.counts), shape))
        concentration = masses[-1] / rate

        stick = draws.gamma(keys[3], concentration)
        log_left = jnp.where(empty, jnp.log(u[:-1]) / concentration, 0.0)
        before = jnp.exp(jnp.cumsum(log_left) - log_left)
        pieces = before * jnp.where(_last(empty), 1.0, -jnp.expm1(log_left))
        masses = jnp.where(empty, jnp.where(rows > 0, stick, 1.0) * pieces, masses[:-1])
        return masses / jnp.sum(masses), concentration

    def weight_shapes(self, state: MixtureState, prior: SystemPrior) -> tuple[Array, Array]:
        return 0 * state.concentration, state.concentration

    def leading_slots(self, most: int) -> int:
        return min(most, self.size - 1)

    def overflows(self, before: Array, after: Array) -> Array:
        return jnp.all(after > 0) | jnp.any(_last(before == 0) & (after > 0))

    def details(self, layout: Layout, state: MixtureState) -> dict[str, Array]:
        return super().details(layout, state) | {
            "components": jnp.sum(state.counts > 0).astype(state.weights.dtype),
            "concentration": state.concentration,
            "truncated": state.truncated,
        }


def _takes_higher_shape(u: Array, shape: Array, rows: Array, rate: Array) -> Array:
    """Which of Escobar and West's two gammas a uniform picks: the odds are shape : rows x rate."""
    return u * (shape + rows * rate) < shape


def _last(mask: Array) -> Array:
    """The mask with just its last true entry."""
    return mask & (jnp.cumsum(mask) == jnp.sum(mask))
