"""A system of latent equations, as a family. Its samplers are in `jaxsel.mcmc`."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from jaxsel.families import separation
from jaxsel.families.approximation import Simulation
from jaxsel.families.rows import SummedFamily
from jaxsel.latent.blocks import Block, block_slices
from jaxsel.latent.parameters import data_blocks, system_blocks
from jaxsel.latent.responses import Continuous, Interval, Ordered
from jaxsel.latent.system import VARYING, SystemData
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.mle import maximize
from jaxsel.mle.derivatives import RowLikelihood
from jaxsel.mle.system import system_likelihood
from jaxsel.mle.twostep import least_squares, start_position
from jaxsel.numerics.arrays import namespace


def _lacks_a_category(data: SystemData, j: int) -> Array:
    """An ordered response that skips a category leaves a cutpoint without an estimate."""
    rule = data.layout.equations[j].rule
    if not isinstance(rule, Ordered):
        return jnp.array(False)
    present = data.observed[j] & (data.responses[j] == jnp.arange(rule.levels)[:, None])
    return ~jnp.all(jnp.any(present, axis=1))


def _separable(data: SystemData) -> list[int]:
    return [j for j, e in enumerate(data.layout.equations) if not isinstance(e.rule, Continuous)]


@dataclass(frozen=True)
class SystemFamily(SummedFamily[SystemData, SystemPrior]):
    """`fixed` holds the name of each block that is held, and its entries' value."""

    fixed: tuple[tuple[str, float], ...] = ()

    def blocks(self, data: SystemData) -> tuple[Block, ...]:
        fixed, blocks = dict(self.fixed), data_blocks(data)
        return tuple(replace(b, fixed=fixed[b.name]) if b.name in fixed else b for b in blocks)

    def constant_start(self, data: SystemData) -> Array:
        """With one sigma and rho for all rows."""
        return start_position(data)

    def start(self, data: SystemData) -> Array:
        position = self.constant_start(data)
        if not data.varying:
            return position
        parts, weight = [], data.weight * data.observed[1]
        places = block_slices(system_blocks(data.layout))
        for block, place in zip(data_blocks(data), places, strict=True):
            part = position[place]
            if block.regressors is not None and block.name in VARYING.values():
                index = part + 0 * weight - (0 if block.offset is None else block.offset)
                part = least_squares(block.regressors, index, weight)[0]
            parts.append(part)
        return namespace(position).concatenate(parts)

    def likelihood(self, data: SystemData) -> RowLikelihood:
        return system_likelihood(data)

    def approximation(self, data: SystemData) -> Simulation[SystemData] | None:
        return Simulation(data) if data.layout.simulated else None

    def is_flat(self, covariance: Array, data: SystemData) -> Array:
        return maximize.is_flat(covariance, data)

    def looks_separated(self, data: SystemData, point: Array, covariance: Array) -> Array:
        layout, suspicious = data.layout, jnp.array(False)
        for j in _separable(data):
            part = layout.coefficient_slices[j]
            variances = separation.index_variances(data.designs[j], covariance[part, part])
            if j in layout.scale_slots and j not in layout.counts:
                variances *= jnp.exp(-2 * point[layout.scale_slots[j]])
            suspicious |= separation.is_vague(jnp.where(data.observed[j], variances, 0))
            suspicious |= _lacks_a_category(data, j)
        return suspicious

    def is_separated(self, data: SystemData) -> Array:
        separated = jnp.array(False)
        for j in _separable(data):
            rule, response, sides = data.layout.equations[j].rule, data.responses[j], data.sides[j]
            if isinstance(rule, Ordered):
                sides = 1.0 * (response == rule.levels - 1) - 1.0 * (response == 0)
            elif isinstance(rule, Interval):
                lower, upper = rule.bounds(response, sides, ())
                sides = 1.0 * jnp.isinf(upper) - 1.0 * jnp.isinf(lower)
            elif rule.noisy:
                # A count is encoded as log(y + 1/2), which is negative just for zero.
                sides = -1.0 * (response < 0)
            separated |= separation.separates(data.designs[j], sides, data.observed[j])
            separated |= _lacks_a_category(data, j)
        return separated
