"""Which smooth terms get the marginal moves, and the sampler that they then have."""

from dataclasses import replace

from jaxsel.latent.system import SystemData
from jaxsel.mcmc.marginal import Auto, Marginal, Nuts
from jaxsel.mcmc.posterior import SystemPosterior, supports
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.mcmc.smooth_basis import leading_directions, widened
from jaxsel.mcmc.smooth_posterior import SmoothPosterior, smoothing
from jaxsel.models.system.error_model import ErrorModel
from jaxsel.problem import Sampler

#: With more points than this in all its terms, a system is left to the Gibbs sweep.
MOST_POINTS = 250
#: So is one with more points times rows, as each point becomes a regressor.
MOST_ENTRIES = 25_000_000


def has_small_terms(data: SystemData, errors: ErrorModel) -> bool:
    """Whether it has smooth terms, and the marginal kernels can sample them."""
    layout, points = data.layout, sum(term.size for term in data.layout.smooths)
    plain = supports(replace(layout, smooths=())) and (errors.normal or errors.student)
    return plain and 0 < points <= min(MOST_POINTS, MOST_ENTRIES / len(data.weight))


def with_marginal_moves(gibbs: Sampler, method: str, errors: ErrorModel) -> Sampler:
    """On a table, the sampler "auto" or "nuts" for the posterior of a Gibbs sampler."""
    data, prior = gibbs.data, gibbs.prior
    assert isinstance(data, SystemData) and isinstance(prior, SystemPrior)
    terms = enumerate(data.layout.smooths)
    wide = widened(data, prior, [leading_directions(data, prior, k, t.size) for k, t in terms])
    law = errors.sweep_law(data.layout)
    kernel: Marginal = (Nuts if method == "nuts" else Auto)(SmoothPosterior(SystemPosterior(law)))
    own = smoothing(law, data, prior, wide)
    return replace(gibbs, kernel=kernel, data=wide.data, prior=own, readout=wide.record)
