"""Jointly Student t errors, as normals with a gamma precision on each row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.system import Layout
from jaxsel.mcmc.blocks.covariance import Covariance
from jaxsel.mcmc.blocks.metropolis import slice_step
from jaxsel.mcmc.blocks.rows import RowErrors, innovation
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.laws.normal import NormalErrors
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.numerics import draws, student
from jaxsel.numerics.elementary import stored


class StudentState(NamedTuple):
    covariance: Covariance
    nu: Array
    weight: Array | None


@dataclass(frozen=True)
class StudentErrors(ErrorLaw[StudentState]):
    """nu is drawn with the rows' precisions integrated out, which is what lets it mix.

    Attributes:
        fixed_nu: hold nu at its prior's minimum.
    """

    fixed_nu: bool = False

    @property
    def _normal(self) -> NormalErrors:
        return NormalErrors(self.free_scale)

    def _draw_nu(self, key: Array, prior: SystemPrior) -> Array:
        minimum, shape, rate = prior.law
        return minimum if self.fixed_nu else minimum + draws.gamma(key, shape) / rate

    def init(
        self, key: Array, covariance: Covariance, rows: int, prior: SystemPrior
    ) -> StudentState:
        nu = self._draw_nu(key, prior)
        return StudentState(covariance, nu, jnp.ones(rows, nu.dtype))

    def _by_equation(self, weight: Array | None, count: int) -> list[Array | float]:
        assert weight is not None
        return [1.0 if j in self.probits else weight for j in range(count)]

    def row_errors(self, state: StudentState) -> RowErrors:
        law = self._normal.row_errors(state.covariance)
        weights = self._by_equation(state.weight, len(law.precisions))
        return law._replace(
            precisions=[w * p for w, p in zip(weights, law.precisions, strict=True)]
        )

    def update(
        self,
        key: Array,
        layout: Layout,
        state: StudentState,
        errors: Sequence[Array],
        active: Sequence[Array],
        prior: SystemPrior,
    ) -> StudentState:
        nu_key, weight_key, covariance_key = jax.random.split(key, 3)
        law, order = self._normal.row_errors(state.covariance), range(len(layout))
        squares = [innovation(layout, law, errors, j) ** 2 * law.precisions[j] for j in order]
        covered = self.covered(active)
        distance = stored(sum(rows * square for rows, square in zip(covered, squares, strict=True)))  # type: ignore[arg-type]
        count = sum(covered[1:], covered[0])
        ranks = jnp.arange(len(layout), dtype=count.dtype)
        deeper = jnp.sum(count > ranks[:, None], axis=1)

        def log_density(log_excess: Array) -> Array:
            tail = 1 / (prior.law.minimum + jnp.exp(log_excess))
            kernel = student.scaled_log1p(distance, tail) @ (1 + count * tail)
            peaks = student.conditional_log_peaks(tail, len(layout))
            return peaks @ deeper - 0.5 * kernel + prior.law.log_kernel(log_excess)

        nu = state.nu
        if not self.fixed_nu:
            log_excess = slice_step(nu_key, jnp.log(nu - prior.law.minimum), log_density, 2.0)
            nu = prior.law.minimum + jnp.exp(log_excess)
        weight = 2 * draws.gamma(weight_key, (nu + count) / 2) / (nu + distance)
        weights = self._by_equation(weight, len(layout))
        covariance = self._normal.update(
            covariance_key, layout, state.covariance, errors, active, prior, weights
        )
        return StudentState(covariance, nu, weight)

    def draw_prior(self, key: Array, layout: Layout, prior: SystemPrior) -> StudentState:
        first, second = jax.random.split(key)
        covariance = self._normal.draw_prior(first, layout, prior)
        return StudentState(covariance, self._draw_nu(second, prior), None)

    def draw_rows(self, key: Array, state: StudentState, rows: int) -> StudentState:
        return state._replace(weight=2 * draws.gamma(key, state.nu / 2, (rows,)) / state.nu)

    def without_rows(self, state: StudentState) -> StudentState:
        return state._replace(weight=None)

    def moments(self, layout: Layout, state: StudentState) -> tuple[None, Array, list[Array]]:
        return None, state.covariance.matrix(layout), [state.nu]
