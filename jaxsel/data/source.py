"""Where a model's columns come from: a user's table, or a study's simulator."""

from collections.abc import Hashable, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple, Protocol

from jax import Array

from jaxsel.data.expressions import Expression
from jaxsel.data.formulas import Formula
from jaxsel.data.structure import Structure
from jaxsel.data.weights import ByRow
from jaxsel.latent.system import JointLaw, SystemData


class Regressors(NamedTuple):
    """A row per regressor, the matrix from their coefficients to the user's, and their names."""

    matrix: Array
    to_user: Array
    columns: Sequence[str]


class Categories(NamedTuple):
    """Each row's place among the levels."""

    codes: Array
    levels: tuple[Hashable, ...]


class SystemColumns(NamedTuple):
    """A system's arrays, and the way back from them to the user's units.

    Attributes:
        columns: the names of each equation's regressors.
        to_user: for the coefficients and the sigmas; None if they are in the user's units.
        scales: what each equation's response was divided by.
        log_jacobian: what the log-likelihood gains when that is undone.
    """

    data: SystemData
    columns: Mapping[str, Sequence[str]]
    to_user: Array | None
    scales: tuple[float, ...]
    log_jacobian: float


class Source(Protocol):
    """Checked columns. A table's are NumPy arrays, and a study's are traced.

    Attributes:
        array_module: NumPy or `jax.numpy`, to suit.
        weight_type: "frequency", "sampling" or None.
    """

    array_module: ModuleType
    weight_type: str | None

    def __len__(self) -> int:
        """The rows in use."""

    @property
    def weights(self) -> Array:
        """Each row's weight, divided by `weight_unit`."""

    @property
    def weight_unit(self) -> float:
        """The mean of sampling weights, which have no scale of their own; else one."""

    def regressors(self, formula: Formula, name: str, takes_offset: bool = False) -> Regressors:
        """The right side of a formula. Predictions find its encoding under `name`.

        An offset is refused, unless the caller says that it `takes_offset`, from `offset`.
        """

    def regressors_on(self, formula: Formula, name: str, rows: Array, wider: Array) -> Regressors:
        """The same for an equation that is fitted on `rows`, and predicts on `wider` ones.

        A row that it cannot predict is NaN, and any row outside `wider` may be.
        """

    def drop_incomplete(self, needs: Sequence[tuple[Sequence[str], Array]]) -> None:
        """Drop the rows that lack a column which they need. Call it before reading any arrays.

        Each need is some columns, and the rows that must have them.
        """

    def offset(self, formula: Formula) -> Array | None:
        """The sum of a formula's offsets, if it has any."""

    def check_rank(self, matrix: Array, columns: Sequence[str], name: str) -> None:
        """Refuse collinear regressors."""

    def numbers(self, expression: Expression) -> Array: ...

    def incomplete_numbers(self, expression: Expression, where: Array) -> Array:
        """NaN outside `where`, and where a value is missing. No row is dropped for that."""

    def binary(self, expression: Expression) -> Array: ...

    def categories(
        self, expression: Expression, levels: Sequence[Hashable] | None = None
    ) -> Categories:
        """By default the levels are those present, sorted."""

    def clusters(self, cluster: ByRow) -> tuple[Array, int]:
        """Each row's cluster, numbered from zero, and the most clusters that there are."""

    def require(self, sound: Array | bool, fault: str) -> None:
        """Refuse a table, or fail a replication, unless `sound` holds on every row."""

    def system(self, structure: Structure, law: JointLaw) -> SystemColumns:
        """The equations of a system, each on the rows where it is observed."""

    def with_all_covariates(self, data: SystemData) -> SystemData:
        """That system, with its covariates kept on the rows where an equation is not observed."""
