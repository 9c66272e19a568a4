"""The error model behind each value of `errors=`."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

from jax import Array

from jaxsel import priors
from jaxsel.data.structure import Structure
from jaxsel.exceptions import OptionError, check_choice
from jaxsel.families.copula import CopulaSystem
from jaxsel.families.system import SystemFamily
from jaxsel.latent.laws.laplace import Laplace
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.laws.student import TAIL_LIMIT, Student
from jaxsel.latent.responses import EXACT
from jaxsel.latent.system import JointLaw, Layout, SystemData
from jaxsel.mcmc import marginal
from jaxsel.mcmc.copula import CopulaPosterior
from jaxsel.mcmc.driver import Kernel, Record
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.laws.laplace import LaplaceErrors
from jaxsel.mcmc.laws.mixture import DirichletErrors, MixtureErrors
from jaxsel.mcmc.laws.normal import NormalErrors
from jaxsel.mcmc.laws.student import StudentErrors
from jaxsel.mcmc.mixtures.kernel import MixtureSweep
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.models.system.copula import Copula, joined_structure, theta_boundary_cause
from jaxsel.models.system.error_model import ErrorModel
from jaxsel.models.system.errors import DirichletProcess, Mixture, StatedErrors
from jaxsel.tagged import from_table


def _probits(layout: Layout | None) -> tuple[int, ...]:
    return () if layout is None else layout.probits


def _fixed_nu_words(nu: float | None) -> str:
    return "" if nu is None else f", nu fixed at {nu:g}"


@dataclass(frozen=True)
class _NormalModel(ErrorModel):
    def describe(self) -> str:
        return "normal"

    def sweep_law(self, layout: Layout | None = None, free_scale: bool = False) -> ErrorLaw:
        return NormalErrors(free_scale)


@dataclass(frozen=True)
class _StudentModel(ErrorModel):
    def describe(self) -> str:
        return "Student t" + _fixed_nu_words(self.nu)

    def sweep_law(self, layout: Layout | None = None, free_scale: bool = False) -> ErrorLaw:
        return StudentErrors(free_scale, fixed_nu=self.nu is not None, probits=_probits(layout))


@dataclass(frozen=True)
class _LaplaceModel(ErrorModel):
    @staticmethod
    def _has_kinks(layout: Layout) -> bool:
        """Whether the likelihood lacks a derivative wherever an error is zero."""
        return any(EXACT in pattern for pattern in layout.patterns)

    def describe(self) -> str:
        return "Laplace"

    def adapt(self, structure: Structure, prior: priors.Prior) -> Structure:
        if len(structure.equations) > 1:
            raise OptionError("Laplace errors are for one equation. For heavy tails, use 't'.")
        return super().adapt(structure, prior)

    def require_likelihood(self, layout: Layout) -> None:
        if self._has_kinks(layout):
            raise OptionError(
                "Under Laplace errors the likelihood has a kink at its maximum, so there are no "
                "standard errors. Use sample()."
            )

    def sweep_law(self, layout: Layout | None = None, free_scale: bool = False) -> ErrorLaw:
        return LaplaceErrors(free_scale)

    def has_marginal_moves(self, layout: Layout) -> bool:
        return super().has_marginal_moves(layout) and not self._has_kinks(layout)


@dataclass(frozen=True)
class _MixtureModel(ErrorModel):
    @property
    def slots(self) -> int:
        assert isinstance(self.mixture, Mixture)
        return self.mixture.k

    def describe(self) -> str:
        return f"mixture of {self.slots} normals"

    def adapt(self, structure: Structure, prior: priors.Prior) -> Structure:
        if structure.varying:
            raise OptionError("sigma= and rho= cannot be combined with mixture errors.")
        return super().adapt(structure, prior)

    def require_likelihood(self, layout: Layout) -> None:
        raise OptionError(
            "With mixture errors there is no likelihood in closed form. Use sample()."
        )

    def sweep_law(self, layout: Layout | None = None, free_scale: bool = False) -> MixtureErrors:
        return MixtureErrors(size=self.slots, probits=_probits(layout))

    def has_marginal_moves(self, layout: Layout) -> bool:
        return False

    def faster_kernel(self, layout: Layout) -> Kernel:
        return MixtureSweep(self.sweep_law(layout))


@dataclass(frozen=True)
class _DirichletModel(_MixtureModel):
    @property
    def slots(self) -> int:
        assert isinstance(self.mixture, DirichletProcess)
        return self.mixture.max_components

    def describe(self) -> str:
        return "Dirichlet-process mixture of normals"

    def sweep_law(self, layout: Layout | None = None, free_scale: bool = False) -> MixtureErrors:
        return DirichletErrors(size=self.slots, probits=_probits(layout))


@dataclass(frozen=True)
class _CopulaModel(ErrorModel):
    law: Copula

    @property
    def copula(self) -> Copula:
        return self.law

    def describe(self) -> str:
        return self.law.describe() + _fixed_nu_words(self.nu)

    def adapt(self, structure: Structure, prior: priors.Prior) -> Structure:
        return joined_structure(structure, self.law, self.nu)

    def family(self) -> SystemFamily:
        return CopulaSystem(self._fixed_blocks)

    def boundary_cause(self, kind: str, value: float, layout: Layout) -> str:
        if kind == self.law.dependence_kind:
            return theta_boundary_cause(self.law, value)
        return super().boundary_cause(kind, value, layout)

    def sweep_law(self, layout: Layout | None = None, free_scale: bool = False) -> ErrorLaw:
        raise OptionError("This is not available under a copula, which has no Gibbs sampler.")

    def posterior(self) -> CopulaPosterior:
        fixed = self.nu is not None
        return CopulaPosterior(StudentErrors(fixed_nu=fixed) if self.has_nu else NormalErrors())

    def kernel(self, method: str, layout: Layout, keep_latent: bool) -> Kernel:
        check_choice("method", method, ("auto", "nuts"), " under a copula")
        if keep_latent:
            raise OptionError("A copula's samplers have no latent data to keep.")
        return (marginal.Auto if method == "auto" else marginal.Nuts)(self.posterior())

    def prior_record(
        self, key: Array, data: SystemData, prior: SystemPrior, free_scale: bool
    ) -> Record:
        target = self.posterior()
        return {"values": target.values(target.draw_prior(key, data.layout, prior), data, prior)}


_NAMED: dict[str, JointLaw] = {"normal": Normal(), "t": Student(), "laplace": Laplace()}
#: By exact class: a user's subclass of one of these is another law, which their samplers lack.
_MODELS: dict[type[JointLaw], type[ErrorModel]] = {
    Normal: _NormalModel,
    Student: _StudentModel,
    Laplace: _LaplaceModel,
}


def _as_object(stated: StatedErrors) -> JointLaw | Mixture | DirichletProcess:
    errors: object = stated
    if isinstance(stated, Mapping):
        laws = {name: law for name, law in JointLaw.registry.items() if not inspect.isabstract(law)}
        mixtures = {"Mixture": Mixture, "DirichletProcess": DirichletProcess}
        errors = from_table(stated, {**laws, **mixtures}, "errors")
    elif isinstance(stated, str):
        errors = _NAMED.get(stated)
    if not isinstance(errors, JointLaw | Mixture | DirichletProcess):
        raise OptionError(
            f"errors={stated!r} is not supported. Use 'normal', 't', 'laplace', "
            "js.Copula(family), js.Mixture(k) or js.DirichletProcess()."
        )
    return errors


def as_error_model(stated: StatedErrors, nu: float | None = None) -> ErrorModel:
    errors = _as_object(stated)
    t_margin = isinstance(errors, Copula) and errors.margin == "t"
    if nu is not None and errors != Student() and not t_margin:
        raise OptionError(
            "nu= fixes the degrees of freedom of t errors, so it needs errors='t', or a copula "
            "with margin='t'."
        )
    if nu is not None and not (isinstance(nu, Real) and 1 / TAIL_LIMIT <= float(nu) < 1e300):
        raise OptionError(f"nu must be a finite number of at least {1 / TAIL_LIMIT}, not {nu!r}.")
    if isinstance(errors, Mixture):
        return _MixtureModel(Normal(), mixture=errors)
    if isinstance(errors, DirichletProcess):
        return _DirichletModel(Normal(), mixture=errors)
    if isinstance(errors, Copula):
        return _CopulaModel(errors, nu)
    return _MODELS.get(type(errors), ErrorModel)(errors, nu)
