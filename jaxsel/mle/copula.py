"""The likelihood of a system under a copula, and a start for climbing it."""

from dataclasses import replace

import numpy as np
from jax import Array

from jaxsel.latent.laws.copula import ROTATIONS, CopulaLaw, Signs
from jaxsel.latent.parameters import error_parameters
from jaxsel.latent.system import Layout, SystemData
from jaxsel.mle.derivatives import RowLikelihood
from jaxsel.mle.system import system_likelihood


def law_of(layout: Layout) -> CopulaLaw:
    assert isinstance(layout.law, CopulaLaw)
    return layout.law


def _log_rows(values: list[Array], rows: tuple[SystemData, Signs]) -> Array:
    data, signs = rows
    count = len(data.layout)
    errors = error_parameters(data.layout, values[count:])
    return law_of(data.layout).log_rows(values[:count], errors, data, signs)


def copula_likelihood(data: SystemData) -> RowLikelihood:
    """The rotation is passed as numbers, so that all four share a compiled program."""
    law = law_of(data.layout)
    unrotated = replace(data.layout, law=replace(law, rotation=0))
    plain = system_likelihood(data._replace(layout=unrotated))
    rows = plain.rows, ROTATIONS[law.rotation]
    return RowLikelihood(_log_rows, plain.arguments, rows, plain.weight)


def from_normal_start(position: Array, layout: Layout) -> Array:
    """The atanh of a correlation serves as the entry of theta."""
    law = law_of(layout)
    factor, shift = np.ones(layout.size, position.dtype), np.zeros(layout.size, position.dtype)
    factor[list(layout.correlation_slots.values())] = law.direction
    shift[list(layout.scale_slots.values())] = np.log(law.outcome_law.start_scale)
    return position * factor + shift
