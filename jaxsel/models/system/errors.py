"""The `errors=` and `nu=` arguments."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Real
from typing import Any

from jaxsel.exceptions import OptionError, suggestion
from jaxsel.latent.laws.student import TAIL_LIMIT
from jaxsel.latent.system import Layout
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.laws.mixture import DirichletErrors, MixtureErrors
from jaxsel.mcmc.laws.normal import NormalErrors
from jaxsel.mcmc.laws.student import StudentErrors

_MOST_COMPONENTS = 200


@dataclass(frozen=True)
class _MixtureChoice:
    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if type(value) is not int or not 2 <= value <= _MOST_COMPONENTS:
                raise OptionError(
                    f"{name} must be a whole number from 2 to {_MOST_COMPONENTS}, not {value!r}."
                )

    def to_dict(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, **asdict(self)}


@dataclass(frozen=True)
class Mixture(_MixtureChoice):
    """Errors from a mixture of `k` normal components (van Hasselt, 2008, Algorithm 4)."""

    k: int = 2


@dataclass(frozen=True)
class DirichletProcess(_MixtureChoice):
    """Errors from a mixture of normals with an unknown number of components (Algorithm 5).

    The sampler has room for `max_components` at a time, and warns if that is ever too few.
    """

    max_components: int = 30


def _from_table(table: Mapping[str, Any]) -> Any:
    kinds = {kind.__name__: kind for kind in (Mixture, DirichletProcess)}
    options = dict(table)
    name = options.pop("kind", None)
    if name not in kinds:
        raise OptionError(f"errors.kind is {name!r}. {suggestion(name, kinds)}")
    keys = [item.name for item in fields(kinds[name])]
    for key in options.keys() - set(keys):
        raise OptionError(f"errors has no key {key!r}. {suggestion(key, keys)}")
    return kinds[name](**options)


def as_errors(errors: Any, nu: Any) -> Any:
    """ "normal", "t", a `Mixture` or a `DirichletProcess`; a config gives those as tables."""
    errors = _from_table(errors) if isinstance(errors, Mapping) else errors
    if not (
        isinstance(errors, _MixtureChoice)
        or (isinstance(errors, str) and errors in ("normal", "t"))
    ):
        raise OptionError(
            f"errors={errors!r} is not supported. Use 'normal', 't', js.Mixture(k) or "
            "js.DirichletProcess()."
        )
    if nu is not None and errors != "t":
        raise OptionError("nu= fixes the degrees of freedom of t errors, so it needs errors='t'.")
    if nu is not None and not (isinstance(nu, Real) and 1 / TAIL_LIMIT <= float(nu) < 1e300):
        raise OptionError(f"nu must be a finite number of at least {1 / TAIL_LIMIT}, not {nu!r}.")
    return errors


def error_law(
    errors: str | Mixture | DirichletProcess,
    nu: float | None,
    free_scale: bool = False,
    layout: Layout | None = None,
) -> ErrorLaw:
    """The engine's law for a value of `errors=`. A sweep of independent parts needs `layout`."""
    if errors == "normal":
        return NormalErrors(free_scale)
    probits = () if layout is None else layout.probits
    if isinstance(errors, Mixture):
        return MixtureErrors(size=errors.k, probits=probits)
    if isinstance(errors, DirichletProcess):
        return DirichletErrors(size=errors.max_components, probits=probits)
    return StudentErrors(free_scale, fixed_nu=nu is not None, probits=probits)


def describe_errors(errors: Any, nu: float | None) -> str:
    if isinstance(errors, Mixture):
        return f"mixture of {errors.k} normals"
    if isinstance(errors, DirichletProcess):
        return "Dirichlet-process mixture of normals"
    if errors == "t":
        return "Student t" if nu is None else f"Student t, nu fixed at {nu:g}"
    return errors
