"""Spare regressors, which are zero on every row, so that similar formulas share a program.

Their coefficients are standard normal and independent of all else, so a Gibbs sweep draws the
real ones just as it would without them. The marginal kernels hold them at zero.
"""

# Here NumPy arrays go through functions that also serve JAX's, and are annotated for those.
# mypy: disable-error-code="arg-type, assignment, return-value"

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.latent.system import SystemData
from jaxsel.mcmc.prior import NormalPrior, SystemPrior
from jaxsel.mle.derivatives import Derivatives
from jaxsel.mle.twostep import rough_fit
from jaxsel.numerics import linalg

Data = TypeVar("Data")
Prior = TypeVar("Prior")

#: Columns come in multiples of these: where each one costs time, and where they cost little.
FINE, COARSE = 4, 16


@dataclass(frozen=True)
class Spare:
    """The places of the spare entries in a padded point, or in its coefficients or its values."""

    places: tuple[int, ...] = ()

    def _real(self, count: int) -> np.ndarray:
        return np.delete(np.arange(count + len(self.places)), list(self.places))

    def insert(self, vectors: Array) -> Array:
        """With zeros for them, along the last axis."""
        count = vectors.shape[-1]
        grown = np.zeros((*vectors.shape[:-1], count + len(self.places)), vectors.dtype)
        grown[..., self._real(count)] = vectors
        return grown

    def remove(self, vectors: Array) -> Array:
        return vectors[..., self._real(vectors.shape[-1] - len(self.places))]

    def remove_square(self, matrix: Array) -> Array:
        return self.remove(self.remove(matrix).T).T

    def insert_square(self, matrices: Array) -> Array:
        """With rows and columns of the identity for them, in the last two axes."""
        grown = self.insert(self.insert(matrices).swapaxes(-1, -2)).swapaxes(-1, -2)
        return grown + np.diag(1 - self.insert(np.ones(matrices.shape[-1], matrices.dtype)))

    def insert_derivatives(self, found: Derivatives) -> Derivatives:
        value, gradient, hessian = found
        return Derivatives(value, self.insert(gradient), self.insert_square(hessian))

    def remove_derivatives(self, found: Derivatives) -> Derivatives:
        value, gradient, hessian = jax.device_get(found)
        return Derivatives(value, self.remove(gradient), self.remove_square(hessian))

    def in_normal(self, prior: NormalPrior) -> NormalPrior:
        return NormalPrior(self.insert(prior.mean), self.insert_square(prior.precision))


@dataclass(frozen=True)
class PaddedPosterior(Generic[Data, Prior]):
    data: Data
    prior: Prior
    spare: Spare = Spare()


def padded_columns(count: int, multiple: int) -> int:
    """The next multiple, with at most four sizes to a doubling."""
    step = max(multiple, 1 << max(count.bit_length() - 3, 0))
    return -(-count // step) * step


def with_spare_rows(array: Array) -> Array:
    """Zeros along the last axis, up to one of eight sizes to a doubling."""
    count = array.shape[-1]
    step = max(32, 1 << max(count.bit_length() - 4, 0))
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -count % step)])


def with_spare_columns(designs: Sequence[Array], multiple: int) -> tuple[tuple[Array, ...], Spare]:
    """Designs whose coefficients open a point, one after another."""
    grown: list[Array] = []
    places: list[int] = []
    for design in designs:
        size = padded_columns(len(design), multiple)
        start = sum(map(len, grown))
        places += range(start + len(design), start + size)
        grown.append(np.pad(design, ((0, size - len(design)), (0, 0))))
    return tuple(grown), Spare(tuple(places))


def padded_normal(prior: NormalPrior, multiple: int) -> NormalPrior:
    """The prior of one padded design's coefficients."""
    count = len(prior.mean)
    return Spare(tuple(range(count, padded_columns(count, multiple)))).in_normal(prior)


def padded_system(
    data: SystemData, prior: SystemPrior, multiple: int = FINE
) -> PaddedPosterior[SystemData, SystemPrior]:
    """On the host. Smooth terms have sizes of their own, so their systems are left as they are."""
    if data.smooths:
        return PaddedPosterior(data, prior)
    designs, spare = with_spare_columns(data.designs, multiple)
    pairs = zip(data.layout.equations, designs, strict=True)
    layout = replace(data.layout, equations=tuple(replace(e, size=len(x)) for e, x in pairs))
    real = spare.insert(np.ones_like(prior.coefficients.mean))
    prior = prior._replace(coefficients=spare.in_normal(prior.coefficients), real=real)
    return PaddedPosterior(data._replace(layout=layout, designs=designs), prior, spare)


def padded_least_squares(design: Array, response: Array, weight: Array) -> Array:
    """The coefficients, of which the spare ones are zero."""
    products = linalg.gram(design, weight)
    products += jnp.diag(jnp.diagonal(products) == 0)
    return linalg.solve_factored(linalg.cholesky(products), design @ (weight * response))


def stretched(data: SystemData, j: int, coefficients: Array, factor: Array | float) -> Array:
    """A start for equation j whose index, offset and all, is about `factor` times as large."""
    offset = data.offset(j)
    if offset is None:
        return coefficients * factor
    shift = padded_least_squares(data.designs[j], offset, data.weight * data.observed[j])
    return (coefficients + shift) * factor - shift


def padded_rough_fit(data: SystemData, prior: SystemPrior, j: int) -> tuple[Array, Array, Array]:
    """`rough_fit`, in which each spare regressor gets a slight row of its own to be fitted on."""
    if prior.real is None:
        return rough_fit(data, j)
    spare = 1 - prior.real[data.layout.coefficient_slices[j]]
    count, offset = len(data.layout), data.offset(j)
    extended = data._replace(
        designs=(jnp.hstack([data.designs[j], jnp.diag(spare)]),) * count,
        responses=(jnp.append(data.responses[j], 0 * spare),) * count,
        sides=(jnp.pad(data.sides[j], (0, len(spare))),) * count,
        observed=(jnp.append(data.observed[j], spare > 0),) * count,
        weight=jnp.append(data.weight, 1e-6 * spare),
        offsets=() if offset is None else (jnp.append(offset, 0 * spare),) * count,
    )
    return rough_fit(extended, j)
