"""The regressors of a selection equation that an outcome's equation really leaves out."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxsel.data.design import Design
from jaxsel.data.encoding import Encoding
from jaxsel.data.formulas import Formula

#: A column follows from others if they leave no more than this of its spread, or of its size.
_OF_SPREAD, _OF_SIZE = 1e-5, 1e-9


def _follows(column: np.ndarray, white: np.ndarray) -> bool:
    left = column - (white @ column / len(column)) @ white
    return bool(left.std() <= _OF_SPREAD * column.std() + _OF_SIZE * np.abs(column).max())


def excluded_columns(
    selection: Encoding, column: Callable[[int], np.ndarray], outcome: Formula, white: np.ndarray
) -> Iterator[str]:
    """Those that hold a variable which the outcome lacks, and are not its regressors renamed.

    Args:
        column: from a place, that regressor of selection on the rows that have an outcome.
        white: the outcome's whitened regressors on those rows.
    """
    shared = set(outcome.variables)
    for term, places in zip(selection.formula.terms, selection.term_places, strict=True):
        if any(set(factor.variables) - shared for factor in term):
            yield from (selection.columns[k] for k in places if not _follows(column(k), white))


def excluded_from(design: Design, name: str, source: str) -> Iterator[str]:
    """The `excluded_columns` of equation `source`, for equation `name`."""
    own, first = design.equations[name], design.equations[source]
    rows, to_user = np.flatnonzero(own.observed), np.linalg.inv(first.whitening)
    return excluded_columns(
        first.encoding,
        lambda place: (to_user[:, place] @ first.regressors)[rows],
        design.structure.equations[name].parsed,
        own.observed_regressors(),
    )
