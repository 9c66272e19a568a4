"""The multinomial probit, sampled on an unidentified scale (McCulloch and Rossi, 1994).

Utilities are differences from the base alternative, number zero. The point holds each other
alternative's coefficients on the person's covariates, the common ones on the alternatives'
covariates, and the errors' covariance. Reports divide by the first error's standard deviation.
"""

from dataclasses import dataclass
from functools import cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.families import covariances
from jaxsel.families.base import Family, FamilyKernel, Prepared, SweepState
from jaxsel.mcmc import prior as priors
from jaxsel.mcmc.driver import Record
from jaxsel.mcmc.prior import NormalPrior, RegressionPrior
from jaxsel.numerics import draws, linalg, normal
from jaxsel.numerics.arrays import namespace
from jaxsel.numerics.elementary import stored

#: The default prior's degrees of freedom, beyond the number of utilities.
EXTRA_DF = 3
_LATTICE_POINTS = 64


class ChoiceData(NamedTuple):
    """`person` is (regressor, row) and `varying` is (utility, regressor, row), less the base's."""

    person: Array
    varying: Array
    response: Array
    weight: Array

    @property
    def coefficient_count(self) -> int:
        return len(self.varying) * len(self.person) + self.varying.shape[1]


class ChoicePrior(NamedTuple):
    coefficients: NormalPrior
    covariance: tuple[RegressionPrior, ...]


def mean_utilities(coefficients: Array, person: Array, varying: Array) -> Array:
    size, count = len(varying), len(person)
    own = coefficients[: size * count].reshape(size, count) @ person
    return own + jnp.stack([coefficients[size * count :] @ part for part in varying])


@cache
def _lattice(dimensions: int) -> np.ndarray:
    """Evenly spread points of the unit cube: Sobol's, moved to the centres of their cells."""
    from scipy.stats import qmc

    if dimensions == 0:
        return np.zeros((1, 0))
    count = _LATTICE_POINTS * (1 if dimensions == 1 else 4)
    return qmc.Sobol(dimensions, scramble=False).random(count) + 0.5 / count


def choice_probability(means: Array, covariance: Array, choice: int) -> Array:
    """Each row's chance of one alternative, by the GHK recursion on fixed points."""
    size = len(means)
    # The chosen utility less each other one must be positive.
    utilities = np.vstack([np.zeros(size), np.eye(size)]).astype(means.dtype)
    contrasts = utilities[choice] - np.delete(utilities, choice, axis=0)
    gaps, factor = contrasts @ means, linalg.cholesky(contrasts @ covariance @ contrasts.T)

    def add(total: Array, log_u: Array) -> tuple[Array, None]:
        errors: list[Array] = []
        log_chance = jnp.zeros_like(total)
        for j in range(size):
            room = (gaps[j] + sum(factor[j, k] * e for k, e in enumerate(errors))) / factor[j, j]
            step = normal.log_cdf(room)
            log_chance += step
            if j < size - 1:
                errors.append(draws.invert_upper_tail(step + log_u[j]))
        return total + jnp.exp(log_chance), None

    points = np.log(_lattice(size - 1)).astype(means.dtype)
    return jax.lax.scan(add, 0 * gaps[0], points)[0] / len(points)


def _products(data: ChoiceData) -> Array:
    """X_j'X_k for the full designs of every two utilities."""
    size = len(data.varying)
    xp = namespace(data)
    own = xp.einsum("jk,an->jkan", xp.eye(size, dtype=data.person.dtype), data.person)
    designs = xp.concatenate([own.reshape(size, -1, own.shape[-1]), data.varying], axis=1)
    return xp.tensordot(designs, designs, (2, 2)).swapaxes(1, 2)


@dataclass(frozen=True)
class Multinomial(Family[ChoiceData, ChoicePrior]):
    def split(self, point: Array, data: ChoiceData) -> tuple[Array, Array]:
        """The coefficients, and the entries of the covariance."""
        return point[: data.coefficient_count], point[data.coefficient_count :]

    def _exchangeable(self, data: ChoiceData) -> Array:
        """The covariance of differences between independent utilities, whichever is the base."""
        return (namespace(data).eye(len(data.varying), dtype=data.person.dtype) + 1) / 2

    def start(self, data: ChoiceData) -> Array:
        return jnp.append(
            jnp.zeros(data.coefficient_count, data.person.dtype),
            covariances.entries_of(self._exchangeable(data)),
        )

    def unit_log_likelihoods(self, point: Array, data: ChoiceData) -> Array:
        (coefficients, entries), size = self.split(point, data), len(data.varying)
        means = mean_utilities(coefficients, data.person, data.varying)
        spread = covariances.matrix(entries, size)
        chances = jnp.stack([choice_probability(means, spread, j) for j in range(size + 1)])
        return jnp.log(chances[data.response, jnp.arange(len(data.response))])

    def natural(self, point: Array, data: ChoiceData) -> Array:
        (coefficients, entries), size = self.split(point, data), len(data.varying)
        spread = covariances.sigmas_and_rhos(entries, size)
        scaled = jnp.append(coefficients, spread[1:size]) / spread[0]
        return jnp.append(scaled, spread[size:])

    def point_at(self, values: Array, data: ChoiceData) -> Array:
        coefficients, rest = self.split(values, data)
        spread = covariances.reported_matrix(jnp.insert(rest, 0, 1), len(data.varying))
        return jnp.append(coefficients, covariances.entries_of(spread))

    def default_prior(self, data: ChoiceData) -> ChoicePrior:
        spread, size = self._exchangeable(data), len(data.varying)
        moments = namespace(data).tensordot(linalg.inverse(spread), _products(data)) / len(
            data.weight
        )
        coefficients = NormalPrior(0 * moments[0], moments / priors.COEFFICIENT_SPREAD**2)
        layout, df = covariances.chain_layout(size), size + EXTRA_DF
        return ChoicePrior(coefficients, priors.inverse_wishart(layout, df, df * spread))

    def draw_prior(self, key: Array, data: ChoiceData, prior: ChoicePrior) -> Array:
        first, second = jax.random.split(key)
        return jnp.append(
            prior.coefficients.draw(first), covariances.draw(second, prior.covariance)
        )

    def simulate(
        self, key: Array, point: Array, data: ChoiceData
    ) -> tuple[tuple[Array, ...], ChoiceData]:
        coefficients, entries = self.split(point, data)
        means = mean_utilities(coefficients, data.person, data.varying)
        factor = linalg.cholesky(covariances.matrix(entries, len(means)))
        utilities = means + factor @ draws.normal(key, means.shape, means.dtype)
        choice = jnp.argmax(jnp.vstack([0 * means[0], utilities]), axis=0)
        return tuple(utilities), data._replace(response=choice)


@dataclass(frozen=True)
class UtilitySweep(FamilyKernel[ChoiceData, ChoicePrior]):
    """Each utility given the others, then the coefficients, then the covariance.

    Attributes:
        sweeps: how many of those make a step.
    """

    sweeps: int = 1

    def prepare(self, data: ChoiceData, prior: ChoicePrior) -> Prepared:
        return Prepared(data, _products(data))

    def init(self, key: Array, data: Prepared, prior: ChoicePrior) -> SweepState:
        point, size = self.family.start(data.observed), len(data.observed.varying)
        point = point.at[data.observed.coefficient_count :].add(
            draws.uniform(key, (covariances.entry_count(size),), point.dtype) - 0.5
        )
        chosen = [data.observed.response == j + 1 for j in range(size)]
        return SweepState(point, tuple(jnp.where(own, 1, -1).astype(point.dtype) for own in chosen))

    def step(
        self, key: Array, state: SweepState, data: Prepared, prior: ChoicePrior
    ) -> tuple[SweepState, Record]:
        def again(count: Array, state: SweepState) -> SweepState:
            return self.sweep(jax.random.fold_in(key, count), state, data, prior)

        return jax.lax.fori_loop(0, self.sweeps, again, state), {}

    def sweep(
        self, key: Array, state: SweepState, data: Prepared, prior: ChoicePrior
    ) -> SweepState:
        person, varying, response, _ = data.observed
        (coefficients, entries), size = self.family.split(state.point, data.observed), len(varying)
        precision, keys = covariances.precision(entries, size), jax.random.split(key, size + 2)
        means, utilities = stored(mean_utilities(coefficients, person, varying)), list(state.latent)
        for j in range(size):
            others = [k for k in range(size) if k != j]
            pull = sum(precision[j, k] * (utilities[k] - means[k]) for k in others)
            mean, spread = means[j] - pull / precision[j, j], precision[j, j] ** -0.5
            rival = reduce(jnp.maximum, [utilities[k] for k in others], 0 * mean)
            side = jnp.where(response == j + 1, 1, -1).astype(mean.dtype)
            noise = draws.normal_above(keys[j], stored(side * (rival - mean) / spread))
            utilities[j] = stored(mean + side * spread * noise)

        pulls = precision @ jnp.stack(utilities)
        shift = jnp.append(pulls @ person.T, sum(part @ pulls[j] for j, part in enumerate(varying)))
        own = prior.coefficients
        coefficients = linalg.gaussian_from_precision(
            jnp.tensordot(precision, data.summaries) + own.precision,
            shift + own.precision @ own.mean,
            draws.normal(keys[-2], shift.shape, shift.dtype),
        )
        errors = stored(jnp.stack(utilities) - mean_utilities(coefficients, person, varying))
        entries = covariances.draw(keys[-1], covariances.conditional(prior.covariance, errors))
        return SweepState(jnp.append(coefficients, entries), tuple(utilities))
