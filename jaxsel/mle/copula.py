"""The likelihood of a system under a copula, and a start for climbing it."""

from dataclasses import replace

import numpy as np
from jax import Array

from jaxsel.latent.laws.copula import ROTATIONS, CopulaLaw, RowFlags, Signs, of_the_row, row_flags
from jaxsel.latent.parameters import error_parameters
from jaxsel.latent.system import Layout, Scalar, SystemData
from jaxsel.mle.derivatives import RowLikelihood, expand_plainly, pair
from jaxsel.mle.system import system_likelihood
from jaxsel.numerics.arrays import namespace
from jaxsel.numerics.rowwise import rowwise

Rows = tuple[SystemData, Signs]


def law_of(layout: Layout) -> CopulaLaw:
    assert isinstance(layout.law, CopulaLaw)
    return layout.law


def _log_rows(values: list[Array], rows: Rows) -> Array:
    data, signs = rows
    count = len(data.layout)
    errors = error_parameters(data.layout, values[count:])
    return law_of(data.layout).log_rows(values[:count], errors, data, signs)


def _log_standard_rows(values: list[Array], rows: tuple[CopulaLaw, Signs, RowFlags]) -> Array:
    (index, error, entry, *own), (law, signs, flags) = values, rows
    return law.joined(entry, own, signs).log_row(index, error, flags)


class _Standardised(RowLikelihood[Rows]):
    """For continuous outcomes. A row depends on their means and sigmas through its error alone.

    So autodiff works on the index, the error and theta, and the chain rule is written out. That
    halves the work, and one compiled program serves Heckman, Treatment and Roy.
    """

    def expansion(self, values: list[Array], weight: Array, rows: Rows) -> Array:
        (data, signs), xp = rows, namespace(values, weight)
        seen, flags, count = data.observed[1:], row_flags(data), len(data.layout) - 1
        means, log_scales, entries = (values[1 + k * count : 1 + (k + 1) * count] for k in range(3))
        own, log_scale = values[1 + 3 * count :], of_the_row(data, log_scales)
        precision = xp.exp(-log_scale)
        error = (
            flags.seen
            * (of_the_row(data, data.responses[1:]) - of_the_row(data, means))
            * precision
        )
        point = [values[0], error, of_the_row(data, entries) + 0 * error, *own]
        standard = law_of(data.layout), signs, flags
        found = rowwise(expand_plainly, _log_standard_rows, point, weight, standard)
        slopes, curvature = found[1 : 1 + len(point)], found[1 + len(point) :]

        # For each argument, the entry of the point that it moves, and how fast.
        moves: list[tuple[int, Scalar]] = [(0, 1.0)]
        moves += [(1, -precision * shown) for shown in seen]
        moves += [(1, -error * shown) for shown in seen]
        moves += [(2, 1 * shown) for shown in seen] + [(3, 1.0)] * len(own)
        first = [slopes[i] * rate for i, rate in moves]
        second = [
            curvature[pair(i, j)] * (rate * other)
            for k, (i, rate) in enumerate(moves)
            for j, other in moves[: k + 1]
        ]
        for mean, shown in enumerate(seen, 1):
            scale = mean + count
            second[pair(scale, mean)] -= first[mean]
            second[pair(scale, scale)] -= first[scale]
            first[scale] -= weight * shown
        return xp.stack([found[0] - weight * flags.seen * log_scale, *first, *second])


def copula_likelihood(data: SystemData) -> RowLikelihood:
    """The rotation is passed as numbers, so that all four share a compiled program."""
    law = law_of(data.layout)
    unrotated = replace(data.layout, law=replace(law, rotation=0))
    plain = system_likelihood(data._replace(layout=unrotated))
    rows = plain.rows, ROTATIONS[law.rotation]
    kind = RowLikelihood if data.layout.equations[1].rule.discrete else _Standardised
    return kind(_log_rows, plain.arguments, rows, plain.weight)


def from_normal_start(position: Array, layout: Layout) -> Array:
    """The atanh of a correlation serves as the entry of theta."""
    law = law_of(layout)
    factor, shift = np.ones(layout.size, position.dtype), np.zeros(layout.size, position.dtype)
    factor[list(layout.correlation_slots.values())] = law.direction
    shift[list(layout.scale_slots.values())] = np.log(law.outcome_law.start_scale)
    return position * factor + shift
