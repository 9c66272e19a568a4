"""Whether a simulated data set has no maximum-likelihood estimate, decided on the device.

The test is that of `jaxsel.data.identification`. It costs about as much as a probit, so it is kept
for fits that look suspicious. A climb along a direction that separates stops only once the
likelihood is flat there, which leaves some row's index with an enormous variance.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsel.families.duration import DurationData
from jaxsel.latent.responses import Continuous, Ordered
from jaxsel.latent.system import SystemData
from jaxsel.numerics import linalg
from jaxsel.studies.whitening import whitening

_MOST_STEPS, _NO_CURVATURE, _SMALL_STEP = 60, 1e-10, 0.05


def separates(design: Array, sides: Array, used: Array) -> Array:
    """Whether some direction pushes one-sided rows the way of their sides, and moves no other.

    It shows as a vanishing curvature while Newton's method minimises a logistic loss. The design
    has a row per regressor, and must be in double precision.
    """
    share = used / jnp.sum(used)
    white = whitening(design, share).T @ design
    least = _NO_CURVATURE * jnp.eye(len(design))

    def climb(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        steps, index, _, _ = state
        wrong = 0.5 - 0.5 * jnp.tanh(sides * index / 2)
        gradient = white @ (share * jnp.where(sides != 0, sides * wrong, -index))
        curvature = linalg.gram(white, share * jnp.where(sides != 0, wrong * (1 - wrong), 1.0))
        factor = linalg.cholesky(curvature - least)
        move = jnp.where(used, linalg.solve_factored(factor, gradient) @ white, 0)
        flat = ~jnp.all(jnp.diagonal(factor) > 0)
        done = flat | (jnp.max(jnp.abs(move)) < _SMALL_STEP) | (steps + 1 >= _MOST_STEPS)
        return steps + 1, index + move, flat, done

    start = jnp.int32(0), jnp.zeros_like(share), jnp.array(False), ~jnp.any(used & (sides != 0))
    return lax.while_loop(lambda state: ~state[3], climb, start)[2]


def _is_vague(variances: Array) -> Array:
    """Whether any row's index is too uncertain to rule out separation, in squared error sds."""
    # Rounding stops a climb sooner the more rows there are, and so at a smaller variance.
    limit = min(1.0, 1e-3 / (float(jnp.finfo(variances.dtype).eps) * variances.shape[-1]))
    return ~jnp.all(variances < limit)


def _index_variances(design: Array, covariance: Array) -> Array:
    return jnp.sum((covariance @ design) * design, axis=0)


def _lacks_a_category(data: SystemData, j: int) -> Array:
    """An ordered response that skips a category leaves a cutpoint without an estimate."""
    rule = data.layout.equations[j].rule
    if not isinstance(rule, Ordered):
        return jnp.array(False)
    present = data.observed[j] & (data.responses[j] == jnp.arange(rule.levels)[:, None])
    return ~jnp.all(jnp.any(present, axis=1))


def _separable(data: SystemData) -> list[int]:
    return [j for j, e in enumerate(data.layout.equations) if not isinstance(e.rule, Continuous)]


def system_looks_separated(data: SystemData, position: Array, covariance: Array) -> Array:
    """A quick screen, from a maximum and its covariance. False rules out separation."""
    layout, suspicious = data.layout, jnp.array(False)
    for j in _separable(data):
        part = layout.coefficient_slices[j]
        variances = _index_variances(data.designs[j], covariance[part, part])
        if j in layout.scale_slots and j not in layout.counts:
            variances *= jnp.exp(-2 * position[layout.scale_slots[j]])
        suspicious |= _is_vague(jnp.where(data.observed[j], variances, 0))
        suspicious |= _lacks_a_category(data, j)
    return suspicious


def system_is_separated(data: SystemData) -> Array:
    """Whether any equation of a system predicts some of its rows perfectly."""
    separated = jnp.array(False)
    for j in _separable(data):
        rule, response = data.layout.equations[j].rule, data.responses[j]
        sides = data.sides[j]
        if isinstance(rule, Ordered):
            sides = 1.0 * (response == rule.levels - 1) - 1.0 * (response == 0)
        elif rule.noisy:
            # A count is encoded as log(y + 1/2), which is negative just for zero.
            sides = -1.0 * (response < 0)
        separated |= separates(data.designs[j], sides, data.observed[j])
        separated |= _lacks_a_category(data, j)
    return separated


def duration_looks_separated(data: DurationData, covariance: Array) -> Array:
    """A quick screen, from the covariance of a maximum. False rules out separation."""
    slopes, levels = slice(len(data.design)), slice(len(data.design), len(data.to_user))
    variances = _index_variances(data.design, covariance[slopes, slopes])
    variances += 2 * covariance[levels, slopes] @ data.design
    return _is_vague(variances + jnp.diagonal(covariance)[levels, None])


def duration_is_separated(data: DurationData, discrete: bool) -> Array:
    """Whether the covariates, or a piece of the baseline, predict some spells perfectly."""
    ended = jnp.sum(data.events, axis=0)
    sides = ended - 1
    events = jnp.sum(data.events, axis=1)
    certain = events == 0
    if discrete:
        sides += ended * (jnp.sum(data.exposure, axis=0) == 1)
        certain |= events == jnp.sum(data.exposure, axis=1)
    design = jnp.vstack([jnp.ones_like(ended), data.design])
    return jnp.any(certain) | separates(design, sides, jnp.ones(len(ended), bool))
