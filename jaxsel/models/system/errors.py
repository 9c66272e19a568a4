"""The mixtures that `errors=` takes."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

from jaxsel.exceptions import OptionError
from jaxsel.latent.system import JointLaw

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
    and warns if that is too few in more than one draw in a thousand.
    """

    max_components: int = 30


#: "normal", "t", "laplace", a mixture or a law of the user's own, which a config gives as tables.
StatedErrors = str | Mixture | DirichletProcess | JointLaw | Mapping[str, object]
