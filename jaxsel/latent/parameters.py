"""The parameters of a system: its blocks, and what a position says of the errors.

A position holds coefficients, log scales, the atanh of partial correlations, log gaps between
cutpoints, and the error law's own entries. `natural` maps it to the reported quantities.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import jax.numpy as jnp
from jax import Array

from jaxsel.latent.blocks import (
    Block,
    Exp,
    Rising,
    Transform,
    block_limits,
    natural_values,
    position_at,
)
from jaxsel.latent.system import VARYING, ErrorParameters, Layout, Matrix, Scalar, SystemData

#: Where an optimiser stops and reports a boundary: |rho| = 0.999988.
ATANH_RHO_LIMIT = 6.0
#: And where a count is reported to be plain Poisson, with sigma = 0.
LEAST_COUNT_LOG_SIGMA = -6.0
#: Past this correlation a count's integrand is nearly a step, which quadrature cannot follow.
COUNT_RHO_LIMIT = 0.95


def dot(left: Sequence[Scalar], right: Sequence[Scalar]) -> Array:
    """The inner product over the length of the shorter list; 0.0 if that is empty."""
    terms = [a * b for a, b in zip(left, right, strict=False)]
    return sum(terms[1:], terms[0]) if terms else 0.0  # type: ignore[return-value]


def correlation_factor(correlation: Matrix, order: Sequence[int]) -> Matrix:
    """Rows of the Cholesky factor of the correlations among `order`."""
    factor: Matrix = []
    for j in order:
        row: list[Scalar] = []
        for earlier, k in zip(factor, order, strict=False):
            row.append((correlation[j][k] - dot(row, earlier)) / earlier[-1])
        factor.append([*row, (1 - dot(row, row)) ** 0.5])
    return factor


def _identity(size: int) -> Matrix:
    return [[float(j == k) for k in range(size)] for j in range(size)]


def _fill_row(
    correlation: Matrix, j: int, links: Sequence[int], loadings: Sequence[Scalar]
) -> None:
    """Set equation j's correlations with all earlier ones, from its loadings on its links."""
    if not links:
        return
    rows = dict(zip(links, correlation_factor(correlation, links), strict=True))
    for k in range(j):
        row = rows.get(k) or correlation_factor(correlation, (*links, k))[-1]
        correlation[j][k] = correlation[k][j] = dot(loadings, row)


@dataclass(frozen=True)
class Correlations(Transform):
    """The correlations of each equation with its `links`, from the atanh of partial ones."""

    links: tuple[tuple[int, ...], ...]

    def matrix(self, entries: Sequence[Array] | Array) -> Matrix:
        correlation = _identity(len(self.links))
        remaining = iter(entries)
        for j, links in enumerate(self.links):
            # Each partial correlation takes its share of the variance left by those before it.
            loadings: list[Scalar] = []
            for _ in links:
                loadings.append(jnp.tanh(next(remaining)) * (1 - dot(loadings, loadings)) ** 0.5)
            _fill_row(correlation, j, links, loadings)
        return correlation

    def forward(self, entries: Array) -> Array:
        matrix = self.matrix(entries)
        return jnp.array([matrix[j][k] for j, links in enumerate(self.links) for k in links])

    def inverse(self, values: Array) -> Array:
        correlation = _identity(len(self.links))
        remaining, entries = iter(values), []
        for j, links in enumerate(self.links):
            for k in links:
                correlation[j][k] = correlation[k][j] = next(remaining)
            loadings = correlation_factor(correlation, (*links, j))[-1][:-1]
            # The correlations that are not parameters follow from these, and later rows use them.
            _fill_row(correlation, j, links, loadings)
            for place, loading in enumerate(loadings):
                entries.append(jnp.arctanh(loading / (1 - dot(loadings[:place], loadings)) ** 0.5))
        return jnp.stack(entries)


def _correlations(layout: Layout) -> Correlations:
    return Correlations(tuple(equation.links for equation in layout.equations))


def system_blocks(
    layout: Layout, designs: Sequence[Array] | None = None, offsets: Sequence[Array | None] = ()
) -> tuple[Block, ...]:
    """The blocks of a position. With `designs`, those of the coefficients have their regressors."""
    blocks = [
        Block(
            f"equation {j}",
            size=e.size,
            regressors=None if designs is None else designs[j],
            offset=offsets[j] if offsets else None,
        )
        for j, e in enumerate(layout.equations)
    ]
    for j in layout.scale_slots:
        least = LEAST_COUNT_LOG_SIGMA if j in layout.counts else -math.inf
        blocks.append(Block(f"sigma {j}", "sigma", 1, Exp(), (least, math.inf)))
    if layout.correlation_slots:
        reach = [
            math.atanh(COUNT_RHO_LIMIT)
            if slot in layout.count_correlation_slots
            else ATANH_RHO_LIMIT
            for slot in layout.correlation_slots.values()
        ]
        limits = [-end for end in reach], reach
        rho = Block("rho", "rho", len(reach), _correlations(layout), limits, test="lr")
        blocks.append(layout.law.dependence_block(len(reach)) or rho)
    for j, equation in enumerate(layout.equations):
        if equation.rule.free_cutpoints:
            blocks.append(
                Block(f"cutpoints {j}", "cutpoint", equation.rule.free_cutpoints, Rising())
            )
    return (*blocks, *layout.law.blocks)


def data_blocks(data: SystemData) -> tuple[Block, ...]:
    """The blocks with their regressors, and with those of any sigma or rho that has some."""
    blocks = system_blocks(data.layout, data.designs, data.offsets)
    varying = dict(zip(VARYING, data.varying, strict=False))

    def with_regressors(block: Block) -> Block:
        own = varying.get(block.kind)
        if own is None or block in data.layout.law.blocks:
            return block
        name = VARYING[block.kind]
        return Block(name, regressors=own.regressors, offset=own.offset, test=block.test)

    return tuple(map(with_regressors, blocks))


def error_parameters(layout: Layout, rest: Sequence[Array] | Array) -> ErrorParameters:
    """Unpack the entries of a position that follow the coefficients."""
    entry = dict(enumerate(rest, start=layout.coefficient_count))
    slots, order = layout.scale_slots, range(len(layout))
    log_scales: list[Scalar] = [entry[slots[j]] if j in slots else 0.0 for j in order]
    scales: list[Scalar] = [jnp.exp(log_scales[j]) if j in slots else 1.0 for j in order]
    partials = [entry[slot] for slot in layout.correlation_slots.values()]
    cutpoints = [
        list(accumulate(jnp.exp(entry[slot]) for slot in range(part.start, part.stop)))
        for part in layout.cutpoint_slices
    ]
    own = tuple(entry[slot] for slot in range(layout.cutpoint_slices[-1].stop, layout.size))
    correlation = _correlations(layout).matrix(partials)
    return ErrorParameters(log_scales, scales, correlation, cutpoints, own, partials)


def natural(layout: Layout, position: Array) -> Array:
    """Coefficients, sigmas, rhos, cutpoints and nu, in the order of the position."""
    return natural_values(system_blocks(layout), position)


def position_of(layout: Layout, values: Array) -> Array:
    """The inverse of `natural`."""
    return position_at(system_blocks(layout), values)


def position_limits(layout: Layout) -> tuple[Array, Array]:
    """The box within which the likelihood is maximised."""
    return block_limits(system_blocks(layout))
