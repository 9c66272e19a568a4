"""A system whose errors are joined by a copula."""

from dataclasses import dataclass, replace

import numpy as np
from jax import Array

from jaxsel.families.system import SystemFamily
from jaxsel.latent.laws.copula import ROTATIONS, CopulaLaw, Signs
from jaxsel.latent.parameters import error_parameters
from jaxsel.latent.system import SystemData
from jaxsel.mle.derivatives import RowLikelihood
from jaxsel.mle.system import system_likelihood
from jaxsel.mle.twostep import start_position


def law_of(data: SystemData) -> CopulaLaw:
    assert isinstance(data.layout.law, CopulaLaw)
    return data.layout.law


def _log_rows(values: list[Array], rows: tuple[SystemData, Signs]) -> Array:
    data, signs = rows
    count = len(data.layout)
    errors = error_parameters(data.layout, values[count:])
    return law_of(data).log_rows(values[:count], errors, data, signs)


@dataclass(frozen=True)
class CopulaSystem(SystemFamily):
    def constant_start(self, data: SystemData) -> Array:
        """The normal model's, whose atanh(rho) serves as the entry of theta."""
        law, layout = law_of(data), data.layout
        position = start_position(data)
        factor, shift = np.ones(layout.size, position.dtype), np.zeros(layout.size, position.dtype)
        factor[list(layout.correlation_slots.values())] = law.direction
        shift[list(layout.scale_slots.values())] = np.log(law.outcome_law.start_scale)
        return position * factor + shift

    def likelihood(self, data: SystemData) -> RowLikelihood:
        law = law_of(data)
        unrotated = replace(data.layout, law=replace(law, rotation=0))
        plain = system_likelihood(data._replace(layout=unrotated))
        rows = plain.rows, ROTATIONS[law.rotation]
        return RowLikelihood(_log_rows, plain.arguments, rows, plain.weight)
