"""Sampling a system: the choice of kernel, and what is said of its draws."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from jaxsel.data.source import Source
from jaxsel.estimators.sampling import refuse_sampling_weights
from jaxsel.exceptions import ConvergenceWarning, OptionError
from jaxsel.latent.parameters import COUNT_RHO_LIMIT
from jaxsel.latent.system import Layout, SystemData
from jaxsel.mcmc.driver import Kernel
from jaxsel.mcmc.gibbs import Gibbs
from jaxsel.models.system import mixtures, parts
from jaxsel.models.system.base import StatedSystem
from jaxsel.models.system.checks import check_sweep
from jaxsel.models.system.error_model import (
    AUGMENTED,
    INDEPENDENCE,
    METHODS,
    UNIDENTIFIED,
    ErrorModel,
)
from jaxsel.models.system.errors import DirichletProcess
from jaxsel.models.system.prior import describe_prior, resolve_prior
from jaxsel.models.system.smooth_sampling import has_small_terms, with_marginal_moves
from jaxsel.numerics.arrays import on_host
from jaxsel.problem import Problem, Sampler
from jaxsel.results.cautions import Caution
from jaxsel.results.posterior import Posterior

MOST_REPEATED_ROWS = 5_000_000


def _correlation_findings(posterior: Posterior, effect: str) -> list[str]:
    findings = []
    signed = [label for label, kind in posterior.kinds.items() if kind in ("rho", "theta")]
    for label in signed[:3]:
        share = float((posterior.draws[label] > 0).mean())
        verdict = "evidence" if abs(share - 0.5) > 0.475 else "no clear evidence"
        findings.append(
            f"{label} is positive with posterior probability {share:.3f}: {verdict} of {effect}."
        )
    return findings


def _quadrature_cautions(kernel: Kernel, layout: Layout, values: np.ndarray) -> list[Caution]:
    slots = layout.count_correlation_slots
    beyond = np.mean(np.any(np.abs(values[..., slots]) > COUNT_RHO_LIMIT, axis=-1))
    if beyond <= 0.01 or isinstance(kernel, Gibbs):
        return []
    message = f"In {beyond:.0%} of the draws a correlation is beyond {COUNT_RHO_LIMIT}, where a "
    message += "count's likelihood is computed poorly. Use method='gibbs', which does not need it."
    return [Caution("quadrature", ConvergenceWarning, message)]


def draw_width(layout: Layout, errors: ErrorModel) -> int:
    """About how many numbers a draw of the parameters stores."""
    points = sum(term.size for term in layout.smooths)
    return 3 * (layout.size + errors.slots * len(layout) ** 2 + points)


class SampledSystem(StatedSystem):
    sampling_methods: ClassVar[tuple[str, ...]] = METHODS

    def unweighted(self) -> "SampledSystem":
        """The model on repeated rows, since every row has latent data of its own."""
        if self.rows.weight_type is None:
            return self
        refuse_sampling_weights(self.rows.weight_type)
        if self.nobs > MOST_REPEATED_ROWS:
            raise OptionError(
                "sample() repeats each row as often as its weight says, and these weights add up "
                f"to more than the limit of {MOST_REPEATED_ROWS:,} rows."
            )
        rows = np.repeat(np.arange(len(self.rows)), self.row_weights().astype(int))
        arguments = self.given | {"weights": None, "weight_type": None}
        return type(self)(data=self.rows.frame.iloc[rows], **arguments)

    def independent(self) -> "SampledSystem":
        """The model with independent errors, if there is one."""
        return self

    def sampled_as(self, method: str) -> "SampledSystem":
        model = self.unweighted()
        if self.error_model.mixed:
            mixtures.check_intercepts(self.design)
        return model.independent() if method == INDEPENDENCE else model

    def sampler(
        self, problem: Problem[SystemData], source: Source, method: str, keep_latent: bool
    ) -> Sampler:
        self.require_posterior()
        if method == INDEPENDENCE and not self.stated.independent:
            raise OptionError(
                f"method={INDEPENDENCE!r} is for Heckman and TwoPart models, and in a study it "
                "needs model = 'TwoPart'."
            )
        data, layout = problem.data, problem.data.layout
        marginal_terms = method in ("auto", "nuts") and not keep_latent and on_host(data)
        marginal_terms = marginal_terms and has_small_terms(data, self.error_model)
        kernel = self.error_model.kernel("gibbs" if marginal_terms else method, layout, keep_latent)
        if isinstance(kernel, Gibbs) and not marginal_terms:
            check_sweep(kernel.law, data)
        free_scale = method == UNIDENTIFIED or self.error_model.mixed
        prior = resolve_prior(self.prior, self.stated, problem, self.error_model, free_scale)
        width = draw_width(layout, self.error_model)
        if keep_latent:
            width += 2 * len(layout) * len(data.weight)

        labels, factors = [], []
        if isinstance(self.error_model.mixture, DirichletProcess):
            labels, factors = [("components",) * 2, ("concentration",) * 2], [1.0, 1.0]
        for k, (name, term) in enumerate(self.stated.smooths):
            labels.append((term.variance_label(name), f"smoothness_{k}"))
            factors.append(problem.scales[layout.smooths[k].equation] ** 2 / data.smooths[k].reach)  # type: ignore[arg-type]
        data = source.with_all_covariates(data) if method in AUGMENTED else data
        sampler = Sampler(kernel, data, prior, width, tuple(labels), tuple(factors))
        return with_marginal_moves(sampler, method, self.error_model) if marginal_terms else sampler

    def method_to_continue(self, start: Posterior) -> str:
        swept = start.method == "auto" and "accepted" not in start.sample_stats
        if swept and has_small_terms(self.design.arrays, self.error_model):
            return "gibbs"
        return super().method_to_continue(start)

    def check_continuable(self, start: Posterior) -> None:
        parts.check_continuable(self.design.layout, self.error_model.mixed, start)

    def extras(self, record: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        design, extras = self.design, {}
        if "latent" in record:
            for j, (name, equation) in enumerate(design.equations.items()):
                latent = record["latent"][:, :, j, : len(design.frame)]
                extras[f"latent[{name}]"] = latent * equation.scale
        for k, term in enumerate(design.smooths):
            extras[term.label] = record[f"function_{k}"] * design.equations[term.equation].scale
        if self.error_model.mixed:
            extras |= mixtures.components_in_user_units(design, record)
        return extras

    def sampling_cautions(
        self, sampler: Sampler, record: Mapping[str, np.ndarray]
    ) -> list[Caution]:
        return [
            *super().sampling_cautions(sampler, record),
            *mixtures.truncation_cautions(record, self.error_model.slots),
            *_quadrature_cautions(sampler.kernel, self.design.layout, record["values"]),
        ]

    def mixing_remedy(self, sampler: Sampler) -> str:
        remedy, errors = super().mixing_remedy(sampler), self.error_model
        if type(sampler.kernel) is not Gibbs:
            return remedy
        if errors.faster_kernel(self.design.layout) or has_small_terms(self.design.arrays, errors):
            return f"{remedy} method='auto' may also mix faster."
        return remedy

    def _mixed_rows(self, method: str) -> int:
        """The number of rows that a mixture's components hold."""
        if not self.notes() or method in AUGMENTED:
            return self.nobs
        equations = self.design.equations.values()
        return next(int(e.observed.sum()) for e in equations if not e.rule.discrete)

    def posterior_notes(self, posterior: Posterior, sampler: Sampler) -> Sequence[str]:
        rows, free_scale = self._mixed_rows(posterior.method), posterior.method == UNIDENTIFIED
        return [
            *_correlation_findings(posterior, self.effect),
            *mixtures.normality_findings(posterior, sampler.prior, rows),  # type: ignore[arg-type]
            describe_prior(self.prior, self.design.layout, self.error_model, free_scale),
        ]
