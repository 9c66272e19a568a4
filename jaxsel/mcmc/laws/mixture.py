"""Mixtures of normals: finite, or by a Dirichlet process (van Hasselt's Algorithms 4 and 5).

Each component is a chain of regressions with an intercept. Its normal-inverse-Wishart prior is
the paper's, written for the product of the common factor c_u and the component's matrix, so
that the data do not pin c_u down and it moves freely.

The Dirichlet process uses a fixed number of slots. Given the partition of the rows, the process
gives its occupied components Dirichlet weights and breaks the remaining stick among new ones
(Pitman, 1996). That is exact but for the last free slot, which takes all that is left; `truncated`
records when a row lands there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.system import Layout
from jaxsel.mcmc.blocks.coefficients import link_matrix
from jaxsel.mcmc.blocks.covariance import Covariance, draw_regressions, update_regression
from jaxsel.mcmc.blocks.metropolis import slice_step
from jaxsel.mcmc.blocks.rows import RowErrors, innovation
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.prior import RegressionPrior, SystemPrior
from jaxsel.numerics import draws, linalg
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


def _component_priors(prior: SystemPrior, factor: Array) -> list[RegressionPrior]:
    priors = []
    for own in prior.regressions:
        precision = jnp.pad(own.precision * factor, ((1, 0), (1, 0)))
        precision = precision.at[0, 0].set(1 / prior.law.spread)
        mean = jnp.pad(own.mean, (1, 0))
        priors.append(own._replace(rate=own.rate * factor, mean=mean, precision=precision))
    return priors


def _errors_in(components: Covariance, pick: Callable[[Array], Array]) -> RowErrors:
    """The law of rows, where `pick` takes an array over slots to one over rows."""
    columns = [[pick(column) for column in links.T] for links in components.links]
    precisions = [pick(1 / variances) for variances in components.variances.T]
    return RowErrors([row[0] for row in columns], [row[1:] for row in columns], precisions)


def _draw_slots(key: Array, masses: Array) -> Array:
    """A slot for each row, from unnormalised probabilities of shape (slots, rows)."""
    count = len(masses)
    running = jnp.tri(count, dtype=masses.dtype) @ masses
    level = draws.uniform(key, masses.shape[1:], masses.dtype) * running[-1]
    return (jnp.ones(count - 1, masses.dtype) @ (running[:-1] < level)).astype(jnp.int32)


def _largest(rows: Array) -> Array:
    """The maximum over the first axis, as element-wise steps that vectorise."""
    largest = rows[0]
    for row in rows[1:]:
        largest = jnp.maximum(largest, row)
    return stored(largest)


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
        return _errors_in(state.components, lambda values: stored(values[state.slots]))

    def _assign(
        self,
        key: Array,
        layout: Layout,
        state: MixtureState,
        errors: Sequence[Array],
        active: Sequence[Array],
    ) -> Array:
        law = _errors_in(state.components, lambda values: values[:, None])
        log_masses = jnp.log(state.weights)[:, None]
        for j, precision in enumerate(law.precisions):
            square = innovation(layout, law, errors, j) ** 2
            log_masses += 0.5 * active[j] * (jnp.log(precision) - precision * square)
        log_masses = stored(log_masses)
        return _draw_slots(key, jnp.exp(log_masses - _largest(log_masses)))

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
        slots = self._assign(keys[0], layout, state, errors, active)
        members, counts = self.members(slots, active)
        truncated = self.overflows(state.counts, counts)
        state = state._replace(slots=slots, counts=counts, truncated=truncated)
        weights, concentration = self.draw_weights(keys[1], state, prior)
        factor, products = self._draw_factor(keys[2], state, prior), []
        for j, equation in enumerate(layout.equations):
            columns = [active[j], *(active[j] * errors[k] for k in (*equation.links, j))]
            order = range(len(columns))
            lower = {
                (a, b): members @ (columns[a] * columns[b]) for a in order for b in order[: a + 1]
            }
            entries = jnp.array([[lower[max(a, b), min(a, b)] for b in order] for a in order])
            products.append(jnp.moveaxis(entries, -1, 0))
        components = self._draw_components(keys[3], _component_priors(prior, factor), products)
        return state._replace(
            components=components, weights=weights, factor=factor, concentration=concentration
        )

    def draw_prior(self, key: Array, layout: Layout, prior: SystemPrior) -> MixtureState:
        keys = jax.random.split(key, 3)
        factor = prior.law.factor_rate / draws.gamma(keys[0], prior.law.factor_shape)
        priors = _component_priors(prior, factor)
        empty = [jnp.zeros((self.size, *[len(p.mean) + 1] * 2), factor.dtype) for p in priors]
        state = self._blank(self._draw_components(keys[1], priors, empty), prior, factor)
        weights, concentration = self.draw_weights(keys[2], state, prior)
        return state._replace(weights=weights, concentration=concentration)

    def draw_rows(self, key: Array, state: MixtureState, rows: int) -> MixtureState:
        slots = _draw_slots(key, jnp.broadcast_to(state.weights[:, None], (self.size, rows)))
        counts = jnp.bincount(slots, length=self.size).astype(state.weights.dtype)
        return state._replace(slots=slots, counts=counts)

    def without_rows(self, state: MixtureState) -> MixtureState:
        return state._replace(slots=None)

    def normal_components(self, layout: Layout, state: MixtureState) -> tuple[Array, Array]:
        """Each component's mean and covariance."""

        def one(component: Covariance) -> tuple[Array, Array]:
            plain = component._replace(links=tuple(links[1:] for links in component.links))
            shifts = jnp.stack([links[0] for links in component.links])
            unit = link_matrix(layout, plain.links).astype(shifts.dtype)
            return linalg.solve_lower(unit, shifts), plain.matrix(layout)

        return jax.vmap(one)(state.components)

    def moments(self, layout: Layout, state: MixtureState) -> tuple[Array, Array, list[Array]]:
        means, covariances = self.normal_components(layout, state)
        mean = state.weights @ means
        between = ((means - mean).T * state.weights) @ (means - mean)
        return mean, between + jnp.tensordot(state.weights, covariances, 1), []

    def details(self, layout: Layout, state: MixtureState) -> dict[str, Array]:
        """The components, centred, with each discrete equation at unit overall variance."""
        means, covariances = self.normal_components(layout, state)
        mean, matrix, _ = self.moments(layout, state)
        discrete = jnp.array([equation.rule.discrete for equation in layout.equations])
        units = jnp.where(discrete, jnp.sqrt(jnp.diagonal(matrix)), 1.0)
        return {
            "component_weights": state.weights,
            "component_means": (means - mean) / units,
            "component_covariances": covariances / jnp.outer(units, units),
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
