"""Checks that an equation's rows can tell its coefficients apart."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsel.exceptions import DataError, listing

_CHUNK = 50_000
_COLLINEAR = 1e-10


def whitening(matrix: np.ndarray, columns: Sequence[str], equation: str) -> np.ndarray:
    """The triangular T for which X T has orthogonal columns of mean square one.

    Engines work on X T, so that no result depends on the units or origin of a regressor.
    """
    rows, count = matrix.shape
    if rows <= count:
        raise DataError(
            f"Equation {equation!r} is observed on {rows} rows, too few for its {count} "
            "coefficients. Use fewer regressors."
        )
    factor: Any = np.zeros((0, count))
    for start in range(0, rows, _CHUNK):
        factor = np.linalg.qr(np.vstack([factor, matrix[start : start + _CHUNK]]), mode="r")
    largest = np.max(np.abs(factor), axis=0)
    unit = factor / np.where(largest > 0, largest, 1)
    for j in np.flatnonzero(np.abs(np.diagonal(unit)) < _COLLINEAR)[:1].tolist():
        weights = np.abs(np.linalg.solve(unit[:j, :j], unit[:j, j]))
        others = [columns[k] for k in np.flatnonzero(weights > 1e-6).tolist()]
        cause = f"is collinear with {listing(others)}" if others else "is always zero"
        raise DataError(
            f"On the {rows:,} rows of equation {equation!r}, {columns[j]!r} {cause}. "
            "Leave it out of the formula."
        )
    inverse = np.linalg.inv(unit * np.sign(np.diagonal(unit))[:, None])
    return inverse / largest[:, None] * np.sqrt(rows)


def _separating_direction(design: np.ndarray, sides: np.ndarray) -> np.ndarray | None:
    """A direction in which the likelihood rises for ever, if there is one.

    `design` is whitened, with a row per regressor. Moving along the direction pushes every
    one-sided row (side +1 or -1) the way of its side, and leaves the other rows (side 0) alone.
    It shows as a vanishing curvature while Newton's method minimises a logistic loss.
    """
    count, rows = design.shape
    coefficients, one_sided = np.zeros(count), sides != 0
    for _ in range(60):
        index = coefficients @ design
        wrong = 0.5 - 0.5 * np.tanh(sides * index / 2)
        weight = np.where(one_sided, wrong * (1 - wrong), 1.0)
        gradient = design @ np.where(one_sided, sides * wrong, -index) / rows
        curvature = np.zeros((count, count))
        for start in range(0, rows, _CHUNK):
            part = design[:, start : start + _CHUNK]
            curvature += (part * weight[start : start + _CHUNK]) @ part.T / rows
        step = np.linalg.solve(curvature + 1e-14 * np.eye(count), gradient)
        if np.linalg.eigvalsh(curvature)[0] < 1e-10:
            return step
        if np.max(np.abs(step @ design)) < 0.05:
            break
        coefficients += step
    return None


def separating_columns(
    design: np.ndarray, sides: np.ndarray, transform: np.ndarray, columns: Sequence[str]
) -> list[str]:
    """The regressors that together predict some rows perfectly. `transform` whitened `design`."""
    direction = _separating_direction(design, sides) if sides.any() else None
    if direction is None:
        return []
    shares = np.abs(transform @ direction) * np.linalg.norm(np.linalg.inv(transform), axis=0)
    named = [c for c, s in zip(columns, shares, strict=True) if s > 0.02 * max(shares)]
    return [column for column in named if column != "Intercept"] or named


def added_f_statistic(response: np.ndarray, kept: np.ndarray, full: np.ndarray) -> float:
    """The F statistic of the columns that `full` adds to the span of `kept`; NaN if none."""
    fits = [np.linalg.lstsq(x, response, rcond=1e-9) for x in (kept, np.hstack([kept, full]))]
    squares = [
        np.sum((response - x @ fit[0]) ** 2)
        for x, fit in zip((kept, np.hstack([kept, full])), fits, strict=True)
    ]
    added, spare = fits[1][2] - fits[0][2], len(response) - fits[1][2]
    return float((squares[0] - squares[1]) / added / (squares[1] / spare)) if added else np.nan
