"""Sampling a panel: what the kernel runs on, and what is said of its draws."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from jaxsel.data.source import Source
from jaxsel.exceptions import OptionError, check_choice
from jaxsel.families.panel_kernel import PanelSampler
from jaxsel.latent.panel import PanelData
from jaxsel.mcmc.padding import with_spare_rows
from jaxsel.models.panel import evidence, simulation
from jaxsel.models.panel.likelihood import require_changes_within_groups
from jaxsel.models.panel.prior import describe_prior, panel_prior
from jaxsel.models.panel.weights import unweighted
from jaxsel.models.system.base import StatedSystem
from jaxsel.numerics.arrays import on_host
from jaxsel.problem import Problem, Sampler
from jaxsel.results.described import needs_original_result
from jaxsel.results.posterior import Posterior


def _selection_finding(posterior: Posterior) -> str:
    shares = (posterior.draws[["rho_effects", "rho"]] > 0).mean()
    return (
        f"rho_effects is positive with posterior probability {shares['rho_effects']:.3f}, and rho "
        f"with {shares['rho']:.3f}. There is selection on unobservables unless both are zero."
    )


class SampledPanel(StatedSystem):
    sampling_methods: ClassVar[tuple[str, ...]] = ("auto",)

    log_marginal_likelihood = evidence.log_marginal_likelihood
    pointwise_log_likelihood = evidence.pointwise_log_likelihood
    prior_draws = simulation.prior_draws
    prior_predictive = simulation.prior_predictive
    posterior_predictive = simulation.posterior_predictive

    def sampler(
        self, problem: Problem[PanelData], source: Source, method: str, keep_latent: bool
    ) -> Sampler:
        check_choice("method", method, self.sampling_methods, " for this model")
        if keep_latent:
            raise OptionError(
                "This model's sampler has no latent data to keep. The groups' effects are always "
                "kept: see the result's unit_draws()."
            )
        require_changes_within_groups(problem.data)
        problem = unweighted(problem)
        data, prior = problem.data, panel_prior(self, problem)
        if on_host(data):
            # Spare groups have no rows, and let similar tables share a program.
            data = data._replace(weight=with_spare_rows(data.weight))
        width = 3 * (len(problem.report.labels) + 2 * len(data.weight))
        return Sampler(PanelSampler(), data, prior, width)

    def extras(self, record: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        effects = record["effects"][..., : len(self.posed.levels)]
        return {"effects": effects * np.array(self.posed.scales)[:, None]}

    def posterior_notes(self, posterior: Posterior, sampler: Sampler) -> Sequence[str]:
        return [_selection_finding(posterior), describe_prior(self.prior, self.design.layout)]

    def unit_draws(self, posterior: Posterior) -> pd.DataFrame:
        """See `Posterior.unit_draws`."""
        if "effects" not in posterior.extras:
            raise needs_original_result()
        assert self.stated.panel is not None
        columns = pd.MultiIndex.from_product(
            [self.stated.order, self.posed.levels], names=["equation", self.stated.panel.group.text]
        )
        values = posterior.extras["effects"].reshape(-1, len(columns))
        return pd.DataFrame(values, posterior.draws.index, columns, copy=True)
