"""What a system asks of its errors. `error_kinds.py` has the answers of each kind."""

from dataclasses import dataclass, replace

import numpy as np
from jax import Array

from jaxsel import priors
from jaxsel.data.structure import Structure
from jaxsel.exceptions import OptionError, check_choice
from jaxsel.families.system import SystemFamily
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.laws.student import Student
from jaxsel.latent.links import Logistic
from jaxsel.latent.system import JointLaw, Layout, SystemData
from jaxsel.mcmc import ghk, marginal
from jaxsel.mcmc.auxiliary import AuxiliaryMixture
from jaxsel.mcmc.driver import Kernel, Record
from jaxsel.mcmc.gibbs import Gibbs, GibbsState, SweepData
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.parameters import draw_prior
from jaxsel.mcmc.posterior import SystemPosterior, supports
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.models.system.copula import Copula
from jaxsel.models.system.errors import DirichletProcess, Mixture

#: The methods that simulate every missing response, as their papers do.
AUGMENTED = ("augmented", "van_hasselt_1", "van_hasselt_2", "obrizan")
UNIDENTIFIED, INDEPENDENCE, AUXILIARY = "van_hasselt_1", "van_hasselt_3", "auxiliary_mixture"
METHODS = ("auto", "gibbs", "nuts", *AUGMENTED, INDEPENDENCE)


def nu_boundary_cause(nu: float) -> str:
    if np.isinf(nu):
        return "is at its boundary, infinity: the errors look normal"
    return f"is at its lower boundary, {nu:g}: look for many tied values"


@dataclass(frozen=True)
class ErrorModel:
    """What a value of `errors=` stands for. As it is, it serves a user's law: one with no sampler.

    Attributes:
        law: that of a row's errors, or of each component of a mixture.
        nu: the degrees of freedom of t errors, if they are fixed.
        mixture: for errors that only the Gibbs sampler can estimate.
    """

    law: JointLaw
    nu: float | None = None
    mixture: Mixture | DirichletProcess | None = None

    @property
    def mixed(self) -> bool:
        return self.mixture is not None

    @property
    def normal(self) -> bool:
        return self.law == Normal() and not self.mixed

    @property
    def student(self) -> bool:
        return self.law == Student()

    @property
    def copula(self) -> Copula | None:
        return None

    @property
    def has_nu(self) -> bool:
        """Whether the errors are t, or a copula's margin is."""
        return self.law.blocks == Student.blocks

    @property
    def slots(self) -> int:
        """The components that a mixture has room for."""
        return 0

    def describe(self) -> str:
        return str(self.law)

    def adapt(self, structure: Structure, prior: priors.Prior) -> Structure:
        """The structure in the order that the engine needs. Refuse one that they do not suit."""
        if isinstance(prior.covariance, priors.Obrizan) and not structure.varying:
            return replace(structure, reverse_links=True)
        return structure

    # Maximum likelihood.

    @property
    def _fixed_blocks(self) -> tuple[tuple[str, float], ...]:
        return () if self.nu is None else (("nu", 1 / self.nu),)

    def family(self) -> SystemFamily:
        return SystemFamily(self._fixed_blocks)

    def require_likelihood(self, layout: Layout) -> None:
        """Refuse maximum likelihood, if these errors rule it out."""

    def boundary_cause(self, kind: str, value: float, layout: Layout) -> str:
        """What it means that a parameter of this kind ended at a limit."""
        if kind == "rho" and layout.counts:
            return (
                f"is at {value:.2f}, the limit for a count's likelihood. "
                "sample(method='gibbs') has no such limit"
            )
        if kind == "rho":
            return (
                f"is at its boundary, {np.sign(value):+.0f}: the equations' errors look "
                "identical, as when a tobit variable is fitted as selection"
            )
        if kind == "sigma" and layout.counts:
            return "is at its boundary, zero: the count varies no more than a Poisson's"
        if kind == "nu":
            return nu_boundary_cause(value)
        return f"is at its boundary, {value:g}"

    # Sampling.

    def sweep_law(self, layout: Layout | None = None, free_scale: bool = False) -> ErrorLaw:
        """The samplers' law. That of independent parts needs their `layout`."""
        raise OptionError(f"The error distribution {self.law} has no sampler. Use fit().")

    def posterior(self) -> SystemPosterior:
        """The posterior with the latent data integrated out."""
        return SystemPosterior(self.sweep_law())

    def has_marginal_moves(self, layout: Layout) -> bool:
        """Whether that posterior has a closed form, and is smooth."""
        return supports(layout)

    def faster_kernel(self, layout: Layout) -> Kernel | None:
        """What method="auto" takes in place of the plain Gibbs sweep, if anything."""
        if self.has_marginal_moves(layout):
            return marginal.Auto(SystemPosterior(self.sweep_law(layout)))
        if ghk.supports(layout):
            return ghk.Ghk(ghk.SystemPaths(self.sweep_law(layout)))
        return None

    def kernel(self, method: str, layout: Layout, keep_latent: bool) -> Kernel:
        """The kernel behind a value of `method=`."""
        methods: tuple[str, ...] = METHODS
        if layout.link is not None:
            methods = ("auto", "nuts", AUXILIARY) if layout.link == Logistic() else ("auto", "nuts")
            if keep_latent:
                raise OptionError("This model's samplers have no latent data to keep.")
        check_choice("method", method, methods, " for this model")
        if method == AUXILIARY:
            return AuxiliaryMixture()
        law = self.sweep_law(layout, method == UNIDENTIFIED)
        if method == "auto" and not keep_latent:
            return self.faster_kernel(layout) or Gibbs(law)
        if method == "nuts":
            if not self.has_marginal_moves(layout):
                raise OptionError(
                    "method='nuts' needs a smooth likelihood with the latent data integrated out, "
                    "which this model lacks. Use method='auto' or 'gibbs'."
                )
            if keep_latent:
                raise OptionError("method='nuts' has no latent data to keep. Use method='gibbs'.")
            return marginal.Nuts(SystemPosterior(law))
        return Gibbs(law, augment=method in AUGMENTED, keep_latent=keep_latent)

    def prior_record(
        self, key: Array, data: SystemData, prior: SystemPrior, free_scale: bool
    ) -> Record:
        """One draw from the prior, as a sampler records it."""
        law = self.sweep_law(data.layout, free_scale)
        parameters = draw_prior(key, law, data.layout, prior)
        return Gibbs(law).report(GibbsState(parameters, ()), SweepData(data, (), None), prior)
