"""Priors that can be stated in `Prior`, in the units of the data.

Whatever is left out gets its default: proper, weak, and scaled to the data.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from jaxsel.exceptions import OptionError, listing, suggestion
from jaxsel.tagged import from_table


def _check_number(owner: object, name: str, value: object, positive: bool = True) -> None:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or (positive and number <= 0):
        wanted = "a positive number" if positive else "a finite number"
        raise OptionError(f"{type(owner).__name__}: {name} must be {wanted}, not {value!r}.")


@dataclass(frozen=True)
class Part:
    """The prior of one block of parameters."""

    #: Fields that may be zero or negative; every other number must be positive.
    signed: ClassVar[tuple[str, ...]] = ("mean",)

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            if value is None and item.default is None:
                continue
            by_label = isinstance(value, Mapping) and "Mapping" in str(item.type)
            for entry in value.values() if by_label else [value]:
                self._check_entry(item.name, entry)

    def _check_entry(self, name: str, entry: object) -> None:
        _check_number(self, name, entry, name not in self.signed)

    def _table(self, name: str, labels: list[str]) -> Mapping:
        value = getattr(self, name)
        table = value if isinstance(value, Mapping) else {"*": value}
        unknown = [label for label in table if label != "*" and label not in labels]
        if unknown:
            raise OptionError(f"The prior names {unknown[0]!r}. {suggestion(unknown[0], labels)}")
        return table

    def by_label(self, name: str, labels: list[str], fallback: float | None = None) -> np.ndarray:
        """A field for each label. It is one number, or a dict in which "*" stands for the rest."""
        table = self._table(name, labels)
        entries = [table.get(label, table.get("*", fallback)) for label in labels]
        if None in entries:
            absent = labels[entries.index(None)]
            raise OptionError(f"The prior has no {name} for {absent!r}. Add it, or a '*' entry.")
        return np.array(entries, float)

    def to_dict(self) -> dict[str, object]:
        return {
            "kind": type(self).__name__,
            **{f.name: getattr(self, f.name) for f in fields(self)},
        }


@dataclass(frozen=True)
class Normal(Part):
    """Independent normal distributions.

    `mean` and `sd` are numbers, or dicts by label in which `"*"` stands for all other labels.
    """

    mean: float | Mapping[str, float] = 0.0
    sd: float | Mapping[str, float] = 10.0

    def moments(self, labels: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of each label."""
        return self.by_label("mean", labels, 0.0), self.by_label("sd", labels)


@dataclass(frozen=True)
class Conjugate(Part):
    """Independent N(mean, spread sigma^2), stated like `Normal`, for `Linear` and `Changepoint`."""

    mean: float | Mapping[str, float] = 0.0
    spread: float | Mapping[str, float] = 100.0

    def moments(self, labels: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """The mean of each label, and its standard deviation in units of sigma."""
        return self.by_label("mean", labels, 0.0), np.sqrt(self.by_label("spread", labels))


@dataclass(frozen=True)
class GPrior(Part):
    """N(0, g (X'X)^-1) for each equation's coefficients: Zellner's g-prior.

    The covariance is multiplied by the residual variance, if the equation has one. The prior has
    the weight of 1 / g of the data, so a small g dominates the results.
    """

    g: float


@dataclass(frozen=True)
class InverseWishart(Part):
    """Density |S|^-(df + m + 1)/2 exp(-tr(scale S^-1) / 2) for the m x m error covariance S.

    `scale` is a multiple of the identity, or a matrix in the order of the equations. A discrete
    equation's conditional variance is fixed at one.
    """

    df: float
    scale: float | Sequence[Sequence[float]] | np.ndarray = 1.0

    def matrix(self, count: int) -> np.ndarray:
        """The scale for so many variables."""
        scale = np.array(self.scale)
        matrix = scale * np.eye(count) if scale.ndim == 0 else scale
        if matrix.shape != (count, count) or self.df <= count - 1:
            raise OptionError(
                f"For {count} variables, InverseWishart needs df > {count - 1} "
                f"and a {count} x {count} scale."
            )
        return matrix

    def __post_init__(self) -> None:
        _check_number(self, "df", self.df)
        if not isinstance(self.scale, list | tuple) and np.ndim(self.scale) == 0:
            return _check_number(self, "scale", self.scale)
        try:
            matrix = np.array(self.scale, float)
            sound = np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0
        except (TypeError, ValueError, np.linalg.LinAlgError):
            sound = False
        if not sound:
            raise OptionError("InverseWishart: scale must be a symmetric positive definite matrix.")
        object.__setattr__(self, "scale", tuple(map(tuple, matrix.tolist())))


@dataclass(frozen=True)
class VanHasselt(Part):
    """van Hasselt's (2008) prior for the regression of the outcome's error on selection's.

    The residual variance v is inverse gamma(shape, rate); the slope, which is the covariance
    of the errors, is N(mean, spread v). In a larger system each regression gets this prior.
    """

    shape: float = 1.0
    rate: float = 1.0
    mean: float = 0.0
    spread: float = 0.7


@dataclass(frozen=True)
class Obrizan(Part):
    """Obrizan's (2010) N(mean, sd^2) on each free entry of F, where the precision is F D^-1 F'."""

    mean: float = 0.0
    sd: float = 1.0


@dataclass(frozen=True)
class Gamma(Part):
    """A gamma(shape, rate) distribution for the excess of a parameter over `minimum`."""

    shape: float
    rate: float
    minimum: float = 0.0
    signed: ClassVar[tuple[str, ...]] = ("minimum",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.minimum < 0:
            raise OptionError(f"Gamma: minimum must not be negative, but is {self.minimum}.")


@dataclass(frozen=True)
class InverseGamma(Part):
    """Density proportional to v^-(shape + 1) exp(-rate / v), for a variance v."""

    shape: float
    rate: float


@dataclass(frozen=True)
class Components(Part):
    """van Hasselt's (2008) prior for the normal components of a mixture, N(mean, c S).

    S is inverse Wishart(df, scale I), and mean is N(0, spread c S). The common factor c is inverse
    gamma(factor_shape, factor_rate). The weights of a finite mixture are Dirichlet(weight, ...,
    weight). By default, `scale` is set from the residual variances.
    """

    df: float = 4.0
    scale: float | None = None
    spread: float = 2.0
    factor_shape: float = 2.0
    factor_rate: float = 1.0
    weight: float = 1.0


@dataclass(frozen=True)
class Smoothness(Part):
    """The prior of Chib, Greenberg and Jeliazkov (2009) for smooth terms.

    A term's smoothness variance v is inverse gamma(shape, rate), and its value at the second design
    point has variance v times `initial_variance`. Each is a number, or a dict by label such as
    `{"wage[s(educ)]": 0.02, "*": 0.0002}`; one that is left out keeps its default.

    `mean` is the function that a term is shrunk towards, as arithmetic on its covariate: "0.1 *
    educ", or a dict of such expressions by label. By default it is zero.
    """

    shape: float | Mapping[str, float] | None = None
    rate: float | Mapping[str, float] | None = None
    initial_variance: float | Mapping[str, float] | None = None
    mean: str | Mapping[str, str] | None = None

    def _check_entry(self, name: str, entry: object) -> None:
        if name != "mean":
            super()._check_entry(name, entry)
        elif not isinstance(entry, str):
            raise OptionError(f"Smoothness: mean must be text such as '0.1 * educ', not {entry!r}.")

    def means(self, labels: list[str]) -> list[str | None]:
        """The text of each label's mean, if it has one."""
        table = self._table("mean", labels)
        return [table.get(label, table.get("*")) for label in labels]


@dataclass(frozen=True)
class RandomWalk(Part):
    """A baseline's differences of this `order` are N(0, v); v is inverse gamma(shape, rate).

    Order 1 pulls it towards a constant, 2 towards a line over the pieces, and 3 towards a
    parabola. A smaller rate smooths more: 0.01 suits order 2, and 0.001 order 3.
    """

    shape: float = 2.0
    rate: float = 0.1
    order: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order not in (1, 2, 3, 4):
            raise OptionError(f"RandomWalk: order must be 1, 2, 3 or 4, not {self.order!r}.")
        object.__setattr__(self, "order", int(self.order))


_ACCEPTED: dict[str, tuple[type[Part], ...]] = {
    "coefficients": (Normal, GPrior, Conjugate),
    "covariance": (InverseWishart, VanHasselt, Obrizan, InverseGamma),
    "cutpoints": (Normal,),
    "nu": (Gamma,),
    "components": (Components,),
    "concentration": (Gamma,),
    "smoothness": (Smoothness,),
    "variance": (Normal,),
    "random": (InverseWishart,),
    "baseline": (Normal, Gamma, RandomWalk),
    "frailty": (InverseGamma,),
}


@dataclass(frozen=True, kw_only=True)
class Prior:
    """The prior of a model: a distribution from `js.priors` for each group of parameters.

    A group that is left out keeps its default.

    Attributes:
        coefficients: `Normal`, `GPrior` or `Conjugate`.
        covariance: `InverseWishart`, `VanHasselt` or `Obrizan`; or `InverseGamma` for the variances
            alone.
        cutpoints: `Normal`, for the log distances between neighbouring cutpoints.
        nu: `Gamma`, for the degrees of freedom of t errors.
        components: `Components`, for mixture and Dirichlet-process errors.
        concentration: `Gamma`, for the concentration of a Dirichlet process.
        smoothness: `Smoothness`, for smooth terms.
        variance: `Normal`, for the coefficients of a variance formula.
        random: `InverseWishart`, for the covariance of random intercepts and slopes, or of a
            panel's two effects.
        baseline: for a duration's baseline, `Normal` on its reported scale, `Gamma` on the hazard
            itself, or `RandomWalk` to smooth it.
        frailty: `InverseGamma`, for the variance of a frailty.
    """

    coefficients: Normal | GPrior | Conjugate | None = None
    covariance: InverseWishart | VanHasselt | Obrizan | InverseGamma | None = None
    cutpoints: Normal | None = None
    nu: Gamma | None = None
    components: Components | None = None
    concentration: Gamma | None = None
    smoothness: Smoothness | None = None
    variance: Normal | None = None
    random: InverseWishart | None = None
    baseline: Normal | Gamma | RandomWalk | None = None
    frailty: InverseGamma | None = None

    def __post_init__(self) -> None:
        for block, part in self.stated().items():
            if not isinstance(part, _ACCEPTED[block]):
                names = listing(kind.__name__ for kind in _ACCEPTED[block])
                raise OptionError(
                    f"The prior for {block} must be one of js.priors' {names}, not {part!r}."
                )

    def stated(self) -> dict[str, Part]:
        """The blocks that do not use their default."""
        parts = {item.name: getattr(self, item.name) for item in fields(self)}
        return {block: part for block, part in parts.items() if part is not None}

    def check_blocks(self, used: list[str]) -> None:
        """Refuse a stated block that the model does not have."""
        unused = [block for block in self.stated() if block not in used]
        if unused:
            raise OptionError(
                f"This model has no {unused[0]} to put a prior on. It takes priors for "
                f"{listing(used)}."
            )

    def check_kinds(self, **accepted: tuple[type[Part], ...]) -> None:
        """As `check_blocks`, and refuse a part that the model cannot use for its block."""
        self.check_blocks(list(accepted))
        for block, part in self.stated().items():
            if not isinstance(part, accepted[block]):
                names = listing(kind.__name__ for kind in accepted[block])
                raise OptionError(
                    f"This model's prior for {block} must be one of {names}, not {part}."
                )

    def describe(self, defaults: Mapping[str, str]) -> str:
        """For a summary: the stated part of each block, or else the words for its default."""
        parts = [f"{block}: {self.stated().get(block, words)}" for block, words in defaults.items()]
        return "Prior. " + "; ".join(parts) + "."

    def to_dict(self) -> dict[str, object]:
        return {block: part.to_dict() for block, part in self.stated().items()}


def _part(block: str, stated: object) -> Any:
    if not isinstance(stated, Mapping):
        return stated  # `Prior` checks it.
    return from_table(stated, {kind.__name__: kind for kind in _ACCEPTED[block]}, f"prior.{block}")


def as_prior(prior: object) -> Prior:
    """A `Prior`, from one, from None, or from the dict that a config holds."""
    if prior is None or isinstance(prior, Prior):
        return prior or Prior()
    if not isinstance(prior, Mapping):
        raise OptionError(f"prior must be a js.Prior, not {prior!r}.")
    for block in prior:
        if block not in _ACCEPTED:
            raise OptionError(f"A prior has no block {block!r}. {suggestion(block, _ACCEPTED)}")
    return Prior(**{block: _part(block, table) for block, table in prior.items()})
