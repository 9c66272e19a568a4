"""The `errors=` and `nu=` arguments."""

import inspect
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from numbers import Real

from jaxsel.exceptions import OptionError
from jaxsel.latent.laws.laplace import Laplace
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.laws.student import TAIL_LIMIT, Student
from jaxsel.latent.responses import EXACT
from jaxsel.latent.system import JointLaw, Layout
from jaxsel.mcmc.copula import CopulaPosterior
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.laws.laplace import LaplaceErrors
from jaxsel.mcmc.laws.mixture import DirichletErrors, MixtureErrors
from jaxsel.mcmc.laws.normal import NormalErrors
from jaxsel.mcmc.laws.student import StudentErrors
from jaxsel.mcmc.posterior import SystemPosterior
from jaxsel.models.system.copula import Copula
from jaxsel.tagged import from_table

_MOST_COMPONENTS = 200


@dataclass(frozen=True)
class _MixtureChoice:
    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if type(value) is not int or not 2 <= value <= _MOST_COMPONENTS:
                raise OptionError(
                    f"{name} must be a whole number from 2 to {_MOST_COMPONENTS}, not {value!r}."
                )

    def to_dict(self) -> dict[str, object]:
        return {"kind": type(self).__name__, **asdict(self)}


@dataclass(frozen=True)
class Mixture(_MixtureChoice):
    """Errors from a mixture of `k` normal components (van Hasselt, 2008, Algorithm 4)."""

    k: int = 2


@dataclass(frozen=True)
class DirichletProcess(_MixtureChoice):
    """Errors from a mixture of normals with an unknown number of components.

    This is Algorithm 5 of van Hasselt (2008). The sampler uses at most `max_components` at a time,
    and warns if that is ever too few.
    """

    max_components: int = 30


#: "normal", "t", "laplace", a mixture or a law of the user's own, which a config gives as tables.
StatedErrors = str | Mixture | DirichletProcess | JointLaw | Mapping[str, object]


@dataclass(frozen=True)
class Errors:
    """What a value of `errors=` stands for. What it lacks is refused here.

    Attributes:
        law: that of a row's errors, or of each component of a mixture.
        nu: the degrees of freedom of t errors, if they are fixed.
        mixture: for errors that only the Gibbs sampler can estimate.
    """

    law: JointLaw = field(default_factory=Normal)
    nu: float | None = None
    mixture: Mixture | DirichletProcess | None = None

    @property
    def normal(self) -> bool:
        return self == Errors()

    @property
    def student(self) -> bool:
        return self.law == Student()

    @property
    def laplace(self) -> bool:
        return self.law == Laplace()

    def has_corners(self, layout: Layout) -> bool:
        """Whether the likelihood lacks a derivative wherever an error is zero."""
        return self.laplace and any(EXACT in pattern for pattern in layout.patterns)

    @property
    def has_nu(self) -> bool:
        """Whether the errors are t, or a copula's margin is."""
        return self.law.blocks == Student.blocks

    @property
    def copula(self) -> Copula | None:
        return self.law if isinstance(self.law, Copula) else None

    @property
    def slots(self) -> int:
        """The components that a mixture has room for."""
        if isinstance(self.mixture, DirichletProcess):
            return self.mixture.max_components
        return 0 if self.mixture is None else self.mixture.k

    @property
    def fixed(self) -> tuple[tuple[str, float], ...]:
        """The law's blocks that are held, and their entries."""
        return () if self.nu is None else (("nu", 1 / self.nu),)

    def require_likelihood(self, remedy: str) -> None:
        if self.mixture is not None:
            raise OptionError(
                f"With mixture errors there is no likelihood in closed form. {remedy}"
            )

    def sweep_law(self, layout: Layout | None = None, free_scale: bool = False) -> ErrorLaw:
        """The samplers' law. That of independent parts needs their `layout`."""
        if self.normal:
            return NormalErrors(free_scale)
        probits = () if layout is None else layout.probits
        if isinstance(self.mixture, Mixture):
            return MixtureErrors(size=self.mixture.k, probits=probits)
        if isinstance(self.mixture, DirichletProcess):
            return DirichletErrors(size=self.mixture.max_components, probits=probits)
        if self.student:
            return StudentErrors(free_scale, fixed_nu=self.nu is not None, probits=probits)
        if self.laplace:
            return LaplaceErrors(free_scale)
        if self.copula is not None:
            raise OptionError("This is not available under a copula, which has no Gibbs sampler.")
        raise OptionError(f"The error distribution {self.law} has no sampler. Use fit().")

    def posterior(self) -> SystemPosterior:
        """The posterior with the latent data integrated out."""
        if self.copula is None:
            return SystemPosterior(self.sweep_law())
        fixed = self.nu is not None
        return CopulaPosterior(StudentErrors(fixed_nu=fixed) if self.has_nu else NormalErrors())

    def describe(self) -> str:
        if isinstance(self.mixture, Mixture):
            return f"mixture of {self.mixture.k} normals"
        if isinstance(self.mixture, DirichletProcess):
            return "Dirichlet-process mixture of normals"
        held = "" if self.nu is None else f", nu fixed at {self.nu:g}"
        if self.copula is not None:
            return self.copula.describe() + held
        if self.student:
            return "Student t" + held
        if self.laplace:
            return "Laplace"
        return "normal" if self.normal else str(self.law)


def as_errors(stated: StatedErrors, nu: float | None = None) -> Errors:
    errors: object = stated
    if isinstance(stated, Mapping):
        kinds: dict[str, type] = {"Mixture": Mixture, "DirichletProcess": DirichletProcess}
        laws = {name: law for name, law in JointLaw.registry.items() if not inspect.isabstract(law)}
        kinds = {**laws, **kinds}
        errors = from_table(stated, kinds, "errors")
    if isinstance(errors, str):
        errors = {"normal": Normal(), "t": Student(), "laplace": Laplace()}.get(errors, errors)
    if not isinstance(errors, JointLaw | Mixture | DirichletProcess):
        raise OptionError(
            f"errors={stated!r} is not supported. Use 'normal', 't', 'laplace', "
            "js.Copula(family), js.Mixture(k) or js.DirichletProcess()."
        )
    t_margin = isinstance(errors, Copula) and errors.margin == "t"
    if nu is not None and errors != Student() and not t_margin:
        raise OptionError(
            "nu= fixes the degrees of freedom of t errors, so it needs errors='t', or a copula "
            "with margin='t'."
        )
    if nu is not None and not (isinstance(nu, Real) and 1 / TAIL_LIMIT <= float(nu) < 1e300):
        raise OptionError(f"nu must be a finite number of at least {1 / TAIL_LIMIT}, not {nu!r}.")
    return Errors(errors, nu) if isinstance(errors, JointLaw) else Errors(mixture=errors)
