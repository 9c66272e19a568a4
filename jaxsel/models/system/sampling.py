"""Sampling a system: the choice of kernel, and the labelled `Posterior`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsel.exceptions import OptionError, check_choice
from jaxsel.latent.layout import Layout
from jaxsel.mcmc import marginal
from jaxsel.mcmc.driver import Kernel
from jaxsel.mcmc.gibbs import Gibbs
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.laws.normal import NormalErrors
from jaxsel.mcmc.laws.student import StudentErrors
from jaxsel.models.base import make_posterior, run_chains
from jaxsel.models.system.checks import separation_doubts
from jaxsel.models.system.prior import describe_prior
from jaxsel.results.posterior import Posterior

if TYPE_CHECKING:
    from jaxsel.models.system.model import SystemModel

#: The methods that simulate every missing response, as their papers do.
AUGMENTED = ("augmented", "van_hasselt_1", "van_hasselt_2", "obrizan")
INDEPENDENCE = "van_hasselt_3"
METHODS = ("auto", "gibbs", "nuts", *AUGMENTED, INDEPENDENCE)


def error_law(errors: Any, nu: float | None, free_scale: bool = False) -> ErrorLaw:
    if errors == "t":
        return StudentErrors(free_scale, fixed_nu=nu is not None)
    return NormalErrors(free_scale)


def choose_kernel(
    method: str, layout: Layout, errors: Any, nu: float | None, keep_latent: bool = False
) -> Kernel:
    """The kernel behind a value of `method=`."""
    check_choice("method", method, METHODS)
    law = error_law(errors, nu, free_scale=method == "van_hasselt_1")
    if method == "auto" and marginal.supports(layout) and not keep_latent:
        return marginal.Auto(law)
    if method == "nuts":
        if not marginal.supports(layout):
            raise OptionError(
                "method='nuts' needs a likelihood with the latent data integrated out, which this "
                "model lacks. Use method='auto' or 'gibbs'."
            )
        if keep_latent:
            raise OptionError("method='nuts' has no latent data to keep. Use method='gibbs'.")
        return marginal.Nuts(law)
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


def sample_system(
    model: "SystemModel", method: str, keep_latent: bool, **settings: int
) -> Posterior:
    design = model.design
    kernel: Any = choose_kernel(method, design.layout, model.errors, model.nu, keep_latent)
    data = design.arrays_with_all_covariates() if method in AUGMENTED else design.arrays
    prior = model.engine_prior(kernel.law.free_scale)
    width = 3 * design.layout.size + keep_latent * 2 * len(design.layout) * len(data.weight)
    output = run_chains(kernel, data, prior, width=width, **settings)
    extras = {}
    for j, (name, equation) in enumerate(design.equations.items() if keep_latent else ()):
        extras[f"latent[{name}]"] = (
            np.asarray(output.draws["latent"])[:, :, j, : model.nobs] * equation.scale
        )
    faster = (
        "method='auto', " if isinstance(kernel, Gibbs) and marginal.supports(data.layout) else ""
    )
    words = describe_prior(model.prior, design.layout, model.nu is not None, kernel.law.free_scale)
    return make_posterior(
        model=model,
        method=method,
        kinds=model.report.kinds,
        nobs=model.nobs,
        values=model.report.values(output.draws["values"]),
        settings={name: settings[name] for name in ("warmup", "thin", "seed")},
        sample_stats=output.info,
        extras=extras,
        doubts=(*separation_doubts(design), *model.design_doubts),
        remedy=f"Try {faster}more draws, a longer warmup, or thin= to run longer.",
        describe=lambda posterior: [*_correlation_findings(posterior), words],
    )
