"""A model on one data set, as estimators see it.

These records are pytrees of NumPy arrays for a table, and of traced arrays in a study.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxsel.data.source import Regressors, Source
from jaxsel.data.structure import Label
from jaxsel.families.base import Family
from jaxsel.latent.copulas.kendall import tau_and_slope, tau_kind
from jaxsel.latent.laws.copula import CopulaLaw
from jaxsel.mcmc.driver import Kernel, Record
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import SameKind, namespace

#: A family's data: a NamedTuple of arrays, with a `weight` for each independent unit.
Data = TypeVar("Data", bound=tuple)
_STATIC = {"static": True}


@register_dataclass
@dataclass(frozen=True)
class Report:
    """Between the engine's natural parameters and the vector that users see.

    Attributes:
        labels: those of the engine's entries.
        to_user: the matrix that takes the first so many entries to the user's units, if any does.
        order: the engine's entries as reported, if that is another order.
        with_lambda: whether to append lambda, the product of sigma and rho.
        copula: if there is one, Kendall's tau is appended for each theta.
    """

    labels: tuple[Label, ...] = field(metadata=_STATIC)
    to_user: Array | None = None
    order: tuple[int, ...] | None = field(default=None, metadata=_STATIC)
    with_lambda: bool = field(default=False, metadata=_STATIC)
    copula: CopulaLaw | None = field(default=None, metadata=_STATIC)

    @property
    def _order(self) -> np.ndarray:
        return np.arange(len(self.labels)) if self.order is None else np.array(self.order)

    @cached_property
    def kinds(self) -> dict[str, str]:
        """Label -> kind, in reported order."""
        kinds = dict(self.labels[place] for place in self._order)
        if self.copula is not None:
            endings = [label.removeprefix("theta") for label in np.array(list(kinds))[self._thetas]]
            kinds |= {f"tau{ending}": tau_kind(self.copula) for ending in endings}
        return kinds | ({"lambda": "derived"} if self.with_lambda else {})

    @property
    def _thetas(self) -> np.ndarray:
        stems = [self.labels[place].name.partition("[")[0] for place in self._order]
        return np.flatnonzero(np.array(stems) == "theta")

    @property
    def _factors(self) -> np.ndarray:
        return np.array([list(self.kinds).index(name) for name in ("sigma", "rho")])

    def _in_user_units(self, values: Array) -> Array:
        """Along the last axis. An infinite nu, which is never among the first, spoils nothing."""
        if self.to_user is None:
            return values[..., self._order]
        xp, count = namespace(values, self.to_user), len(self.to_user)
        parts = [values[..., :count] @ self.to_user.T, values[..., count:]]
        return xp.concatenate(parts, axis=-1)[..., self._order]

    def values(self, natural: Array) -> Array:
        """The reported vector, along the last axis."""
        values = self._in_user_units(natural)
        if self.copula is not None:
            taus = tau_and_slope(self.copula, values[..., self._thetas])[0]
            return namespace(values).concatenate([values, taus], axis=-1)
        if not self.with_lambda:
            return values
        product = values[..., self._factors].prod(axis=-1, keepdims=True)
        return namespace(values).concatenate([values, product], axis=-1)

    def jacobian(self, natural: Array) -> Array:
        """Of `values`."""
        xp = namespace(natural, self.to_user)
        jacobian = self._in_user_units(xp.eye(len(natural), dtype=natural.dtype)).T
        if self.copula is not None:
            slopes = tau_and_slope(self.copula, self._in_user_units(natural)[self._thetas])[1]
            return xp.vstack([jacobian, slopes[:, None] * jacobian[self._thetas]])
        if not self.with_lambda:
            return jacobian
        slopes = self._in_user_units(natural)[self._factors[::-1]]
        return xp.vstack([jacobian, slopes @ jacobian[self._factors]])

    def labels_where(self, mask: np.ndarray) -> dict[str, str]:
        """Label -> kind, for those of the engine's entries that a mask picks."""
        return dict(self.labels[place] for place in np.flatnonzero(mask).tolist())

    def engine_order(self, reported: SameKind) -> SameKind:
        """A reported vector, still in the user's units, in the engine's order."""
        return reported[..., np.argsort(self._order)]

    def to_engine(self, reported: Array) -> Array:
        """The inverse of `values`."""
        values = self.engine_order(reported)
        if self.to_user is None:
            return values
        xp, count = namespace(values, self.to_user), len(self.to_user)
        inverse = linalg.solve(self.to_user, xp.eye(count, dtype=values.dtype))
        return xp.concatenate([values[..., :count] @ inverse.T, values[..., count:]], axis=-1)


@register_dataclass
@dataclass(frozen=True)
class Sampler:
    """A kernel, and all that it runs on.

    Attributes:
        width: about how many numbers a draw stores.
        hyperparameters: the labels of further draws to report, each with its name in a record.
        factors: what takes each of those to the user's units.
        readout: on a table, takes the kernel's record of draws to the model's, if they differ.
    """

    kernel: Kernel = field(metadata=_STATIC)
    data: tuple
    prior: tuple
    width: int = field(metadata=_STATIC)
    hyperparameters: tuple[tuple[str, str], ...] = field(default=(), metadata=_STATIC)
    factors: tuple[Array | float, ...] = ()
    readout: Callable[[Record], Record] | None = field(default=None, metadata=_STATIC)


@register_dataclass
@dataclass(frozen=True)
class Problem(Generic[Data]):
    """All that an estimator sees.

    Attributes:
        family: the likelihood; None for a model that has none.
        data: the family's arrays.
        report: the labels, and the way to the user's units.
        unit_count: the independent units, which are rows or groups. Any further ones are padding.
        unit_of_row: each row's unit, if units are groups.
        weight_type: "frequency", "sampling" or None.
        loglik_scale, loglik_shift: take the family's log-likelihood to the user's.
        scales: what each equation's response was divided by, in a system.
        levels: the names of any groups or alternatives.
        has_two_step: whether it is a probit with normal, linear outcomes that depend on it alone.
        clusters, cluster_count: each unit's cluster, and the most that there are.
        second_clusters, second_cluster_count: the same for a second way of clustering.
        sampler: set by the estimator that samples.
    """

    family: Family | None = field(metadata=_STATIC)
    data: Data
    report: Report
    unit_count: int = field(metadata=_STATIC)
    unit_of_row: Array | None = None
    weight_type: str | None = field(default=None, metadata=_STATIC)
    loglik_scale: float = field(default=1.0, metadata=_STATIC)
    loglik_shift: float = field(default=0.0, metadata=_STATIC)
    scales: tuple[float, ...] = field(default=(), metadata=_STATIC)
    levels: tuple = field(default=(), metadata=_STATIC)
    has_two_step: bool = field(default=False, metadata=_STATIC)
    clusters: Array | None = None
    cluster_count: int = field(default=0, metadata=_STATIC)
    sampler: Sampler | None = None
    second_clusters: Array | None = None
    second_cluster_count: int = field(default=0, metadata=_STATIC)

    @property
    def weight(self) -> Array:
        return self.data.weight  # type: ignore[attr-defined]

    def reweighted(self, weight: Array) -> Data:
        return self.data._replace(weight=weight)  # type: ignore[attr-defined]

    def user_loglik(self, loglik: Array) -> Array:
        return self.loglik_scale * loglik + self.loglik_shift


def pose(family: Family, data: Data, source: Source, **regressors: Regressors) -> Problem[Data]:
    """The problem of a family whose units are rows, labelled by its blocks.

    `regressors` are those of each block that has some, under the block's name.
    """
    labels: list[Label] = []
    matrices = []
    for block in family.blocks(data):
        own = regressors.get(block.name)
        count = block.transform.value_count(block.size)
        if own is not None:
            labels += [Label(f"{block.name}[{column}]", block.kind) for column in own.columns]
        elif count == 1:
            labels.append(Label(block.name, block.kind))
        else:
            labels += [Label(f"{block.name}[{k + 1}]", block.kind) for k in range(count)]
        matrices.append((own is not None, np.eye(count) if own is None else own.to_user))
    while matrices and not matrices[-1][0]:
        matrices.pop()
    to_user = linalg.block_diagonal(*(matrix for _, matrix in matrices)) if matrices else None
    return Problem(
        family,
        data,
        Report(tuple(labels), to_user),
        len(source),
        weight_type=source.weight_type,
        loglik_scale=source.weight_unit,
    )
