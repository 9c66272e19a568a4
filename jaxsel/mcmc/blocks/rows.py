"""The conditionally normal errors that every error law presents to the other blocks."""

from collections.abc import Sequence
from typing import NamedTuple

from jax import Array

from jaxsel.latent.parameters import dot
from jaxsel.latent.system import Layout, Scalar


class RowErrors(NamedTuple):
    """e_j = shift_j + sum_k links_jk e_k + N(0, 1 / precision_j), for k among j's links.

    Each entry is a scalar, or an array over rows.
    """

    shifts: Sequence[Scalar]
    links: Sequence[Sequence[Scalar]]
    precisions: Sequence[Scalar]


def _weights(layout: Layout, law: RowErrors, j: int) -> dict[int, Scalar]:
    """The coefficient of e_j in each innovation that contains it."""
    weights: dict[int, Scalar] = {j: 1.0}
    for later, equation in enumerate(layout.equations):
        if j in equation.links:
            weights[later] = -law.links[later][equation.links.index(j)]
    return weights


def innovation(layout: Layout, law: RowErrors, errors: Sequence[Array], j: int) -> Array:
    """The part of e_j that its links do not explain."""
    linked = [errors[k] for k in layout.equations[j].links]
    return errors[j] - law.shifts[j] - dot(linked, law.links[j])


def precision_entry(
    layout: Layout, law: RowErrors, active: Sequence[Array], j: int, k: int
) -> Array | None:
    """Entry (j, k) of each row's precision matrix; None if it is zero by construction."""
    left, right = _weights(layout, law, j), _weights(layout, law, k)
    terms = [active[i] * (law.precisions[i] * left[i] * right[i]) for i in left if i in right]
    return sum(terms[1:], terms[0]) if terms else None


def own_precision(layout: Layout, law: RowErrors, active: Sequence[Array], j: int) -> Array:
    """The diagonal entry j."""
    entry = precision_entry(layout, law, active, j, j)
    assert entry is not None
    return entry


def pull(
    layout: Layout, law: RowErrors, active: Sequence[Array], errors: Sequence[Array], j: int
) -> Array:
    """Minus the derivative in e_j of each row's log density."""
    weights = _weights(layout, law, j)
    scaled = [active[i] * (law.precisions[i] * weight) for i, weight in weights.items()]
    return dot(scaled, [innovation(layout, law, errors, i) for i in weights])
