"""The mean of a response given its endogenous regressors, and given that it is observed.

Each of those tells something about its own equation's error: the value, or an interval. The mean
given all the errors is in closed form, and the intervals are integrated over by quadrature.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.design import Design
from jaxsel.data.responses import evaluate, known_numbers
from jaxsel.data.structure import Structure
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.laws.student import Student
from jaxsel.latent.responses import Censored, CensoredByRow, Continuous, Interval, Ordered, Rule
from jaxsel.latent.system import JointLaw
from jaxsel.models.system.means import Errors, Involved, Law, response_mean
from jaxsel.numerics import student
from jaxsel.results.quantities import Costly

#: The number of errors known only by an interval -> the quadrature's nodes for each.
_NODES = {0: 1, 1: 64, 2: 32}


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


def _interval_count(rules: Iterable[Rule]) -> int:
    return sum(not isinstance(rule, Continuous) for rule in rules)


def has_mean_given(design: Design, law: JointLaw, name: str) -> bool:
    rules = [design.equations[other].rule for other in causes(design.structure, name)]
    return (
        isinstance(law, Normal | Student)
        and bool(regressor_equations(design.structure, name))
        and not isinstance(design.equations[name].rule, Ordered | CensoredByRow)
        and not any(rule.noisy or isinstance(rule, CensoredByRow | Interval) for rule in rules)
        and _interval_count(rules) in _NODES
    )


def coded_response(design: Design, name: str, frame: pd.DataFrame) -> np.ndarray:
    """A response on new rows, as its rule takes it; NaN where it is missing or no category."""
    expression = design.structure.equations[name].parsed.response
    levels = design.equations[name].levels
    assert expression is not None
    if not levels:
        return known_numbers(expression, frame)
    values = evaluate(expression, frame).to_numpy(object)
    return np.select([values == level for level in levels], np.arange(len(levels)), np.nan)


def _nodes(lower: Array, upper: Array, count: int) -> tuple[Array, Array]:
    """Points along a new last axis, and their log weights, from the arc tangents of the ends.

    Gauss-Legendre in the arc tangent suits normal and t tails alike. Equal ends are a point.
    """
    points, weights = np.polynomial.legendre.leggauss(count)
    start, width = lower[..., None], (upper - lower)[..., None]
    nodes = jnp.tan(start + width * (points + 1) / 2)
    stretch = jnp.where(width > 0, width * (1 + nodes**2), 1.0)
    return nodes, jnp.log(weights * stretch)


@dataclass(frozen=True)
class MeanGiven(Costly):
    """The link. Its equations are the causes and then the response's own.

    Its indices are theirs, followed by the responses of the causes that are `known`.

    Attributes:
        known: the causes whose response is a regressor.
        passed: those of the rest that select the row, in place of leaving it out.
    """

    involved: Involved
    known: tuple[int, ...]
    passed: tuple[int, ...]

    def _latent_bounds(self, errors: Errors, cause: int, row: Array) -> Array:
        """The ends of the interval in which the latent variable of a cause lies."""
        rule = errors.rules[cause]
        if cause in self.known:
            response = row[len(errors.rules) + self.known.index(cause)]
            return jnp.stack(rule.bounds(*rule.encode(response), errors.cutpoints[cause]))
        above = cause in self.passed
        threshold = rule.lower if isinstance(rule, Censored) else 0.0
        if isinstance(rule, Censored) and not math.isfinite(rule.lower):
            threshold = rule.upper
            above = not above
        return jnp.array([threshold, jnp.inf] if above else [-jnp.inf, threshold])

    def _row_mean(self, errors: Errors, row: Array) -> Array:
        *earlier, own_rule = errors.rules
        numbers, last = range(len(errors.rules)), len(earlier)
        spread = jnp.array([[errors.rho(a, b) for b in numbers] for a in numbers])
        # Each cause adds an axis of nodes. `centres` are the standardised errors' means at those.
        centres, square, log_weight = jnp.zeros(last + 1), jnp.zeros(()), jnp.zeros(())
        for j, rule in enumerate(earlier):
            deviation, ends = jnp.sqrt(spread[j, j]), self._latent_bounds(errors, j, row)
            finite = jnp.isfinite(ends)  # Infinities are kept out of the derivatives.
            standard = (jnp.where(finite, ends, 0.0) - row[j]) / errors.scales[j]
            angles = [jnp.arctan((end - centres[..., j]) / deviation) for end in standard]
            lower, upper = (
                jnp.where(finite[k], angles[k], jnp.sign(ends[k]) * math.pi / 2) for k in (0, 1)
            )
            count = 1 if isinstance(rule, Continuous) else _NODES[_interval_count(earlier)]
            nodes, own = _nodes(lower, upper, count)
            loadings = spread[j] / deviation
            centres = centres[..., None, :] + nodes[..., None] * loadings
            spread = spread - jnp.outer(loadings, loadings)
            square = square[..., None] + nodes**2
            log_weight = log_weight[..., None] + own
        variance, law = spread[-1, -1], errors.law
        if isinstance(law.family, Student):
            (tail,) = law.own
            growth = 1 + last * tail
            log_weight -= growth * student.scaled_log1p(square, tail) / 2
            variance = variance * (1 + tail * square) / growth
            law = Law(law.family, [tail / growth])
        else:
            log_weight -= square / 2
        weights = jnp.exp(log_weight - jax.nn.logsumexp(log_weight))
        # Far nodes have no weight, and a count's mean there would overflow.
        index = row[last] + errors.scales[last] * jnp.where(weights > 0, centres[..., -1], 0.0)
        scale = errors.scales[last] * jnp.sqrt(variance)
        return jnp.sum(weights * response_mean(own_rule, law, index, scale))

    def __call__(self, indices: Array, scalars: Array) -> Array:
        errors = self.involved.errors(scalars)
        means = jax.vmap(partial(self._row_mean, errors), 1)(indices)
        for cause, value in zip(self.known, indices[len(errors.rules) :], strict=True):
            known = value % 1 == 0 if errors.rules[cause].discrete else jnp.isfinite(value)
            means = means * jnp.where(known, 1.0, jnp.nan)
        return means
