"""Making layouts, and filling them with data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.laws.student import Student
from jaxsel.latent.responses import Binary, Continuous, Limits
from jaxsel.latent.system import Equation, Layout, SystemData, by_equation


def heckman_layout(selection_size: int, outcome_size: int, student: bool = False) -> Layout:
    """The layout of the Heckman model: a binary selection equation, then the outcome."""
    outcome = Equation(Continuous(), outcome_size, observed_if=(0,), links=(0,))
    return Layout((Equation(Binary(), selection_size), outcome), Student() if student else Normal())


def observed_rows(
    layout: Layout,
    j: int,
    sides: Sequence[Array],
    observed: Sequence[Array] | Mapping[int, Array],
    present: Array,
) -> Array:
    """The mask of equation j, given those that select it. Serves NumPy and JAX arrays."""
    mask = present
    for k in layout.equations[j].observed_if:
        mask = mask & observed[k] & layout.equations[k].rule.selects(sides[k])
    for k in layout.equations[j].observed_unless:
        mask = mask & observed[k] & ~layout.equations[k].rule.selects(sides[k])
    return mask


def system_data(
    layout: Layout,
    designs: Sequence[Array],
    values: Sequence[Array],
    weight: Array | None = None,
    offsets: Sequence[Array | None] = (),
    limits: Sequence[Limits | None] = (),
) -> SystemData:
    """Encode and mask one data set. Where an equation is not observed, anything may stand.

    Args:
        layout: the structure.
        designs: one array of shape (regressors, rows) per equation.
        values: the response of each equation; 0 or 1 if binary, from 0 up if in categories.
        weight: one per row; all ones by default.
        offsets: for each equation, what is added to its index, or None.
        limits: for each equation, the limits of its rows if it is censored by row, or None.
    """
    weight = jnp.ones(len(values[0]), designs[0].dtype) if weight is None else weight
    responses, sides, observed = ([weight] * len(layout) for _ in range(3))
    rules = layout.rules_within(limits)
    for j in layout.selection_order:
        mask = observed[j] = observed_rows(layout, j, sides, observed, weight > 0)
        known = jnp.where(mask, values[j], 0).astype(weight.dtype)
        encoded = rules[j].encode(known)
        responses[j], sides[j] = (jnp.where(mask, part, 0) for part in encoded)
    # Known covariates are kept on unobserved rows, for samplers that simulate those rows.
    kept = tuple(
        jnp.where(mask | jnp.isfinite(design), design, 0)
        for design, mask in zip(designs, observed, strict=True)
    )
    shifts = by_equation(
        None if offset is None else jnp.where(observed[j] | jnp.isfinite(offset), offset, 0)
        for j, offset in enumerate(offsets)
    )
    rows = tuple(responses), tuple(sides), tuple(observed)
    return SystemData(layout, kept, *rows, weight, offsets=shifts, limits=by_equation(limits))


def single_equation(data: SystemData, j: int) -> SystemData:
    """Equation j alone, with normal errors, on the rows where it is observed."""
    equation = replace(data.layout.equations[j], observed_if=(), observed_unless=(), links=())
    arrays = [(field[j],) for field in (data.designs, data.responses, data.sides, data.observed)]
    designs, responses, sides, observed = arrays
    layout, weight = Layout((equation,), Normal()), data.weight * data.observed[j]
    offsets = by_equation([data.offset(j)])
    return SystemData(layout, designs, responses, sides, observed, weight, offsets=offsets)
