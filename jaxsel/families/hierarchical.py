"""Random intercepts and slopes: y = x'b + z'u_g + e, with u_g ~ N(0, S) (Li and Tobias, 2.4).

The point holds b, the log variance of e, and S. A unit is a group.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.families import covariances
from jaxsel.families.base import BlockFamily, FamilyKernel, Padded, Prepared, SweepState
from jaxsel.families.linear import log_variance_density, variance_prior
from jaxsel.latent.blocks import Block, Exp
from jaxsel.mcmc import prior as priors
from jaxsel.mcmc.driver import Record
from jaxsel.mcmc.padding import FINE, PaddedPosterior, padded_least_squares, with_spare_columns
from jaxsel.mcmc.prior import NormalPrior, RegressionPrior
from jaxsel.mle.twostep import least_squares
from jaxsel.numerics import draws, linalg, normal
from jaxsel.numerics.arrays import group_sums, namespace, padded_to, roomy_rows, roomy_size
from jaxsel.numerics.elementary import log

#: The default prior's scale for S, in least-squares residual variances.
RANDOM_SCALE = 0.04
_LEAST_LOG_SHARE = -12.0  # Of such a variance: where maximum likelihood reports a boundary.


class HierarchicalData(NamedTuple):
    """`random` holds z, a row per term. `groups` numbers each row's group; `weight` is by group."""

    fixed: Array
    random: Array
    groups: Array
    response: Array
    weight: Array


class HierarchicalPrior(NamedTuple):
    coefficients: NormalPrior
    variance: RegressionPrior
    random: tuple[RegressionPrior, ...]


def _by_group(left: Array, right: Array, data: HierarchicalData) -> Array:
    """Each group's cross products, with the groups along the last axis."""
    terms = left.T[:, :, None] * right.T[:, None]
    return jnp.moveaxis(jax.ops.segment_sum(terms, data.groups, len(data.weight)), 0, -1)


def _effect_factors(entries: Array, own_products: Array, variance: Array) -> list[list[Array]]:
    """The Cholesky factor of each group's conditional precision of its effects."""
    precision = covariances.precision(entries, len(own_products))
    return linalg.many_choleskys(precision[..., None] + own_products / variance)


@dataclass(frozen=True)
class Hierarchical(BlockFamily[HierarchicalData, HierarchicalPrior]):
    def split(self, point: Array, data: HierarchicalData) -> tuple[Array, Array, Array]:
        """The coefficients, the variance of e, and the entries of S."""
        count = len(data.fixed)
        return point[:count], jnp.exp(point[count]), point[count + 1 :]

    def _rough(self, data: HierarchicalData) -> tuple[Array, Array, Array]:
        """Least squares, its variance, and an S that would explain as much in each direction."""
        ones = namespace(data).ones_like(data.response)
        coefficients, variance, _ = least_squares(data.fixed, data.response, ones)
        spread = variance * linalg.inverse(linalg.gram(data.random, ones / len(ones)))
        return coefficients, variance, spread

    def start(self, data: HierarchicalData) -> Array:
        coefficients, variance, spread = self._rough(data)
        entries = covariances.entries_of(0.3 * spread)
        xp = namespace(data)
        return xp.concatenate([coefficients, xp.log(variance / 2)[None], entries])

    def blocks(self, data: HierarchicalData) -> tuple[Block, ...]:
        xp, size = namespace(data), len(data.random)
        count = covariances.entry_count(size)
        least = covariances.entries_of(self._rough(data)[2])[-size:] + _LEAST_LOG_SHARE
        limits = xp.append(xp.full(count - size, -xp.inf, least.dtype), least), np.inf
        return (
            Block("outcome", size=len(data.fixed)),
            Block("sigma", "sigma", transform=Exp(0.5)),
            Block("random", "sigma", count, covariances.Spread(size), limits),
        )

    def padded(self, data: HierarchicalData) -> Padded[HierarchicalData]:
        """The spare rows make a group of weight zero."""
        (count, rows), size, groups = data.fixed.shape, len(data.random), len(data.weight)
        room, length = roomy_size(count, 8), roomy_rows(rows)
        numbers = np.pad(data.groups.astype(int), (0, length - rows), constant_values=groups)
        larger = HierarchicalData(
            padded_to(data.fixed, room, length),
            padded_to(data.random, size, length),
            numbers,  # type: ignore[arg-type]
            padded_to(data.response, length),
            padded_to(data.weight, roomy_rows(groups + 1)),
        )
        total = room + 1 + covariances.entry_count(size)
        return Padded(larger, total, np.r_[:count, room:total])

    def unit_log_likelihoods(self, point: Array, data: HierarchicalData) -> Array:
        coefficients, variance, entries = self.split(point, data)
        error, size = data.response - coefficients @ data.fixed, len(data.random)
        factors = _effect_factors(entries, _by_group(data.random, data.random, data), variance)
        pull = linalg.many_solves(
            factors, _by_group(data.random, error[None], data)[:, 0] / variance
        )
        rows = -0.5 * (error**2 / variance + jnp.log(variance)) - normal.LOG_SQRT_2PI
        total = group_sums(rows, data.groups, len(data.weight))
        total += sum(0.5 * pull[j] ** 2 - log(factors[j][j]) for j in range(size))
        return total - 0.5 * jnp.sum(entries[-size:])

    def default_prior(self, data: HierarchicalData) -> HierarchicalPrior:
        (_, variance, spread), size = self._rough(data), len(data.random)
        return HierarchicalPrior(
            priors.weak_coefficients(data.fixed, data.response**0, data.response),
            variance_prior(priors.VARIANCE_SHAPE, priors.VARIANCE_RATE * variance),
            priors.inverse_wishart(covariances.chain_layout(size), size + 1, RANDOM_SCALE * spread),
        )

    def log_prior(self, point: Array, data: HierarchicalData, prior: HierarchicalPrior) -> Array:
        coefficients, variance, entries = self.split(point, data)
        total = log_variance_density(prior.variance, jnp.log(variance))
        total += prior.coefficients.log_density(coefficients)
        return total + covariances.log_prior(entries, prior.random)

    def draw_prior(self, key: Array, data: HierarchicalData, prior: HierarchicalPrior) -> Array:
        keys = jax.random.split(key, 3)
        spreads = map(covariances.draw, keys[1:], ([prior.variance], prior.random))
        return jnp.concatenate([prior.coefficients.draw(keys[0]), *spreads])

    def simulate(
        self, key: Array, point: Array, data: HierarchicalData
    ) -> tuple[Array, HierarchicalData]:
        (coefficients, variance, entries), size = self.split(point, data), len(data.random)
        first, second = jax.random.split(key)
        effects = draws.normal(first, (size, len(data.weight)), point.dtype)
        effects = linalg.cholesky(covariances.matrix(entries, size)) @ effects
        mean = coefficients @ data.fixed + jnp.sum(effects[:, data.groups] * data.random, 0)
        noise = draws.normal(second, mean.shape, mean.dtype)
        return effects, data._replace(response=mean + jnp.sqrt(variance) * noise)


@dataclass(frozen=True)
class Blocked(FamilyKernel[HierarchicalData, HierarchicalPrior]):
    """Chib and Carlin's (1999) sampler: b with the effects integrated out, and then the effects.

    A sweep reads sums by group alone, so its cost does not depend on the number of rows.
    """

    def padded_posterior(
        self, data: HierarchicalData, prior: HierarchicalPrior
    ) -> PaddedPosterior[HierarchicalData, HierarchicalPrior]:
        (fixed,), spare = with_spare_columns([data.fixed], FINE)
        prior = prior._replace(coefficients=spare.in_normal(prior.coefficients))
        return PaddedPosterior(data._replace(fixed=fixed), prior, spare)

    def prepare(self, data: HierarchicalData, prior: HierarchicalPrior) -> Prepared:
        design = data.fixed
        offset = padded_least_squares(design, data.response, jnp.ones_like(data.response))
        columns = jnp.vstack([design, data.response - offset @ design])
        sums = [_by_group(data.random, other, data) for other in (data.random, columns)]
        return Prepared(data, (offset, columns @ columns.T, *sums))

    def init(self, key: Array, data: Prepared, prior: HierarchicalPrior) -> SweepState:
        observed, offset = data.observed, data.summaries[0]
        residual = observed.response - offset @ observed.fixed
        spreads = self.family.start(observed._replace(fixed=observed.fixed[:0], response=residual))
        point = jnp.append(offset, spreads)
        size = len(observed.random)
        point = point.at[-size:].add(4 * draws.uniform(key, (size,), point.dtype) - 2)
        return SweepState(point, jnp.zeros((size, len(data.observed.weight)), point.dtype))

    def step(
        self, key: Array, state: SweepState, data: Prepared, prior: HierarchicalPrior
    ) -> tuple[SweepState, Record]:
        offset, products, own, cross = data.summaries
        _, variance, entries = self.family.split(state.point, data.observed)
        keys, count, size = jax.random.split(key, 2), len(offset), len(own)
        noise = draws.normal(keys[0], (count + size * own.shape[-1],), offset.dtype)

        factors = _effect_factors(entries, own, variance)
        pulls = linalg.many_solves(factors, cross / variance)
        marginal = products / variance - sum(pull @ pull.T for pull in pulls)
        mean, precision = prior.coefficients
        shift = marginal[:-1, -1] + precision @ (mean - offset)
        change = linalg.gaussian_from_precision(
            marginal[:-1, :-1] + precision, shift, noise[:count]
        )

        residual = jnp.append(-change, 1)  # The weights that turn the columns into y - x'b.
        white = jnp.stack([residual @ pull for pull in pulls]) + noise[count:].reshape(size, -1)
        effects = linalg.many_solves(factors, white, transpose=True)
        fitted = [sum(own[j, k] * effects[k] for k in range(size)) for j in range(size)]
        squares = residual @ products @ residual
        squares += sum(effects[j] @ (fitted[j] - 2 * residual @ cross[j]) for j in range(size))
        rows = len(data.observed.response)
        law = variance_prior(prior.variance.shape + rows / 2, prior.variance.rate + squares / 2)
        drawn = covariances.draw(keys[1], [law, *covariances.conditional(prior.random, effects)])
        # One call drew them all, links first; the variance of e goes before those of S.
        rest = drawn[-size - 1, None], drawn[: -size - 1], drawn[-size:]
        return SweepState(jnp.concatenate([offset + change, *rest]), jnp.stack(effects)), {}

    def keep(self, state: SweepState) -> SweepState:
        return state

    def report(self, kept: SweepState, data: Prepared, prior: HierarchicalPrior) -> Record:
        return super().report(kept, data, prior) | {"effects": jnp.asarray(kept.latent)}
