"""Smooth terms as regressors that the data inform one by one, built on the host.

Divided by their prior standard deviations, a term's bends are independent with one variance, and
so are their coordinates in any orthonormal basis. In the basis used here the data's information
is about diagonal too, and falls quickly: all but a few *directions* keep their prior.
"""

# Here NumPy arrays go through functions that also serve JAX's, and are annotated for those.
# mypy: disable-error-code="arg-type, assignment, return-value"

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsel.latent.system import SystemData
from jaxsel.mcmc.blocks.smooths import with_regressors
from jaxsel.mcmc.driver import Record
from jaxsel.mcmc.prior import NormalPrior, SystemPrior, residual_variances
from jaxsel.numerics.arrays import group_sums

#: About what a row of a discrete response tells of its index, where an exact one tells 1.
_DISCRETE_INFORMATION = 0.5


class Directions(NamedTuple):
    """Some directions of one term, the best informed first, along the first axis of each field.

    Attributes:
        basis: orthonormal, over the standardised bends.
        functions: the values at the term's points.
        overlaps: the coefficients of each function's regression on the equation's regressors.
        information: the data's about its coordinate, with those regressors' coefficients free.
    """

    basis: np.ndarray
    functions: np.ndarray
    overlaps: np.ndarray
    information: np.ndarray


def _sums_from_the_end(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


def leading_directions(
    data: SystemData, prior: SystemPrior, k: int, count: int, variance: float | None = None
) -> Directions:
    """At most `count` of term k. `variance` is that of its equation's error, if it is known."""
    j, own = data.layout.smooths[k].equation, data.smooths[k]
    spreads, design = np.sqrt(prior.smooths[k].bend_variances), np.asarray(data.designs[j])
    weight = data.weight * data.observed[j] / (variance or residual_variances(data)[j])
    if data.layout.equations[j].rule.discrete:
        weight = _DISCRETE_INFORMATION * weight
    totals = group_sums(np.vstack([weight, design * weight]), own.levels, len(spreads) + 1)
    regression = np.linalg.solve((design * weight) @ design.T, totals[1:])

    def functions(basis: np.ndarray) -> np.ndarray:
        return own.values(basis * spreads)

    def times_information(basis: np.ndarray) -> np.ndarray:
        values = functions(basis)
        pulls = values * totals[0] - values @ regression.T @ totals[1:]
        return spreads * _sums_from_the_end(own.spacings * _sums_from_the_end(pulls[:, 1:]))

    if count >= len(spreads):
        basis = np.eye(len(spreads))
    else:
        # The eigenvalues fall so quickly that two rounds of subspace iteration find the largest.
        basis = np.random.default_rng(0).normal(size=(count, len(spreads)))
        for _ in range(2):
            basis = np.linalg.qr(times_information(basis).T)[0].T
    information, rotation = np.linalg.eigh(times_information(basis) @ basis.T)
    basis = rotation.T[::-1] @ basis
    basis *= np.copysign(1, basis @ spreads)[:, None]  # Saved chains rely on the signs.
    values = functions(basis)
    return Directions(basis, values, values @ regression.T, np.maximum(information[::-1], 0))


class Widened(NamedTuple):
    """A system without smooth terms, in which their directions are further regressors.

    Those are orthogonal to their equation's own regressors, whose coefficients take up the overlap.

    Attributes:
        data, prior: the system's. The prior leaves the directions' coordinates flat.
        directions, places: each term's, and where their coordinates lie among the coefficients.
        linear: where the other coefficients lie.
        to_linear: takes all coefficients to those of the system as it was stated.
    """

    data: SystemData
    prior: SystemPrior
    directions: tuple[Directions, ...]
    places: tuple[slice, ...]
    linear: np.ndarray
    to_linear: np.ndarray

    def record(self, found: Record) -> Record:
        """Draws of this system's values and then the variances, as the Gibbs sweep reports them."""
        count, size = self.data.layout.coefficient_count, self.data.layout.size
        values = found["values"]
        parts = [values[..., :count] @ self.to_linear.T, values[..., count:size]]
        record = {"values": np.concatenate(parts, axis=-1)}
        for k, (own, place) in enumerate(zip(self.directions, self.places, strict=True)):
            record[f"function_{k}"] = values[..., place] @ own.functions
            record[f"smoothness_{k}"] = values[..., size + k]
        return record


def widened(data: SystemData, prior: SystemPrior, directions: Sequence[Directions]) -> Widened:
    layout = data.layout
    designs = [[np.asarray(design)] for design in data.designs]
    linear: list[int] = []
    places, start = {}, 0
    for j, equation in enumerate(layout.equations):
        linear += range(start, start + equation.size)
        start += equation.size
        for k, (term, own) in enumerate(zip(layout.smooths, directions, strict=True)):
            if term.equation != j:
                continue
            designs[j].append(
                own.functions[:, data.smooths[k].levels] - own.overlaps @ designs[j][0]
            )
            places[k] = slice(start, start + len(own.basis))
            start = places[k].stop
    placed = np.eye(start)[linear]
    to_linear = placed.copy()
    for k, term in enumerate(layout.smooths):
        to_linear[layout.coefficient_slices[term.equation], places[k]] = -directions[k].overlaps.T
    mean, precision = prior.coefficients
    coefficients = NormalPrior(mean @ placed, to_linear.T @ precision @ to_linear)
    return Widened(
        with_regressors(data, tuple(map(np.concatenate, designs))),
        prior._replace(coefficients=coefficients, smooths=()),
        tuple(directions),
        tuple(places[k] for k in sorted(places)),
        np.array(linear),
        to_linear,
    )
