"""Sampling a system: the choice of kernel, and the labelled `Posterior`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsel.exceptions import ConvergenceWarning, OptionError, check_choice
from jaxsel.latent.links import Logistic
from jaxsel.latent.parameters import COUNT_RHO_LIMIT
from jaxsel.latent.system import Layout
from jaxsel.mcmc import marginal
from jaxsel.mcmc.auxiliary import AuxiliaryMixture
from jaxsel.mcmc.driver import Kernel
from jaxsel.mcmc.gibbs import Gibbs
from jaxsel.mcmc.posterior import SystemPosterior, supports
from jaxsel.models.base import continued_states, make_posterior, run_chains, separation_doubts
from jaxsel.models.system import mixtures, parts
from jaxsel.models.system.checks import separation
from jaxsel.models.system.errors import error_law
from jaxsel.models.system.prior import describe_prior
from jaxsel.results.cautions import Caution
from jaxsel.results.posterior import Posterior

if TYPE_CHECKING:
    from jaxsel.models.system.model import SystemModel

#: The methods that simulate every missing response, as their papers do.
AUGMENTED = ("augmented", "van_hasselt_1", "van_hasselt_2", "obrizan")
INDEPENDENCE = "van_hasselt_3"
AUXILIARY = "auxiliary_mixture"
METHODS = ("auto", "gibbs", "nuts", *AUGMENTED, INDEPENDENCE)


def has_marginal_moves(layout: Layout, errors: Any) -> bool:
    return isinstance(errors, str) and supports(layout)


def choose_kernel(
    method: str, layout: Layout, errors: Any, nu: float | None, keep_latent: bool = False
) -> Kernel:
    """The kernel behind a value of `method=`."""
    methods: tuple[str, ...] = METHODS
    if layout.link is not None:
        methods = ("auto", "nuts", *[AUXILIARY] * isinstance(layout.link, Logistic))
        if keep_latent:
            raise OptionError("This model's samplers have no latent data to keep.")
    check_choice("method", method, methods, " for this model")
    if method == AUXILIARY:
        return AuxiliaryMixture()
    law = error_law(errors, nu, method == "van_hasselt_1", layout)
    if method == "auto" and has_marginal_moves(layout, errors) and not keep_latent:
        return marginal.Auto(SystemPosterior(law))
    if method == "nuts":
        if not has_marginal_moves(layout, errors):
            raise OptionError(
                "method='nuts' needs a likelihood with the latent data integrated out, which this "
                "model lacks. Use method='auto' or 'gibbs'."
            )
        if keep_latent:
            raise OptionError("method='nuts' has no latent data to keep. Use method='gibbs'.")
        return marginal.Nuts(SystemPosterior(law))
    return Gibbs(law, augment=method in AUGMENTED, keep_latent=keep_latent)


def _correlation_findings(posterior: Posterior) -> list[str]:
    findings = []
    for label in [label for label, kind in posterior.kinds.items() if kind == "rho"][:3]:
        share = float((posterior.draws[label] > 0).mean())
        verdict = "evidence" if abs(share - 0.5) > 0.475 else "no clear evidence"
        findings.append(
            f"{label} is positive with posterior probability {share:.3f}: "
            f"{verdict} of {posterior.model.effect}."
        )
    return findings


def _quadrature_doubts(kernel: Kernel, layout: Layout, values: Any) -> list[Caution]:
    slots = layout.count_correlation_slots
    beyond = np.mean(np.any(np.abs(values[..., slots]) > COUNT_RHO_LIMIT, axis=-1))
    message = f"In {beyond:.0%} of the draws a correlation is beyond {COUNT_RHO_LIMIT}, where a "
    message += "count's likelihood is computed poorly. Use method='gibbs', which does not need it."
    doubtful = beyond > 0.01 and not isinstance(kernel, Gibbs)
    return [Caution("quadrature", ConvergenceWarning, message)] * bool(doubtful)


def _mixed_rows(model: "SystemModel", method: str) -> int:
    """The number of rows that a mixture's components hold."""
    if not parts.notes(model) or method in AUGMENTED:
        return model.nobs
    equations = model.design.equations.values()
    return next(int(e.observed.sum()) for e in equations if not e.rule.discrete)


def draw_width(layout: Layout, slots: int) -> int:
    """About how many numbers a draw of the parameters stores, with `slots` mixture components."""
    return 3 * (layout.size + slots * len(layout) ** 2 + sum(term.size for term in layout.smooths))


def values_and_extras(model: "SystemModel", record: dict) -> tuple[dict, np.ndarray, dict]:
    """The labels and values of the draws in the user's units, and the other draws."""
    design, extras = model.design, {}
    counted = [name for name in ("components", "concentration") if name in record]
    kinds = model.report.kinds | dict.fromkeys(counted, "hyperparameter")
    columns = [
        model.report.values(record["values"]),
        *(record[name][..., None] for name in counted),
    ]
    for j, (name, equation) in enumerate(design.equations.items() if "latent" in record else ()):
        extras[f"latent[{name}]"] = record["latent"][:, :, j, : len(design.frame)] * equation.scale
    for k, term in enumerate(design.smooths):
        scale = design.equations[term.equation].scale
        extras[term.label] = record[f"function_{k}"] * scale
        kinds[term.term.variance_label(term.equation)] = "hyperparameter"
        columns.append(record[f"smoothness_{k}"][..., None] * scale**2 / np.ptp(term.points))
    if not isinstance(model.errors, str):
        extras |= mixtures.components_in_user_units(design, record)
    return kinds, np.concatenate(columns, axis=-1), extras


def sample_system(
    model: "SystemModel",
    method: str,
    keep_latent: bool,
    start: Posterior | None,
    precision: str,
    **settings: int,
) -> Posterior:
    design, layout = model.design, model.design.layout
    kernel: Any = choose_kernel(method, layout, model.errors, model.nu, keep_latent)
    slots = getattr(kernel.law, "size", 0)
    if slots:
        mixtures.check_intercepts(design)
    data = design.arrays_with_all_covariates() if method in AUGMENTED else design.arrays
    prior = model.engine_prior(kernel.law.free_scale)
    width = draw_width(layout, slots) + keep_latent * 2 * len(layout) * len(data.weight)
    states = continued_states(model, start, method, settings)
    if start is not None:
        parts.check_continuable(model, start)
    output = run_chains(
        kernel,
        data,
        prior,
        width=width,
        states=states,
        precision=precision,
        **settings,
    )
    kinds, values, extras = values_and_extras(model, output.draws)
    slow = isinstance(kernel, Gibbs) and has_marginal_moves(layout, model.errors)
    words = describe_prior(
        model.prior, layout, model.errors, model.nu is not None, kernel.law.free_scale
    )
    numerical = [*mixtures.truncation_doubts(output.draws, slots)]
    numerical += _quadrature_doubts(kernel, layout, output.draws["values"])
    return make_posterior(
        model,
        output,
        settings,
        method=method,
        kinds=kinds,
        values=values,
        extras=extras,
        doubts=(*separation_doubts(separation(design)), *model.design_doubts, *numerical),
        remedy="Try "
        + "method='auto', " * slow
        + "more draws, a longer warmup, or thin= to run longer.",
        describe=lambda posterior: [
            *_correlation_findings(posterior),
            *mixtures.normality_findings(posterior, prior, _mixed_rows(model, method)),
            *parts.notes(model),
            words,
        ],
    )
