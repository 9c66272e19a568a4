"""Covariances for units that are clustered in one way, or in two."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.data.source import Source
from jaxsel.data.weights import ByRow
from jaxsel.numerics import lapack
from jaxsel.numerics.arrays import group_sums, namespace, on_host, replaced
from jaxsel.problem import Problem


def unit_clusters(cluster: ByRow, problem: Problem, source: Source) -> tuple[Array, int]:
    """Each unit's cluster, and the most clusters that there are."""
    by_row, count = source.clusters(cluster)
    if problem.unit_of_row is None:
        return by_row, count
    blank = np.zeros(problem.unit_count, by_row.dtype)
    clusters = replaced(blank, problem.unit_of_row, by_row)  # type: ignore[arg-type]
    nested = (clusters[problem.unit_of_row] == by_row).all()
    source.require(nested, "Each of the model's groups must lie within one cluster")
    return clusters, count


def fewest_clusters(problem: Problem) -> int:
    """In either way of clustering; zero if there is none."""
    return min(problem.cluster_count, problem.second_cluster_count or problem.cluster_count)


def one_way(influence: Array, clusters: Array, most: int) -> Array:
    """From each unit's weighted influence, with the factor G / (G - 1) for G clusters."""
    totals, count = group_sums(influence, clusters, most), clusters.max() + 1
    return totals @ totals.T * (count / (count - 1)).astype(totals.dtype)


def _eigh(matrix: Array) -> tuple[Array, Array]:
    if not on_host(matrix):
        return lapack.eigh(matrix)
    if not np.isfinite(matrix).all():
        return np.nan * matrix[0], matrix
    return np.linalg.eigh(matrix)  # type: ignore[return-value]


def without_negative_part(covariance: Array, reference: Array) -> tuple[Array, Array]:
    """The covariance with its negative eigenvalues set to zero, and whether it had any.

    They are taken relative to `reference`, a covariance that bounds it, so that the result does
    not depend on the units or the coding of the regressors.
    """
    xp = namespace(covariance)
    rounding = xp.finfo(covariance.dtype).eps ** 0.75
    variances = xp.diagonal(reference)
    scales = xp.sqrt(xp.where(variances > 0, variances, 1))
    sizes, axes = _eigh(reference / xp.outer(scales, scales))
    present = sizes > rounding * xp.max(sizes)
    roots = xp.sqrt(xp.where(present, sizes, 1))
    whitening = present * axes / roots / scales[:, None]
    values, vectors = _eigh(whitening.T @ covariance @ whitening)
    directions = (present * axes * roots * scales[:, None]) @ vectors
    negative = xp.min(values) < -xp.sqrt(rounding)
    mended = (directions * xp.maximum(values, 0)) @ directions.T
    return xp.where(negative, mended, covariance), negative


def two_way(influence: Array, problem: Problem) -> tuple[Array, Array]:
    """Cameron, Gelbach and Miller (2011), and whether a negative part had to be removed."""
    first, second = problem.clusters, problem.second_clusters
    assert first is not None and second is not None
    pairs = first * problem.second_cluster_count + second
    if on_host(pairs):
        cells = np.unique(pairs, return_inverse=True)[1]
    else:
        cells = jnp.unique(pairs, return_inverse=True, size=len(pairs))[1]
    either = one_way(influence, first, problem.cluster_count)
    either += one_way(influence, second, problem.second_cluster_count)
    both = one_way(influence, cells, len(pairs))  # type: ignore[arg-type]
    return without_negative_part(either - both, either + both)
