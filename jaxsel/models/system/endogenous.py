"""The mean of a response given its endogenous regressors, and given that it is observed.

Each of those tells something about its own equation's error: the value, or an interval. The mean
given all the errors is in closed form, and the intervals are integrated over by quadrature.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.design import Design
from jaxsel.data.responses import evaluate, known_numbers
from jaxsel.data.structure import Structure
from jaxsel.latent.responses import Censored, Continuous, Ordered
from jaxsel.models.system.means import Errors, Law, response_mean
from jaxsel.numerics import student

#: The number of errors known only by an interval -> the quadrature's nodes for each.
_NODES = {0: 1, 1: 64, 2: 32}
_ROWS_AT_ONCE = 256


def causes(structure: Structure, name: str) -> tuple[str, ...]:
    """The equations that select this one or enter it, directly or through others."""
    found = {name}
    for other in reversed(structure.causal_order):
        if other in found:
            found.update(structure.equations[other].gates, structure.endogenous(other))
    return tuple(other for other in structure.causal_order if other in found - {name})


def regressor_equations(structure: Structure, name: str) -> tuple[str, ...]:
    """Those of its causes whose response is a regressor. The others just select."""
    earlier = causes(structure, name)
    used = {source for other in (name, *earlier) for source in structure.endogenous(other)}
    return tuple(other for other in earlier if other in used)


def _interval_count(design: Design, name: str) -> int:
    rules = [design.equations[other].rule for other in causes(design.structure, name)]
    return sum(not isinstance(rule, Continuous) for rule in rules)


def has_mean_given(design: Design, name: str) -> bool:
    return (
        bool(regressor_equations(design.structure, name))
        and not isinstance(design.equations[name].rule, Ordered)
        and not any(design.equations[other].rule.noisy for other in causes(design.structure, name))
        and _interval_count(design, name) in _NODES
    )


def response_key(name: str) -> str:
    """Where an equation's response stands among the indices."""
    return f"{name} (response)"


def coded_response(design: Design, name: str, frame: pd.DataFrame) -> np.ndarray:
    """A response on new rows, as its rule takes it; NaN where it is missing or no category."""
    expression, levels = (
        design.structure.equations[name].parsed.response,
        design.equations[name].levels,
    )
    assert expression is not None
    if not levels:
        return known_numbers(expression, frame)
    values = evaluate(expression, frame).to_numpy(object)
    return np.select([values == level for level in levels], np.arange(len(levels)), np.nan)


def _latent_bounds(errors: Errors, name: str, cause: str, row: dict[str, Array]) -> Array:
    """The ends of the interval in which the latent variable of a cause lies."""
    rule = errors.design.equations[cause].rule
    if response_key(cause) in row:
        cutpoints = jnp.array(errors.cutpoints(cause))
        return jnp.stack(rule.bounds(*rule.encode(row[response_key(cause)]), cutpoints))
    passed = (cause, True) in errors.design.structure.conditions(name)
    if isinstance(rule, Censored) and not math.isfinite(rule.lower):
        threshold, passed = rule.upper, not passed
    else:
        threshold = rule.lower if isinstance(rule, Censored) else 0.0
    return jnp.array([threshold, jnp.inf] if passed else [-jnp.inf, threshold])


def _nodes(lower: Array, upper: Array, count: int) -> tuple[Array, Array]:
    """Points along a new last axis, and their log weights, from the arc tangents of the ends.

    Gauss-Legendre in the arc tangent suits normal and t tails alike. Equal ends are a point.
    """
    points, weights = np.polynomial.legendre.leggauss(count)
    start, width = lower[..., None], (upper - lower)[..., None]
    nodes = jnp.tan(start + width * (points + 1) / 2)
    stretch = jnp.where(width > 0, width * (1 + nodes**2), 1.0)
    return nodes, jnp.log(weights * stretch)


def _row_mean(name: str, errors: Errors, row: dict[str, Array]) -> Array:
    design, tail = errors.design, errors.law.tail
    earlier = causes(design.structure, name)
    names = (*earlier, name)
    spread = jnp.array([[1.0 if a == b else errors.rho(a, b) for b in names] for a in names])
    # Each cause adds an axis of nodes. `centres` are the standardised errors' means given those.
    centres, square, log_weight = jnp.zeros(len(names)), jnp.zeros(()), jnp.zeros(())
    for j, cause in enumerate(earlier):
        deviation, ends = jnp.sqrt(spread[j, j]), _latent_bounds(errors, name, cause, row)
        finite = jnp.isfinite(ends)  # Infinities are kept out of the derivatives.
        standard = (jnp.where(finite, ends, 0.0) - row[cause]) / errors.scale(cause)
        angles = [jnp.arctan((end - centres[..., j]) / deviation) for end in standard]
        lower, upper = (
            jnp.where(finite[k], angles[k], jnp.sign(ends[k]) * math.pi / 2) for k in (0, 1)
        )
        exact = isinstance(design.equations[cause].rule, Continuous)
        nodes, own = _nodes(lower, upper, 1 if exact else _NODES[_interval_count(design, name)])
        loadings = spread[j] / deviation
        centres = centres[..., None, :] + nodes[..., None] * loadings
        spread = spread - jnp.outer(loadings, loadings)
        square, log_weight = square[..., None] + nodes**2, log_weight[..., None] + own
    variance, law = spread[-1, -1], Law(None)
    if tail is None:
        log_weight -= square / 2
    else:
        growth = 1 + len(earlier) * tail
        log_weight -= growth * student.scaled_log1p(square, tail) / 2
        variance, law = variance * (1 + tail * square) / growth, Law(tail / growth)
    weights = jnp.exp(log_weight - jax.nn.logsumexp(log_weight))
    # Far nodes have no weight, and a count's mean there would overflow.
    index = row[name] + errors.scale(name) * jnp.where(weights > 0, centres[..., -1], 0.0)
    scale = errors.scale(name) * jnp.sqrt(variance)
    return jnp.sum(weights * response_mean(design.equations[name].rule, law, index, scale))


def mean_given(name: str, errors: Errors, indices: dict[str, Array]) -> Array:
    """`indices` holds those of the equation and its causes, and the endogenous responses."""
    means = jax.lax.map(lambda row: _row_mean(name, errors, row), indices, batch_size=_ROWS_AT_ONCE)
    for cause in regressor_equations(errors.design.structure, name):
        value = indices[response_key(cause)]
        known = value % 1 == 0 if errors.design.equations[cause].levels else jnp.isfinite(value)
        means = means * jnp.where(known, 1.0, jnp.nan)
    return means
