"""What the indices of a prediction are sums of, and how each part is read from a table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from jaxsel.data.encoding import Encoding
from jaxsel.data.responses import known_offset
from jaxsel.results.quantities import ONE, Piece
from jaxsel.results.uncertainty import MOST_CELLS, row_slices

#: A row for each row of a table. A single column may be a vector.
Matrix: TypeAlias = np.ndarray | sparse.csr_array

#: Regressors are kept as a sparse matrix if no more than this share of them is not zero.
_SPARSE_SHARE = 0.25
#: Stands for an infinite index. Unlike infinity, it leaves derivatives defined.
_FAR = 1e30


@dataclass(frozen=True, eq=False)
class Part:
    """Columns that are added to one index, each times a parameter.

    Attributes:
        target: the number of the index.
        variables: what the columns are made from.
        read: table -> the columns; NaN where a variable is missing.
        labels: the parameters. By default the column is a known number, and has none.
    """

    target: int
    variables: tuple[str, ...]
    read: Callable[[pd.DataFrame], Matrix]
    labels: Sequence[str] = (ONE,)

    def piece(self, matrix: Matrix) -> Piece:
        return Piece(self.target, matrix[:, None] if matrix.ndim == 1 else matrix, self.labels)

    def holding(self, name: str) -> "Part | None":
        """The columns that depend on a variable."""
        return self if name in self.variables else None

    def without(self, name: str, matrix: Matrix) -> Piece | None:
        """The other columns of what was read."""
        return None if name in self.variables else self.piece(matrix)

    def unestimated(self, frame: pd.DataFrame) -> np.ndarray:
        """The rows that need a coefficient which was omitted, or is infinite."""
        return np.zeros(len(frame), bool)


def _compact(matrix: np.ndarray) -> Matrix:
    filled = np.flatnonzero(matrix.T != 0)  # formulaic stores a column at a time.
    if len(filled) > _SPARSE_SHARE * matrix.size:
        return matrix
    columns, rows = np.divmod(filled, len(matrix))
    return sparse.csr_array((matrix[rows, columns], (rows, columns)), matrix.shape)


@dataclass(frozen=True, eq=False)
class _Terms:
    """Reads the regressors of some terms, and then a column for each of their offsets.

    Attributes:
        limits: the signs of an infinite index at which the prediction has a limit. If there are
            any, the regressors are followed by a column that takes such rows there.
    """

    encoding: Encoding
    limits: tuple[int, ...] = ()

    @cached_property
    def _plain_column(self) -> str | None:
        """The numeric column that is the only regressor, for which formulaic is not needed."""
        names = self.encoding.formula.variables
        plain = len(names) == 1 and self.encoding.columns == names and not self.encoding.omissions
        return names[0] if plain and self.encoding.formula.factors[0].bare else None

    def __call__(self, frame: pd.DataFrame) -> Matrix:
        formula = self.encoding.formula
        if not formula.offsets:
            return self._regressors(frame)
        each = [known_offset(replace(formula, offsets=(x,)), frame) for x in formula.offsets]
        offsets = np.column_stack(each)
        if not formula.terms:
            return offsets
        matrix = self._regressors(frame)
        if isinstance(matrix, np.ndarray):
            return np.hstack([matrix, offsets])
        return sparse.hstack([matrix, sparse.csr_array(offsets)], format="csr")

    def _block(self, frame: pd.DataFrame) -> np.ndarray:
        matrix = self.encoding.matrix(frame)
        if not self.limits:
            return matrix
        sides = self.encoding.limit_sides(frame)
        far = np.isin(sides, self.limits)
        return np.column_stack([np.where(far[:, None], 0.0, matrix), _FAR * sides * far])

    def _regressors(self, frame: pd.DataFrame) -> Matrix:
        encoding, name = self.encoding, self._plain_column
        if name is not None and frame[name].dtype.kind in "biuf":
            return frame[name].to_numpy(float, na_value=np.nan)[:, None]
        slices = row_slices(len(frame), 2 * MOST_CELLS // len(encoding.columns))
        blocks = [_compact(self._block(frame.iloc[rows])) for rows in slices]
        if len(blocks) == 1:
            return blocks[0]
        return sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")


def _terms_holding(encoding: Encoding, name: str) -> Encoding | None:
    """The encoding of just the terms in which a variable stands."""
    formula = encoding.formula
    chosen = [k for k, term in enumerate(formula.terms) if any(name in f.variables for f in term)]
    offsets = tuple(offset for offset in formula.offsets if name in offset.variables)
    if not chosen and not offsets:
        return None
    terms = tuple(formula.terms[k] for k in chosen)
    used = {factor for term in terms for factor in term}
    factors = {label: own for label, own in formula.labelled_factors.items() if own in used}
    spec = encoding.spec.subset([formula.parsed[k] for k in chosen])
    fewer = replace(formula, terms=terms, labelled_factors=factors, smooths=(), offsets=offsets)
    types = {variable: encoding.types[variable] for variable in fewer.variables}
    return replace(encoding, formula=fewer, spec=spec, types=types)


@dataclass(frozen=True, eq=False)
class Regressors(Part):
    """A formula's regressors. When one variable changes, only its terms are encoded again."""

    read: _Terms

    @classmethod
    def of(
        cls, target: int, encoding: Encoding, labels: Sequence[str], limits: tuple[int, ...] = ()
    ) -> Self:
        """`limits` are the signs of an infinite index at which the prediction has a limit."""
        read = _Terms(encoding, limits if encoding.divergences else ())
        ones = [ONE] * (bool(read.limits) + len(encoding.formula.offsets))
        return cls(target, encoding.formula.variables, read, [*labels, *ones])

    @classmethod
    def named(
        cls, target: int, encoding: Encoding, equation: str, limits: tuple[int, ...] = ()
    ) -> Self:
        """With coefficients that are labelled `equation[column]`."""
        return cls.of(target, encoding, [f"{equation}[{x}]" for x in encoding.columns], limits)

    def unestimated(self, frame: pd.DataFrame) -> np.ndarray:
        encoding = self.read.encoding
        if not (encoding.omissions and len(frame)):
            return super().unestimated(frame)
        slices = row_slices(len(frame), 2 * MOST_CELLS // len(encoding.columns))
        blank = [np.isnan(encoding.matrix(frame.iloc[rows])).all(axis=1) for rows in slices]
        return np.concatenate(blank) & frame[list(self.variables)].notna().all(axis=1).to_numpy()

    def holding(self, name: str) -> "Part | None":
        if self.read.encoding.omissions:  # Whether a row is estimable depends on all its terms.
            return super().holding(name)
        held = _terms_holding(self.read.encoding, name) if name in self.variables else None
        if held is None:
            return None
        labels = dict(zip(self.read.encoding.columns, self.labels, strict=False))
        return self.of(self.target, held, [labels[column] for column in held.columns])

    def without(self, name: str, matrix: Matrix) -> Piece | None:
        encoding = self.read.encoding
        if encoding.omissions:
            return super().without(name, matrix)
        kept = [
            place
            for term, own in zip(encoding.formula.terms, encoding.formula.parsed, strict=True)
            if not any(name in factor.variables for factor in term)
            for place in encoding.spec.term_indices[own]
        ]
        offsets = enumerate(encoding.formula.offsets, len(encoding.columns))
        kept += [place for place, offset in offsets if name not in offset.variables]
        return Piece(self.target, matrix[:, kept], [self.labels[place] for place in kept])


def lookups(places: np.ndarray, weights: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix that weighs a few of `width` values on each row. Both arrays are (row, few)."""
    starts = np.arange(len(places) + 1) * places.shape[1]
    return sparse.csr_array((weights.ravel(), places.ravel(), starts), (len(places), width))
