"""Products with regressors that are mostly dummies, at a cost that ignores their zeros.

Whitening fills in the zeros. So when a table's regressors are made, their sparse form is kept
beside them, and the sums of a Hessian look it up. It changes the speed and never the answer.
"""

import weakref
from dataclasses import dataclass

import numpy as np
from scipy import sparse

#: A column is sparse if it is nonzero on less than this share of the rows.
_SPARSE_SHARE = 0.1
#: With fewer sparse columns than this, dense products are as quick.
_FEWEST_SPARSE = 24
#: Products lose digits as the square of this, the condition number of `mixing`.
_WORST_CONDITION = 1e3


@dataclass(frozen=True)
class SparseForm:
    """Regressors, one row each, as `mixing @ [dense; dummies]`."""

    dense: np.ndarray
    dummies: sparse.csr_array
    mixing: np.ndarray

    def index(self, coefficients: np.ndarray) -> np.ndarray:
        """x'b on every row."""
        own = coefficients @ self.mixing
        count = len(self.dense)
        return own[:count] @ self.dense + self.dummies.T @ own[count:]

    def total(self, terms: np.ndarray) -> np.ndarray:
        """X' terms."""
        return self.mixing @ np.concatenate([self.dense @ terms, self.dummies @ terms])

    def gram(self, weight: np.ndarray, other: "SparseForm") -> np.ndarray:
        """X' diag(weight) Y."""
        dense = self.dense * weight
        dummies = self.dummies.copy()
        dummies.data *= weight[dummies.indices]
        upper = [dense @ other.dense.T, (other.dummies @ dense.T).T]
        lower = [dummies @ other.dense.T, (dummies @ other.dummies.T).toarray()]
        return self.mixing @ np.block([upper, lower]) @ other.mixing.T


#: By the `id` of the regressors, for as long as they live.
_forms: dict[int, SparseForm] = {}


def keep_sparse_form(regressors: np.ndarray, matrix: np.ndarray, places: np.ndarray) -> None:
    """Note the sparse form of some whitened regressors, if they have one. They become read-only.

    Args:
        regressors: one row each. At `places` they are orthonormal, and elsewhere zero.
        matrix: what they were made from, by a triangular transform: a row for each of `places`.
    """
    is_sparse = np.count_nonzero(matrix, axis=0) < _SPARSE_SHARE * len(matrix)
    if is_sparse.sum() < _FEWEST_SPARSE:
        return
    columns = np.flatnonzero(is_sparse)
    rows, numbers = np.nonzero((matrix != 0)[:, columns])
    values = matrix[rows, columns[numbers]]
    values /= np.sqrt(np.bincount(numbers, values**2) / len(matrix))[numbers]
    shape = len(columns), regressors.shape[1]
    dummies = sparse.csr_array((values, (numbers, places[rows])), shape)
    # The other columns stay whitened, so that a year beside its square does no harm.
    identity = np.eye(len(regressors))
    unmixing = np.concatenate([identity[~is_sparse], dummies @ regressors.T / len(matrix)])
    if np.linalg.cond(unmixing) > _WORST_CONDITION:
        return
    regressors.flags.writeable = False
    _forms[id(regressors)] = SparseForm(regressors[~is_sparse], dummies, np.linalg.inv(unmixing))
    weakref.finalize(regressors, _forms.pop, id(regressors))


def has_sparse_form(regressors: object) -> bool:
    return id(regressors) in _forms


def sparse_form(regressors: np.ndarray) -> SparseForm:
    """The form that was kept, or else one that is all dense."""
    if has_sparse_form(regressors):
        return _forms[id(regressors)]
    none = sparse.csr_array((0, regressors.shape[1]))
    return SparseForm(regressors, none, np.eye(len(regressors)))
