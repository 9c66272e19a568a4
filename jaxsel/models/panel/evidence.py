"""A panel's marginal likelihood and pointwise log-likelihood, with its effects integrated out."""

import jax
import numpy as np
from jax import Array

from jaxsel.estimators.evidence import check_enough_draws, check_pointwise_size, engine_values
from jaxsel.exceptions import OptionError, check_choice, check_count
from jaxsel.families.panel_likelihood import Quadrature
from jaxsel.families.panel_prior import PanelPrior, point_at
from jaxsel.latent.system import Layout
from jaxsel.mcmc.evidence import fitted_proposal, optimal_bridge
from jaxsel.mle.panel_likelihood import GroupLikelihood
from jaxsel.models.panel.prior import panel_prior
from jaxsel.models.panel.weights import unweighted
from jaxsel.models.system.base import StatedSystem
from jaxsel.results.evidence import Evidence, checked_evidence
from jaxsel.results.posterior import Posterior
from jaxsel.runtime.entry import double_precision
from jaxsel.runtime.progress import progress_bar

#: The nodes are chosen at so many draws, for this mean error in the log-likelihood.
_CHECKED_DRAWS, _LOGLIK_ERROR = 8, 0.02
#: Each likelihood is an integral, so the bridge takes about so many draws, and as many proposals.
_BRIDGE_DRAWS = 400


def _points(model: StatedSystem, result: Posterior) -> Array:
    if model.posed.family is None:
        raise OptionError(
            "A panel with a binary outcome has no marginal likelihood and no leave-one-out score. "
            "Check it with posterior_predictive()."
        )
    return point_at(engine_values(result, model.posed.report).T, model.design.layout).T


def _likelihood(model: StatedSystem, points: Array) -> GroupLikelihood:
    """On the fewest nodes that serve these draws."""
    data, flat = model.posed.data, points.reshape(-1, points.shape[-1])
    rule, checked = Quadrature(data), flat[:: -(-len(flat) // _CHECKED_DRAWS)]
    fewer = GroupLikelihood(data, rule.nodes(0))
    for level in range(1, rule.most + 1):
        more = GroupLikelihood(data, rule.nodes(level))
        errors = [abs(fewer.terms(point) - more.terms(point)) @ data.weight for point in checked]
        if np.mean(errors) <= _LOGLIK_ERROR * rule.allowance:
            return fewer
        fewer = more
    raise OptionError(
        "The integral over the group effects is too imprecise at these draws for a marginal "
        "likelihood or a leave-one-out score. Check the model with posterior_predictive()."
    )


@jax.jit
def _log_priors(points: Array, layout: Layout, prior: PanelPrior) -> Array:
    return jax.vmap(prior.log_kernel, (0, None))(points, layout) + prior.log_constant(layout)


@double_precision()
def log_marginal_likelihood(
    model: StatedSystem, result: Posterior, method: str | None, seed: int
) -> Evidence:
    """By bridge sampling, from a proposal that is fitted to the first half of each chain."""
    check_choice("method", method or "bridge", ["bridge"], " for this model")
    generator = np.random.default_rng(check_count("seed", seed, 0))
    points, problem = _points(model, result), model.posed
    check_enough_draws("bridge", points)
    likelihood, prior = _likelihood(model, points), panel_prior(model, unweighted(problem))
    earlier, later = np.array_split(points, 2, axis=1)
    later = later[:, :: max(later[..., 0].size // _BRIDGE_DRAWS, 1)]
    proposal = jax.device_get(fitted_proposal(earlier))  # type: ignore[arg-type]

    def log_weights(at: np.ndarray) -> Array:
        flat = at.reshape(-1, at.shape[-1])
        with np.errstate(all="ignore"):
            logs = problem.user_loglik(np.array([likelihood.value(point) for point in flat]))  # type: ignore[arg-type]
            logs += np.asarray(_log_priors(flat, model.design.layout, prior))
            logs -= proposal.log_densities(flat)
        return np.where(np.isnan(logs), -np.inf, logs).reshape(len(points), -1)  # type: ignore[return-value]

    uniforms = generator.random((later[..., 0].size, proposal.uniform_count))
    found = optimal_bridge(log_weights(later), log_weights(proposal.from_uniform(uniforms)))
    return checked_evidence(found, "bridge")


@double_precision()
def pointwise_log_likelihood(model: StatedSystem, result: Posterior) -> np.ndarray:
    """By group, in the outcome's own units."""
    points, problem = _points(model, result), model.posed
    data, repeats = problem.data, problem.weight.round().astype(int)
    check_pointwise_size(points, int(repeats.sum()))
    likelihood, draws = _likelihood(model, points), np.concatenate(points)
    terms = np.empty((len(draws), len(data.weight)))
    with progress_bar("Integrating at each draw", len(draws)) as advance:
        for place, point in enumerate(draws):
            terms[place] = likelihood.terms(point)
            advance(1)
    terms -= np.log(problem.scales[1]) * data.by_group(data.rows.observed[1])
    return np.repeat(terms, repeats, axis=1).reshape(*points.shape[:2], -1)
