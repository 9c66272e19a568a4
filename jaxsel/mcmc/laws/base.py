"""What an error law must provide."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Generic, TypeVar

from jax import Array

from jaxsel.latent.system import Layout
from jaxsel.mcmc.blocks.covariance import Covariance
from jaxsel.mcmc.blocks.rows import RowErrors
from jaxsel.mcmc.prior import SystemPrior

LawState = TypeVar("LawState")


@dataclass(frozen=True)
class ErrorLaw(ABC, Generic[LawState]):
    """A law under which each row's errors are normal, given some variables of that row.

    Attributes:
        free_scale: leave the variances of discrete equations free, and so unidentified.
        probits: the equations that stay normal and independent of the rest: the layout's.
    """

    free_scale: bool = False
    probits: tuple[int, ...] = field(default=(), kw_only=True)
    #: True if all rows share one covariance, so that X'X can be computed once.
    shared: ClassVar[bool] = False

    def free_variances(self, layout: Layout) -> list[bool]:
        return [self.free_scale or not equation.rule.discrete for equation in layout.equations]

    def covered(self, active: Sequence[Array]) -> list[Array]:
        """The active rows of each equation, with none for the probits."""
        return [0 * rows if j in self.probits else rows for j, rows in enumerate(active)]

    @abstractmethod
    def init(self, key: Array, covariance: Covariance, rows: int, prior: SystemPrior) -> LawState:
        """A starting state near a normal law with the given covariance."""

    @abstractmethod
    def row_errors(self, state: LawState) -> RowErrors:
        """The normal law of each row."""

    @abstractmethod
    def update(
        self,
        key: Array,
        layout: Layout,
        state: LawState,
        errors: Sequence[Array],
        active: Sequence[Array],
        prior: SystemPrior,
    ) -> LawState:
        """Move the state, given the errors on the active rows."""

    @abstractmethod
    def draw_prior(self, key: Array, layout: Layout, prior: SystemPrior) -> LawState:
        """A state from the prior, without the variables of rows."""

    def draw_rows(self, key: Array, state: LawState, rows: int) -> LawState:
        """The state with fresh variables for so many new rows."""
        return state

    def without_rows(self, state: LawState) -> LawState:
        """The state less the variables of rows, to be stored."""
        return state

    def details(self, layout: Layout, state: LawState) -> dict[str, Array]:
        """Anything else to report of the state, by name."""
        return {}

    @abstractmethod
    def moments(self, layout: Layout, state: LawState) -> tuple[Array | None, Array, list[Array]]:
        """For the report: the errors' mean (None if zero), scale matrix, and own parameters."""
