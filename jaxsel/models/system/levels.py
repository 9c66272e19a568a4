"""A system's predictions in levels: E[exp(y)], also given selection and with zeros.

Under normal errors, exp(y) tilts the law of every other error by its covariance with y. So a
chance of selection Phi(c) becomes Phi(c + rho sigma). A mixture sums that over its components.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp
from scipy import special

from jaxsel.data.design import Design
from jaxsel.exceptions import IdentificationWarning, OptionError, check_choice, warn
from jaxsel.latent.laws.copula import CopulaLaw
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.laws.student import Student
from jaxsel.latent.responses import Censored, CensoredByRow, Continuous, Interval
from jaxsel.latent.system import Layout, Scalar
from jaxsel.models.predictors.levels import (
    check_natural_logarithm,
    in_levels,
    lognormal,
    no_mean_in_levels,
)
from jaxsel.models.system import prediction
from jaxsel.models.system.copula_links import OnSide
from jaxsel.models.system.endogenous import MeanGiven
from jaxsel.models.system.means import Involved, involved
from jaxsel.models.system.mixtures import COMPONENT_FIELDS
from jaxsel.models.system.prediction import SELECTED_KINDS, selected_side
from jaxsel.numerics import normal
from jaxsel.results.estimated import Estimated
from jaxsel.results.posterior import Posterior
from jaxsel.results.prediction import IndexPrediction

_COMPONENTS = "(components)"
#: Draws whose standard deviation is more than this many interquartile ranges have a wild tail.
_MOST_SPREAD = 3


@dataclass(frozen=True)
class _Exponentiated(Continuous):
    """Like a count, it has the mean exp(index + scale**2 / 2)."""

    noisy: ClassVar[bool] = True


class _Component(NamedTuple):
    """The errors of an outcome and of the equation that selects it, under one normal law."""

    log_weight: Scalar
    mean: Scalar
    variance: Scalar
    gate_mean: Scalar
    gate_scale: Scalar
    covariance: Scalar


@dataclass(frozen=True)
class _Selection:
    """The rows on one `side` of a threshold. The others count as zeros, or are left out."""

    threshold: float
    side: int
    zeros: bool

    def mean(self, indices: Array, own: _Component) -> Array:
        """The components lie along a first axis."""
        gate = self.side * (indices[1] - self.threshold + own.gate_mean) / own.gate_scale
        tilted = normal.log_cdf(gate + self.side * own.covariance / own.gate_scale)
        total = logsumexp(own.log_weight + own.mean + own.variance / 2 + tilted, axis=0)
        if not self.zeros:
            total -= logsumexp(own.log_weight + normal.log_cdf(gate), axis=0)
        return jnp.exp(indices[0] + total)


@dataclass(frozen=True)
class _NormalSelected:
    involved: Involved
    selection: _Selection

    def __call__(self, indices: Array, scalars: Array) -> Array:
        errors, zero = self.involved.errors(scalars), jnp.zeros((1, 1))
        scale, gate_scale = errors.scales
        covariance = errors.rho(0, 1) * scale * gate_scale
        own = _Component(zero, zero, scale**2, zero, gate_scale, covariance)
        return self.selection.mean(indices, own)


@dataclass(frozen=True)
class _Mixed:
    """Its scalars are each field of `_Component`, for every component."""

    selection: _Selection | None

    def __call__(self, indices: Array, scalars: Array) -> Array:
        own = _Component(*scalars.reshape(len(_Component._fields), -1, 1))
        if self.selection is None:
            return jnp.exp(indices[0] + logsumexp(own.log_weight + own.mean + own.variance / 2))
        return self.selection.mean(indices, own)


@dataclass(frozen=True)
class _Clipped:
    """The mean of exp(y) for a censored y or, if `inside`, for the rows that are not censored."""

    rule: Censored
    inside: bool

    def _log_chance(self, index: Array, scale: Array) -> Array:
        """Of lying between the limits. It is taken from the nearer tail."""
        lower, upper = (self.rule.lower - index) / scale, (self.rule.upper - index) / scale
        if not math.isfinite(self.rule.upper):
            return normal.log_cdf(-lower)
        if not math.isfinite(self.rule.lower):
            return normal.log_cdf(upper)
        high = normal.log_cdf(jnp.where(lower + upper > 0, -lower, upper))
        low = normal.log_cdf(jnp.where(lower + upper > 0, -upper, lower))
        return high + jnp.log(-jnp.expm1(low - high))

    def __call__(self, indices: Array, scalars: Array) -> Array:
        index, scale = indices[0], scalars[0]
        within = index + scale**2 / 2 + self._log_chance(index + scale**2, scale)
        if self.inside:
            return jnp.exp(within - self._log_chance(index, scale))
        mean = jnp.exp(within)
        for limit, sign in ((self.rule.lower, 1), (self.rule.upper, -1)):
            if math.isfinite(limit):
                mean += jnp.exp(limit + normal.log_cdf(sign * (limit - index) / scale))
        return mean


def _selection(design: Design, name: str, kind: str) -> tuple[str, _Selection]:
    gate = design.structure.equations[name].gates[0]
    rule, side = design.equations[gate].rule, selected_side(design, name, gate, kind)
    threshold = rule.lower if isinstance(rule, Censored) else 0.0
    return gate, _Selection(threshold, side, kind == "unconditional")


def _component_draws(design: Design, result: Estimated, name: str, gate: str | None) -> np.ndarray:
    """The scalars of `_Mixed`, a row for each draw. Without a `gate`, it is an independent one."""
    if not (isinstance(result, Posterior) and COMPONENT_FIELDS[0] in result.extras):
        raise OptionError("This needs the draws of the mixture's components.")
    weights, means, covariances = (np.concatenate(result.extras[x]) for x in COMPONENT_FIELDS)
    own = design.structure.order.index(name)
    fields: list[np.ndarray | float] = [means[..., own], covariances[..., own, own], 0.0, 1.0, 0.0]
    if gate is not None:
        other = design.structure.order.index(gate)
        scales = np.sqrt(covariances[..., other, other])
        fields[2:] = means[..., other], scales, covariances[..., own, other]
    used = weights > 0
    with np.errstate(divide="ignore"):
        columns = [np.log(weights), *(np.where(used, field, 1.0) for field in fields)]
    _warn_of_wild_draws(special.logsumexp(columns[0] + columns[1] + columns[2] / 2, axis=1))
    return np.hstack(columns)


def _warn_of_wild_draws(log_factors: np.ndarray) -> None:
    """`log_factors` are those of E[exp(error)]."""
    factors = np.exp(log_factors - log_factors.max())
    lower, upper = np.quantile(factors, [0.25, 0.75])
    if factors.std() > _MOST_SPREAD * (upper - lower):
        message = (
            "In some draws a rare component with a large variance makes the mean in levels huge. "
            "The posterior mean and standard deviation then rest on the prior, and on those few "
            "draws. Report the median and the interval, from average(...).table()."
        )
        warn(IdentificationWarning(message))


def _check_levels_exist(design: Design, layout: Layout, name: str) -> None:
    if not isinstance(
        design.equations[name].rule, Continuous | Interval | Censored | CensoredByRow
    ):
        raise OptionError(f"exp=True is for a response that is a logarithm, and {name!r} is not.")
    check_natural_logarithm(design.structure.equations[name].parsed.response)
    margin = layout.law.margin if isinstance(layout.law, CopulaLaw) else None
    if isinstance(layout.law, Student) or margin == "t":
        raise no_mean_in_levels()
    if layout.law != Normal() and margin != "normal":
        raise OptionError(
            "Predictions in levels need normal errors, a mixture of normals, or a copula with a "
            "normal margin."
        )


def _kinds(design: Design, mixed: bool, name: str) -> list[str]:
    """Those that have a form in levels, if the model has them at all."""
    rule = design.equations[name].rule
    if isinstance(rule, Continuous | Interval):
        return ["latent", "mean", *SELECTED_KINDS, *([] if mixed else ["given"])]
    if isinstance(rule, Censored) and not mixed:
        return ["latent", "mean", "conditional"]
    return ["latent"]


def predictor(
    design: Design, layout: Layout, mixed: bool, result: Estimated, kind: str, equation: str | None
) -> IndexPrediction:
    """As for `prediction.predictor`."""
    name = prediction.chosen_equation(design, equation)
    _check_levels_exist(design, layout, name)
    check_choice("kind", kind, _kinds(design, mixed, name), " with exp=True")
    plain = prediction.predictor(design, layout, False, result, kind, equation, None)
    rule, sigma = design.equations[name].rule, design.structure.sigma_label(name)
    if isinstance(plain.link, OnSide):
        return in_levels(plain, replace(plain.link, exp=True), plain.scalars)
    if isinstance(plain.link, MeanGiven):
        equations = plain.link.involved
        equations = replace(equations, rules=(*equations.rules[:-1], _Exponentiated()))
        return in_levels(plain, replace(plain.link, involved=equations), plain.scalars)
    if isinstance(rule, Censored) and kind != "latent":
        return in_levels(plain, _Clipped(rule, kind == "conditional"), [sigma])
    gate, selection = _selection(design, name, kind) if kind in SELECTED_KINDS else (None, None)
    if mixed:
        draws = _component_draws(design, result, name, None if layout.independent else gate)
        made = in_levels(plain, _Mixed(selection), [_COMPONENTS])
        return replace(made, draws={_COMPONENTS: draws})
    if gate is None or selection is None:
        return lognormal(plain, sigma)
    equations, scalars = involved(design, Normal(), [name, gate])
    return in_levels(plain, _NormalSelected(equations, selection), scalars)
