"""The limit of an equation in which levels or dummies predict some rows perfectly.

The likelihood rises as those rows' index goes to infinity, where they have probability one and say
nothing more. So the other coefficients are those of the equation without them.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsel.data.encoding import Divergence, Encoding
from jaxsel.data.estimable import Estimable, Grouping, crossed, estimable, groupings
from jaxsel.data.expressions import Expression
from jaxsel.data.identification import no_estimate, separating_columns, separation_cause, whitening
from jaxsel.data.omissions import PERFECT, REDUNDANT, Omission
from jaxsel.numerics.dummies import keep_sparse_form


class Limit(NamedTuple):
    """An equation without the rows that it predicts perfectly.

    Attributes:
        fitted: the regressors of the other rows.
        rows, settled: those other rows and the predicted ones, among all that are in use.
        infinite: how many coefficients went to infinity, or were lost with the predicted rows.
    """

    fitted: Estimable
    rows: np.ndarray
    settled: np.ndarray
    infinite: int

    def regressors(self, length: int) -> np.ndarray:
        """Whitened, one row per regressor, and zero where the equation is not fitted."""
        (_, matrix, transform), places = self.fitted, np.flatnonzero(self.rows)
        regressors = np.zeros((len(transform), length))
        regressors[:, places] = transform.T @ matrix.T
        keep_sparse_form(regressors, matrix, places)
        return regressors


class _Culprit(NamedTuple):
    """Coefficients that move just these rows, each by one or more, the way that it pulls."""

    name: str
    rows: np.ndarray
    direction: np.ndarray


@dataclass(frozen=True, eq=False)
class _Stage:
    """The rows that are left, and the columns whose coefficients are free.

    Attributes:
        pulls: the way that each row's likelihood rises for ever: +1, -1, or 0 for neither.
        free: the places of those columns; `matrix` and `transform` are of them alone.
    """

    encoding: Encoding
    factors: Mapping[Expression, Grouping]
    pulls: np.ndarray
    free: np.ndarray
    matrix: np.ndarray
    transform: np.ndarray
    white: np.ndarray

    def separating(self) -> list[str]:
        if not len(self.free):
            return []
        columns = [self.encoding.columns[place] for place in self.free]
        return separating_columns(self.white, self.pulls, self.transform, columns)

    def _in_all_columns(self, direction: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(self.encoding.columns))
        whole[self.free] = direction
        return whole

    def _pure_cells(self, cells: Grouping, named: np.ndarray) -> list[_Culprit]:
        """Those whose rows all pull one way, and that the coefficients can move alone."""
        counts, totals = np.bincount(cells.codes), np.bincount(cells.codes, self.pulls)
        found = []
        for code in np.flatnonzero((counts > 0) & (np.abs(totals) == counts)):
            rows = cells.codes == code
            projection = self.white[:, rows].sum(axis=1) / len(rows)
            spanned = projection @ projection * len(rows) > counts[code] * (1 - 1e-7)
            if spanned and not named[rows].all():
                direction = np.sign(totals[code]) * self.transform @ projection
                found.append(_Culprit(cells.names[code], rows, self._in_all_columns(direction)))
        return found

    def levels_and_cells(self) -> list[_Culprit]:
        """A cell is not named if a whole level already accounts for it."""
        terms = [[x for x in term if x in self.factors] for term in self.encoding.formula.terms]
        found: dict[str, _Culprit] = {}
        for size in range(1, max(map(len, terms)) + 1):
            named = _rows_of(found.values(), len(self.pulls))
            subsets = {frozenset(own): own for term in terms for own in combinations(term, size)}
            for subset in subsets.values():
                cells = crossed([self.factors[factor] for factor in subset])
                found |= {culprit.name: culprit for culprit in self._pure_cells(cells, named)}
        return list(found.values())

    def sum_of_dummies(self) -> list[_Culprit]:
        """Such as the base of dummies that were made by hand, which has no name of its own."""
        terms = zip(self.encoding.formula.terms, self.encoding.term_places, strict=True)
        places = [k for term, own in terms if all(x in self.factors for x in term) for k in own]
        dummies = np.isin(self.free, places)
        direction = np.zeros(len(self.free))
        if dummies.any():
            direction[dummies] = _widest_direction(self.matrix[:, dummies], self.pulls)
        rows = np.abs(self.matrix @ direction) > 0.5
        if not rows.any():
            return []
        columns = [self.encoding.columns[k] for k in self.free[np.abs(direction) > 1e-6]]
        names = [column for column in columns if column != "Intercept"]
        name = f"a combination of {', '.join(names)}"
        return [_Culprit(name, rows, self._in_all_columns(direction))]


def _rows_of(culprits: Collection[_Culprit], count: int) -> np.ndarray:
    rows = np.zeros(count, bool)
    for culprit in culprits:
        rows |= culprit.rows
    return rows


def _widest_direction(matrix: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    """The coefficients that move the most rows the way that they pull, and no row otherwise."""
    from scipy import sparse
    from scipy.optimize import linprog

    distinct = np.unique(np.column_stack([matrix, pulls]), axis=0)
    count, sides = matrix.shape[1], distinct[:, -1]
    moving = sparse.csr_array(distinct[sides != 0, :-1] * sides[sides != 0, None])
    still, rows = sparse.csr_array(distinct[sides == 0, :-1]), moving.shape[0]
    # The unknowns are the coefficients, and then how far each row moves, counted up to one.
    solution = linprog(
        np.append(np.zeros(count), -np.ones(rows)),
        sparse.hstack([-moving, sparse.eye_array(rows)]),
        np.zeros(rows),
        sparse.hstack([still, sparse.csr_array((still.shape[0], rows))]),
        np.zeros(still.shape[0]),
        [(None, None)] * count + [(0, 1)] * rows,
    )
    return solution.x[:count] if solution.success else np.zeros(count)


def _stage(
    fitted: Estimable, frame: pd.DataFrame, pulls: np.ndarray, held: Collection[str], name: str
) -> _Stage:
    encoding, matrix, transform = fitted
    free = np.flatnonzero([f"{name}[{column}]" not in held for column in encoding.columns])
    if len(free) < len(encoding.columns):
        matrix = matrix[:, free]
        transform = whitening(matrix, [encoding.columns[place] for place in free], name)
    white = transform.T @ matrix.T
    return _Stage(encoding, groupings(encoding, frame), pulls, free, matrix, transform, white)


def _omission(culprit: _Culprit, pulls: np.ndarray, ends: tuple[str, str]) -> Omission:
    sides = np.unique(pulls[culprit.rows])
    detail = " or ".join(ends[int(side > 0)] for side in sides)
    return Omission(culprit.name, PERFECT, int(culprit.rows.sum()), detail)


def _all_omissions(
    stated: Encoding, perfect: list[Omission], last: Encoding
) -> tuple[Omission, ...]:
    """A dummy that is named for its rows is not named again as a column."""
    names = {own.name for own in perfect}
    columns = [
        own
        for own in last.omissions
        if own.reason == REDUNDANT and names.isdisjoint([f"{own.name}=0", f"{own.name}=1"])
    ]
    return *perfect, *(own for own in stated.omissions if own.reason != REDUNDANT), *columns


def find_limit(
    name: str,
    stated: Encoding,
    frame: pd.DataFrame,
    source: pd.DataFrame,
    observed: np.ndarray,
    pulls: np.ndarray,
    ends: tuple[str, str],
    held: Collection[str],
) -> Limit | None:
    """None if no estimate is infinite. An error if one is, and no level or dummy is the cause.

    Args:
        name, stated: the equation, and its encoding on the `observed` rows of `frame`.
        source: the table that `frame` came from.
        pulls: for each row of `frame`, the way that its likelihood rises for ever, or zero.
        ends: words for the response of a row that pulls down, and of one that pulls up.
        held: the labels of coefficients that are not free to grow.
    """
    rows = observed.copy()
    divergences: list[Divergence] = []
    perfect: list[Omission] = []
    while True:
        fitted = estimable(stated.formula, frame, rows, source, name, stated)
        stage = _stage(fitted, frame[rows], pulls[rows], held, name)
        columns = stage.separating()
        if not columns:
            break
        culprits = stage.levels_and_cells() or stage.sum_of_dummies()
        leaving = _rows_of(culprits, len(stage.pulls))
        if leaving.all() or not leaving.any():
            raise no_estimate(separation_cause(name, columns))
        directions = np.column_stack([culprit.direction for culprit in culprits])
        divergences.append(Divergence(fitted.encoding, directions))
        perfect += [_omission(culprit, stage.pulls, ends) for culprit in culprits]
        # Without these rows, other levels may predict perfectly.
        rows[rows] = ~leaving
    if not perfect:
        return None
    omissions = _all_omissions(stated, perfect, fitted.encoding)
    encoding = replace(fitted.encoding, omissions=omissions, divergences=tuple(divergences))
    infinite = len(stated.columns) - len(encoding.columns)
    return Limit(fitted._replace(encoding=encoding), rows, observed & ~rows, infinite)
