"""A system whose errors are joined by a copula."""

from dataclasses import dataclass

from jax import Array

from jaxsel.families.system import SystemFamily
from jaxsel.latent.system import SystemData
from jaxsel.mle.copula import copula_likelihood, from_normal_start
from jaxsel.mle.derivatives import RowLikelihood


@dataclass(frozen=True)
class CopulaSystem(SystemFamily):
    def constant_start(self, data: SystemData) -> Array:
        return from_normal_start(super().constant_start(data), data.layout)

    def likelihood(self, data: SystemData) -> RowLikelihood:
        return copula_likelihood(data)
