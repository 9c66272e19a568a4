"""A regression with one changepoint (Li and Tobias, 2010, section 2.3).

The point holds the coefficients, the log variance, and the last time of the first regime. The
cross products at every possible changepoint are running sums, so their cost is linear in the rows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.families.base import Family
from jaxsel.families.conjugate import Candidates, draw_point
from jaxsel.mcmc.padding import Spare, padded_least_squares, with_spare_columns
from jaxsel.mcmc.prior import RegressionPrior
from jaxsel.numerics import draws
from jaxsel.numerics.quadrature import log_normal_density


class ChangepointData(NamedTuple):
    """Rows may come in any order of time."""

    regressors: Array
    time: Array
    response: Array
    weight: Array


def _later(values: Array) -> Array:
    """For each row, the sum over the rows after it."""
    sums = jax.lax.associative_scan(jnp.add, values, reverse=True)
    return jnp.concatenate([sums[1:], 0 * sums[:1]])


@dataclass(frozen=True)
class Changepoint(Family[ChangepointData, RegressionPrior]):
    """The prior is a `RegressionPrior`, and uniform over the possible changepoints.

    Attributes:
        kink: if true the slope in time changes, and else every coefficient does.
        shortest: the fewest rows in a regime.
    """

    kink: bool = False
    shortest: int = 3

    def possible(self, data: ChangepointData) -> tuple[Array, Array]:
        """The sorted times, and the log prior probability that the first regime ends at each."""
        time, rows = jnp.sort(data.time), jnp.arange(1, len(data.time) + 1)
        allowed = (time < jnp.roll(time, -1)) & (
            jnp.minimum(rows, len(time) - rows) >= self.shortest
        )
        return time, jnp.log(allowed / jnp.sum(allowed)).astype(time.dtype)

    def _mean(self, point: Array, data: ChangepointData) -> Array:
        design, since = data.regressors, data.time - point[-1]
        first, second = point[: len(design)] @ design, point[len(design) : -2]
        if self.kink:
            return first + second[0] * jnp.maximum(since, 0)
        return jnp.where(since > 0, second @ design, first)

    def start(self, data: ChangepointData) -> Array:
        pooled = padded_least_squares(data.regressors, data.response, data.weight)
        variance = jnp.average((data.response - pooled @ data.regressors) ** 2, weights=data.weight)
        rest = jnp.stack([jnp.log(variance), jnp.median(data.time)])
        return jnp.concatenate([pooled, 0 * pooled[:1] if self.kink else pooled, rest])

    def unit_log_likelihoods(self, point: Array, data: ChangepointData) -> Array:
        return log_normal_density(data.response - self._mean(point, data), jnp.exp(point[-2] / 2))

    def natural(self, point: Array, data: ChangepointData) -> Array:
        rest = jnp.stack([jnp.exp(point[-2] / 2), point[-1]])
        return jnp.append(point[:-2], rest)

    def point_at(self, values: Array, data: ChangepointData) -> Array:
        rest = jnp.stack([2 * jnp.log(values[-2]), values[-1]])
        return jnp.append(values[:-2], rest)

    def draw_prior(self, key: Array, data: ChangepointData, prior: RegressionPrior) -> Array:
        first, second = jax.random.split(key)
        time, log_shares = self.possible(data)
        return jnp.append(
            draw_point(first, prior), time[jax.random.categorical(second, log_shares)]
        )

    def simulate(
        self, key: Array, point: Array, data: ChangepointData
    ) -> tuple[tuple[()], ChangepointData]:
        noise = draws.normal(key, data.time.shape, data.time.dtype) * jnp.exp(point[-2] / 2)
        return (), data._replace(response=self._mean(point, data) + noise)

    def with_spare(self, data: ChangepointData, multiple: int) -> tuple[ChangepointData, Spare]:
        designs, spare = with_spare_columns([data.regressors] * (1 if self.kink else 2), multiple)
        return data._replace(regressors=designs[0]), spare

    def candidates(self, data: ChangepointData) -> Candidates:
        design, offset = data.regressors, self.start(data)[:-2]
        count, (time, log_shares) = len(design), self.possible(data)
        rows = jnp.vstack([design, data.response - offset[:count] @ design]).T
        rows = rows[jnp.argsort(data.time)]
        products = jnp.zeros((len(time), len(offset) + 1, len(offset) + 1), time.dtype)
        first = jnp.append(jnp.arange(count), -1)
        if self.kink:
            # Times count from the end, so that the short sums of late kinks do not cancel.
            t = (time - time[-1])[:, None]
            cross = _later(t * rows) - t * _later(rows)
            square = _later(t * t) - 2 * t * _later(t) + t * t * _later(t**0)
            products = products.at[:, first[:, None], first].set(rows.T @ rows)
            products = products.at[:, count, first].set(cross).at[:, first, count].set(cross)
            products = products.at[:, count, count].set(square[:, 0])
        else:
            after = _later(rows[:, :, None] * rows[:, None])
            products = products.at[:, first[:, None], first].set(rows.T @ rows - after)
            products = products.at[:, count:, count:].add(after)
        return Candidates(products, offset, log_shares, time[:, None])
