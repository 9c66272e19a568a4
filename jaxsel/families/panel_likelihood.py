"""Selection in a panel with normal effects in both equations, as a family. A unit is a group."""

import math
from dataclasses import dataclass, replace

import numpy as np
from jax import Array

from jaxsel.families.approximation import Approximation, Terms
from jaxsel.families.base import BlockFamily
from jaxsel.families.system import SystemFamily
from jaxsel.latent.blocks import Block, Exp, Tanh
from jaxsel.latent.panel import PanelData
from jaxsel.mle import maximize
from jaxsel.mle.optimize import Box, Objective
from jaxsel.mle.panel_factors import SPREADS
from jaxsel.mle.panel_likelihood import GroupLikelihood, row_kinds
from jaxsel.mle.twostep import rough_fit
from jaxsel.numerics.arrays import namespace, replaced
from jaxsel.numerics.probit_products import Nodes

#: Where an optimiser stops and reports a boundary: a correlation of 0.999, and an effect that is a
#: 400th of its equation's error or, in selection, 55 times as large.
_ATANH_LIMIT, _LEAST_LOG_SHARE, _MOST_LOG_SCALE = 3.8, -6.0, 4.0
#: The log of an effect's scale that stands for no effect at all.
_NO_EFFECT = -14.0
_FEWEST_NODES, _GROWTH = Nodes(12, 4), 1.5
#: Groups that are longer on average than each of these begin with more nodes.
_LONG_GROUPS = 15, 40
#: With fewer groups than this, a subsample is no guide to the maxima.
_FEWEST_SAMPLED = 200


class Quadrature(Approximation[PanelData]):
    """With half as many nodes again, in each dimension, at each level."""

    name = "quadrature"
    most_climbed, most_in_vain, most = 4, 3, 4
    settled, loglik_aim, loglik_limit = 0.01, 0.001, 0.01
    #: The level of data that state none.
    usual = 1

    def nodes(self, level: int) -> Nodes:
        length = len(self.data.groups) / len(self.data.weight)
        growth = _GROWTH ** (level + sum(length > long for long in _LONG_GROUPS))
        return Nodes(round(_FEWEST_NODES.outer * growth), round(_FEWEST_NODES.inner * growth))

    def at(self, level: int) -> PanelData:
        return self.data._replace(nodes=self.nodes(level))

    def _error(self, terms: Terms, level: int) -> Array:
        return abs(terms(self.at(level)) - terms(self.at(level + 1))) @ self.data.weight

    def loglik_error(self, terms: Terms, level: int) -> float:
        """The sum of the groups' changes at the next level, none offsetting another."""
        return float(self._error(terms, level))

    def usual_is_enough(self, terms: Terms) -> Array:
        return self._error(terms, self.usual) <= self.loglik_limit * self.allowance

    def _words(self, level: int) -> str:
        return f"{self.nodes(level).outer} by {self.nodes(level).inner} nodes"

    def describe(self, level: int, fewer: str, loglik_error: float) -> str:
        return (
            f"The group effects are integrated out by adaptive quadrature, on {self._words(level)}."
            f" On {self._words(level - 1)}, {fewer}. The log-likelihood's error is about "
            f"{loglik_error:.1g}."
        )

    def unsettled(self, level: int) -> str:
        return (
            f"The integral over the group effects has not settled at {self._words(level)}, so the "
            "estimates and standard errors are rough. Use sample(), which needs no such integral, "
            "or fix rho or a sigma_effect with fixed=."
        )


def _likelihood(data: PanelData) -> GroupLikelihood:
    return GroupLikelihood(data, data.nodes or Quadrature(data).nodes(Quadrature.usual))


@dataclass(frozen=True)
class PanelLikelihood(BlockFamily[PanelData, tuple]):
    """For a continuous outcome. The position's order is that of `jaxsel.latent.panel`."""

    def blocks(self, data: PanelData) -> tuple[Block, ...]:
        selection, outcome = map(len, data.rows.designs)
        least = namespace(data).log(rough_fit(data.rows, 1)[1]) + _LEAST_LOG_SHARE
        effect = Block("", "sigma", 1, Exp(), test="effects", null=_NO_EFFECT)
        rho = Block("rho", "rho", 1, Tanh(), (-_ATANH_LIMIT, _ATANH_LIMIT), test="lr")
        return (
            Block("selection", size=selection),
            Block("outcome", size=outcome),
            replace(
                effect, name="sigma_effect[selection]", limits=(_LEAST_LOG_SHARE, _MOST_LOG_SCALE)
            ),
            replace(effect, name="sigma_effect[outcome]", limits=(least, math.inf)),
            Block("sigma", "sigma", transform=Exp()),
            # Rival maxima differ in rho, and a fine scan of that finds more than a grid of both.
            replace(rho, name="rho_effects", idle_under="effects", scanned=False),
            rho,
        )

    def start(self, data: PanelData) -> Array:
        """Least squares, with its residuals' variance split between and within the groups."""
        xp, pooled, seen = namespace(data), data.pooled(), row_kinds(data)[0]
        selection, (outcome, spread, _) = rough_fit(pooled, 0)[0], rough_fit(pooled, 1)
        residuals = pooled.less_offset(1, pooled.responses[1]) - outcome @ pooled.designs[1]
        squares = data.within_groups(residuals, seen) ** 2 @ pooled.weight
        within = squares / ((data.by_group(seen) - 1).clip(min=0) @ data.weight)
        within = xp.where(within > 0, xp.minimum(within, 0.9 * spread**2), spread**2 / 2)
        logs = xp.log(xp.stack([spread**2 - within, within])) / 2
        # A selection effect as large as the error makes the pooled coefficients that much smaller.
        return xp.concatenate([math.sqrt(2) * selection, outcome, xp.pad(logs, (1, 2))])

    def at_maximum(self, point: Array, data: PanelData, box: Box) -> tuple[Array, Array]:
        """If an effect has vanished, its correlation means nothing, and is given as zero."""
        xp, (values, jacobian) = namespace(point), super().at_maximum(point, data, box)
        factors = replaced(xp.ones_like(values), -2, xp.all(values[-SPREADS : 2 - SPREADS] > 0))
        return xp.where(factors > 0, values, 0), factors[:, None] * jacobian

    def unit_log_likelihoods(self, point: Array, data: PanelData) -> Array:
        return _likelihood(data).terms(point)

    def objective(self, data: PanelData) -> Objective:
        likelihood = _likelihood(data)
        return Objective(likelihood.value, likelihood.derivatives)

    def scores(self, point: Array, data: PanelData) -> Array:
        return _likelihood(data).scores(point)

    def approximation(self, data: PanelData) -> Quadrature:
        return Quadrature(data)

    def subsample(self, data: PanelData, rows: int) -> PanelData | None:
        count, share = len(data.weight), rows / len(data.groups)
        if share > 0.5 or share * count < _FEWEST_SAMPLED:
            return None
        chosen = np.random.default_rng(0).choice(count, round(share * count), replace=False)
        return data.of_groups(np.sort(chosen))

    def is_flat(self, covariance: Array, data: PanelData) -> Array:
        return maximize.is_flat(covariance, data.pooled())

    def looks_separated(self, data: PanelData, point: Array, covariance: Array) -> Array:
        return SystemFamily().looks_separated(data.rows, point, covariance)

    def is_separated(self, data: PanelData) -> Array:
        return SystemFamily().is_separated(data.rows)
