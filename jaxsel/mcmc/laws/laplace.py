"""Laplace errors of one equation, as normals with an exponential variance on each row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.system import Layout
from jaxsel.mcmc.blocks.covariance import Covariance
from jaxsel.mcmc.blocks.rows import RowErrors
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.laws.normal import NormalErrors
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.numerics import draws
from jaxsel.numerics.elementary import log


class Weighted(NamedTuple):
    """A covariance, and what each row's precision is multiplied by."""

    covariance: Covariance
    weight: Array


#: Without its rows the state is a covariance alone, as the marginal kernels hold it.
LaplaceState = Covariance | Weighted


def _covariance(state: LaplaceState) -> Covariance:
    return state.covariance if isinstance(state, Weighted) else state


def _prior_weights(key: Array, rows: int, like: Array) -> Array:
    return -0.5 / log(draws.uniform(key, (rows,), like.dtype))


def _weights_given(key: Array, size: Array) -> Array:
    """Inverse Gaussian, of shape one and mean 1 / `size`, which is the standardised error's.

    A chi-squared variable has two roots, of which one is picked. In this form nothing cancels.
    """
    u = draws.uniform(key, (2, *size.shape), size.dtype)
    half = draws.normal_from_uniform(u[0]) ** 2 / 2
    root = size + half + jnp.sqrt(half * (2 * size + half))
    return jnp.where(u[1] * (root + size) <= root, 1 / root, root / size**2)


@dataclass(frozen=True)
class LaplaceErrors(ErrorLaw[LaplaceState]):
    @property
    def _normal(self) -> NormalErrors:
        return NormalErrors(self.free_scale)

    def init(self, key: Array, covariance: Covariance, rows: int, prior: SystemPrior) -> Weighted:
        return Weighted(covariance, jnp.ones(rows, covariance.variances.dtype))

    def row_errors(self, state: LaplaceState) -> RowErrors:
        assert isinstance(state, Weighted)
        law = self._normal.row_errors(state.covariance)
        return law._replace(precisions=[state.weight * law.precisions[0]])

    def update(
        self,
        key: Array,
        layout: Layout,
        state: LaplaceState,
        errors: Sequence[Array],
        active: Sequence[Array],
        prior: SystemPrior,
    ) -> Weighted:
        keys, covariance, (error,) = jax.random.split(key, 3), _covariance(state), errors
        given = _weights_given(keys[0], jnp.abs(error) / jnp.sqrt(covariance.variances[0]))
        weight = jnp.where(active[0] > 0, given, _prior_weights(keys[1], len(error), error))
        moved = self._normal.update(keys[2], layout, covariance, errors, active, prior, [weight])
        return Weighted(moved, weight)

    def draw_prior(self, key: Array, layout: Layout, prior: SystemPrior) -> Covariance:
        return self._normal.draw_prior(key, layout, prior)

    def draw_rows(self, key: Array, state: LaplaceState, rows: int) -> Weighted:
        covariance = _covariance(state)
        return Weighted(covariance, _prior_weights(key, rows, covariance.variances))

    def without_rows(self, state: LaplaceState) -> Covariance:
        return _covariance(state)

    def moments(self, layout: Layout, state: LaplaceState) -> tuple[None, Array, list[Array]]:
        return self._normal.moments(layout, _covariance(state))
