"""The sampler of a panel selection model. The latent responses are integrated out.

A step lets each group propose new effects, and then makes a Hamiltonian move of all parameters,
with the standardised effects held fixed. Every group has weight one.
"""

# The kernel's state and data hold more than those of the other marginal kernels.
# mypy: disable-error-code="override"

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsel.families import panel_effects, panel_modes
from jaxsel.families.panel_effects import Quadratics
from jaxsel.families.panel_matching import matched_at
from jaxsel.families.panel_prior import PanelPrior, natural, padded_panel
from jaxsel.latent.panel import PanelData
from jaxsel.mcmc.blocks.hamiltonian import hamiltonian_step
from jaxsel.mcmc.driver import Record
from jaxsel.mcmc.marginal import Marginal, MarginalData
from jaxsel.mcmc.padding import PaddedPosterior
from jaxsel.mcmc.proposal import Proposal, accepts
from jaxsel.mcmc.target import Target
from jaxsel.mle.optimize import Optimum
from jaxsel.numerics import draws, linalg
from jaxsel.numerics.elementary import log, stored

#: Of the logistic law that proposes standardised effects. Its tails cover a skewed group's.
_LOGISTIC_SCALE = 0.62


class PanelState(NamedTuple):
    """A point, and the effects by equation and group."""

    point: Array
    effects: Array


class Standardised(NamedTuple):
    """A panel, how its effects are standardised, and the values at which they are held."""

    panel: PanelData
    quadratics: Quadratics
    held: Array | None = None


@dataclass(frozen=True)
class PanelPosterior(Target[PanelData, PanelPrior]):
    def log_density(self, point: Array, data: Standardised, prior: PanelPrior) -> Array:
        assert data.held is not None
        return panel_effects.log_density(point, data.held, data.quadratics, data.panel, prior)

    def modes(self, data: PanelData, prior: PanelPrior) -> Optimum:
        return panel_modes.modes(panel_modes.rough_point(data), data, prior)

    def modes_on_host(self, data: PanelData, prior: PanelPrior) -> Optimum:
        padded = padded_panel(data, prior)
        spare = padded.spare
        start = spare.insert(panel_modes.rough_point(data))
        ends = panel_modes.modes(start, padded.data, padded.prior)
        information = spare.remove(spare.remove(ends.information).swapaxes(1, 2))
        return ends._replace(position=spare.remove(ends.position), information=information)

    def padded_posterior(
        self, data: PanelData, prior: PanelPrior, multiple: int
    ) -> PaddedPosterior[PanelData, PanelPrior]:
        return padded_panel(data, prior)

    def values(self, point: Array, data: Standardised, prior: PanelPrior) -> Array:
        return natural(point, data.panel.rows.layout)


def _log_logistic(standard: Array) -> Array:
    """The proposal's log density by group, up to a constant."""
    size = jnp.abs(standard) / _LOGISTIC_SCALE
    first, second = 1 + jnp.exp(-size)
    return -size[0] - size[1] - 2 * log(first * second)


def redraw_effects(key: Array, state: PanelState, data: Standardised) -> Array:
    """The standardised effects after a Metropolis step of each group."""
    (point, effects), (panel, quadratics, _) = state, data
    conditional = quadratics.conditional(point, panel)
    u = draws.uniform(key, (3, len(panel.weight)), point.dtype)
    old = conditional.standardised(effects)
    new = stored(_LOGISTIC_SCALE * log(u[1:] / (1 - u[1:])))

    def log_weights(standard: Array) -> Array:
        own = panel_effects.group_log_densities(point, conditional.effects(standard), panel)
        return own - _log_logistic(standard)

    weights = lax.map(log_weights, jnp.stack([new, old]))
    return jnp.where(accepts(log(u[0]), weights[0], weights[1]), new, old)


@dataclass(frozen=True)
class PanelSampler(Marginal[PanelData, PanelPrior]):
    target: PanelPosterior = field(default_factory=PanelPosterior)

    def prepare_with(self, proposal: Proposal, data: PanelData, prior: PanelPrior) -> MarginalData:
        observed = Standardised(data, matched_at(proposal.means[0], data, prior).quadratics)
        return super().prepare_with(proposal, data, prior)._replace(observed=observed)

    def init(self, key: Array, data: MarginalData, prior: PanelPrior) -> PanelState:
        point, (panel, quadratics, _) = super().init(key, data, prior).point, data.observed
        return PanelState(point, quadratics.conditional(point, panel).centre)

    def restart(
        self, point: Array, effects: Array, data: MarginalData, prior: PanelPrior
    ) -> PanelState:
        return PanelState(point, effects)

    def step(
        self, key: Array, state: PanelState, data: MarginalData, prior: PanelPrior
    ) -> tuple[PanelState, Record]:
        (first, second), tuning = jax.random.split(key), data.tuning
        given = data.observed._replace(held=redraw_effects(first, state, data.observed))
        density = self.log_density(data._replace(observed=given), prior)
        root = linalg.cholesky(tuning.covariance) * tuning.proposal.moving
        point, info = hamiltonian_step(
            second, state.point, density, root, jnp.exp(tuning.log_step_size)
        )
        effects = given.quadratics.conditional(point, given.panel).effects(given.held)
        return PanelState(point, effects), info

    def report(self, kept: PanelState, data: MarginalData, prior: PanelPrior) -> Record:
        values = self.target.values(kept.point, data.observed, prior)
        return {"values": values, "effects": kept.effects}
