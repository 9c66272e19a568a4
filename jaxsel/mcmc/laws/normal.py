"""Jointly normal errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
from jax import Array

from jaxsel.latent.system import Layout
from jaxsel.mcmc.blocks.covariance import (
    Covariance,
    as_normal_priors,
    covariance_conditional,
    draw_regressions,
)
from jaxsel.mcmc.blocks.rows import RowErrors
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.prior import SystemPrior


@dataclass(frozen=True)
class NormalErrors(ErrorLaw[Covariance]):
    """The state is the `Covariance`."""

    shared: ClassVar[bool] = True

    def init(self, key: Array, covariance: Covariance, rows: int, prior: SystemPrior) -> Covariance:
        return covariance

    def row_errors(self, state: Covariance) -> RowErrors:
        links = [list(row) for row in state.links]
        return RowErrors([0.0] * len(links), links, list(1 / state.variances))

    def update(
        self,
        key: Array,
        layout: Layout,
        state: Covariance,
        errors: Sequence[Array],
        active: Sequence[Array],
        prior: SystemPrior,
        weights: Sequence[Array | float] | None = None,
    ) -> Covariance:
        first, second = jax.random.split(key)
        laws = covariance_conditional(
            first, layout, state, errors, active, prior.regressions, weights
        )
        return draw_regressions(second, laws, self.free_variances(layout))

    def draw_prior(self, key: Array, layout: Layout, prior: SystemPrior) -> Covariance:
        first, second = jax.random.split(key)
        laws = as_normal_priors(first, prior.regressions, None)
        return draw_regressions(second, laws, self.free_variances(layout))

    def moments(self, layout: Layout, state: Covariance) -> tuple[None, Array, list[Array]]:
        return None, state.matrix(layout), []
