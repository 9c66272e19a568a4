"""Each equation's index: its regressors times their coefficients, and what is added to that."""

from collections.abc import Sequence

from jax import Array

from jaxsel.latent.system import SystemData


def linear_indices(coefficients: Array, data: SystemData) -> tuple[Array, ...]:
    """x'b for each equation, plus its offset."""
    pairs = enumerate(zip(data.layout.coefficient_slices, data.designs, strict=True))
    return tuple(data.plus_offset(j, coefficients[part] @ x) for j, (part, x) in pairs)


def add_smooths(
    indices: Sequence[Array], functions: Sequence[Array | None], data: SystemData
) -> tuple[Array, ...]:
    """The indices plus each smooth term, given by its values at its points or left out by None."""
    total = list(indices)
    for term, own, values in zip(data.layout.smooths, data.smooths, functions, strict=True):
        if values is not None:
            total[term.equation] = total[term.equation] + values[own.levels]
    return tuple(total)
