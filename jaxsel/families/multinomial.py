"""The multinomial probit, sampled on an unidentified scale (McCulloch and Rossi, 1994).

Utilities are differences from the base alternative, number zero. The point holds each other
alternative's coefficients on the person's covariates, the common ones on the alternatives'
covariates, and the errors' covariance. Reports divide by the first error's standard deviation.
"""

from collections.abc import Sequence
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
from jaxsel.numerics import draws, ghk, linalg
from jaxsel.numerics.arrays import namespace
from jaxsel.numerics.elementary import stored

#: The default prior's degrees of freedom, beyond the number of utilities.
EXTRA_DF = 3
#: Among a run's other draws, the standard deviation that the parameters were divided by.
FREE_SCALE = "free_scale"
_LATTICE_POINTS = 64


class ChoiceData(NamedTuple):
    """`person` is (regressor, row) and `varying` is (utility, regressor, row), less the base's.

    `rivals` are each row's other alternatives, in the order of its GHK paths. Any order is valid,
    and by default it is their own.
    """

    person: Array
    varying: Array
    response: Array
    weight: Array
    rivals: tuple[Array, ...] = ()
    paths: ghk.Paths | None = None

    @property
    def coefficient_count(self) -> int:
        return len(self.varying) * len(self.person) + self.varying.shape[1]


class ChoicePrior(NamedTuple):
    coefficients: NormalPrior
    covariance: tuple[RegressionPrior, ...]


def mean_utilities(coefficients: Array, person: Array, varying: Array) -> Array:
    size, count = len(varying), len(person)
    own = coefficients[: size * count].reshape(size, count) @ person
    return own + namespace(own).stack([coefficients[size * count :] @ part for part in varying])


@cache
def _lattice(dimensions: int) -> np.ndarray:
    """Evenly spread points of the unit cube: Sobol's, moved to the centres of their cells."""
    from scipy.stats import qmc

    if dimensions == 0:
        return np.zeros((1, 0))
    count = _LATTICE_POINTS * (1 if dimensions == 1 else 4)
    return qmc.Sobol(dimensions, scramble=False).random(count) + 0.5 / count


def choice_region(
    means: Array, covariance: Array, choice: Array | int, rivals: Sequence[Array] = ()
) -> ghk.Region:
    """Where no rival's utility is above the chosen one. The covariance may vary by row too."""
    size, choice = len(means), jnp.broadcast_to(choice, means.shape[1:])
    rivals = rivals or [j + (choice <= j) for j in range(size)]

    def indicators(alternative: Array) -> Array:
        return jax.nn.one_hot(alternative - 1, size, dtype=means.dtype, axis=0)

    contrasts = jnp.stack([indicators(choice) - indicators(rival) for rival in rivals])
    half = jnp.einsum("aj...,jk...->ak...", contrasts, covariance)
    spread = sum(half[:, None, k] * contrasts[None, :, k] for k in range(size))
    gaps = sum(contrasts[:, k] * means[k] for k in range(size))
    return ghk.box([None] * size, list(gaps), linalg.many_choleskys(spread))  # type: ignore[call-overload, arg-type]


def choice_probability(means: Array, covariance: Array, choice: int) -> Array:
    """Each row's chance of one alternative. All rows take the same paths, so equal rows agree."""
    region = choice_region(means, covariance, choice)

    def add(total: Array, uniforms: Array) -> tuple[Array, None]:
        return total + jnp.exp(ghk.log_weight(region, uniforms)), None

    points = jnp.asarray(_lattice(len(means) - 1), means.dtype)
    return jax.lax.scan(add, 0 * means[0], points)[0] / len(points)


def _products(data: ChoiceData) -> Array:
    """X_j'X_k for the full designs of every two utilities."""
    size = len(data.varying)
    xp = namespace(data)
    own = xp.einsum("jk,an->jkan", xp.eye(size, dtype=data.person.dtype), data.person)
    designs = xp.concatenate([own.reshape(size, -1, own.shape[-1]), data.varying], axis=1)
    return xp.tensordot(designs, designs, (2, 2)).swapaxes(1, 2)


def _exchangeable(data: ChoiceData) -> Array:
    """The covariance of differences between independent utilities, whichever is the base."""
    return (namespace(data).eye(len(data.varying), dtype=data.person.dtype) + 1) / 2


def _moments(data: ChoiceData) -> Array:
    """The coefficients' information in a row, if such utilities were observed."""
    precision = linalg.inverse(_exchangeable(data))
    return namespace(data).tensordot(precision, _products(data)) / len(data.weight)


def _cross_products(pulls: Array, person: Array, varying: Array) -> Array:
    """Of the full designs with a vector for each utility."""
    common = sum(part @ pulls[j] for j, part in enumerate(varying))
    return namespace(pulls).append(pulls @ person.T, common)


def with_strongest_rivals_first(data: ChoiceData) -> ChoiceData:
    """By least squares on the choices. Paths vary far less if their tightest limits come first."""
    xp, (person, varying, response, *_) = namespace(data), data
    chosen = (response == xp.arange(len(varying) + 1)[:, None]).astype(person.dtype)
    pulls = linalg.inverse(_exchangeable(data)) @ (chosen[1:] - chosen[0])
    rough = linalg.solve(_moments(data), _cross_products(pulls, person, varying))
    utilities = xp.vstack([0 * chosen[0], mean_utilities(rough, person, varying)])
    order = xp.argsort(xp.where(chosen > 0, xp.inf, -utilities), axis=0)
    return data._replace(rivals=tuple(order[:-1]))


@dataclass(frozen=True)
class Multinomial(Family[ChoiceData, ChoicePrior]):
    def split(self, point: Array, data: ChoiceData) -> tuple[Array, Array]:
        """The coefficients, and the entries of the covariance."""
        return point[: data.coefficient_count], point[data.coefficient_count :]

    def start(self, data: ChoiceData) -> Array:
        return jnp.append(
            jnp.zeros(data.coefficient_count, data.person.dtype),
            covariances.entries_of(_exchangeable(data)),
        )

    def unit_log_likelihoods(self, point: Array, data: ChoiceData) -> Array:
        (coefficients, entries), size = self.split(point, data), len(data.varying)
        means = mean_utilities(coefficients, data.person, data.varying)
        spread = covariances.matrix(entries, size)
        return ghk.log_chance(choice_region(means, spread, data.response, data.rivals), data.paths)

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
        spread, moments, size = _exchangeable(data), _moments(data), len(data.varying)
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
        return tuple(utilities), data._replace(response=choice, rivals=())


@dataclass(frozen=True)
class UtilitySweep(FamilyKernel[ChoiceData, ChoicePrior]):
    """Each utility given the others, then the coefficients, then the covariance.

    Attributes:
        sweeps: how many of those make a step.
    """

    sweeps: int = 1

    def report(self, kept: SweepState, data: Prepared, prior: ChoicePrior) -> Record:
        scale = jnp.exp(kept.point[-len(data.observed.varying)] / 2)
        return super().report(kept, data, prior) | {FREE_SCALE: scale}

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
        person, varying, response, *_ = data.observed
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

        shift = _cross_products(precision @ jnp.stack(utilities), person, varying)
        own = prior.coefficients
        coefficients = linalg.gaussian_from_precision(
            jnp.tensordot(precision, data.summaries) + own.precision,
            shift + own.precision @ own.mean,
            draws.normal(keys[-2], shift.shape, shift.dtype),
        )
        errors = stored(jnp.stack(utilities) - mean_utilities(coefficients, person, varying))
        entries = covariances.draw(keys[-1], covariances.conditional(prior.covariance, errors))
        return SweepState(jnp.append(coefficients, entries), tuple(utilities))
