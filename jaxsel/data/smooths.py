"""Smooth terms on the rows in use: their design points, and their values between those."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsel.data.arithmetic import as_numbers
from jaxsel.data.columns import is_numeric
from jaxsel.data.formulas import SmoothTerm
from jaxsel.data.frames import check_not_numbers_as_text
from jaxsel.data.identification import spans_constant
from jaxsel.data.responses import check_finite, evaluate
from jaxsel.data.times import time_type
from jaxsel.exceptions import DataError
from jaxsel.latent.smooths import TIE, SmoothData

FEWEST_POINTS = 4
#: Beyond the data a function continues along its chord over this outer share of the range.
EDGE_SHARE = 0.05


def covariate(term: SmoothTerm, frame: pd.DataFrame) -> np.ndarray:
    for name in term.covariate.variables:
        if not is_numeric(frame[name]) and time_type(frame[name]) is None:
            check_not_numbers_as_text(frame[name])
            raise DataError(f"{term.text} needs numbers, but {name!r} is not numeric.")
    return np.asarray(as_numbers(evaluate(term.covariate, frame)), float)


@dataclass(frozen=True, eq=False)
class SmoothDesign:
    """One smooth term.

    Attributes:
        equation, term: where it stands, and as written.
        points: its design points, in the covariate's units.
        data: the engine's arrays.
    """

    equation: str
    term: SmoothTerm
    points: np.ndarray
    data: SmoothData

    @property
    def label(self) -> str:
        return self.term.label(self.equation)

    def interpolation(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two points for each x, and their weights: the function there is the weighted sum.

        Between design points it is linear, which is also what the prior expects of it.
        """
        points, last = self.points, len(self.points) - 1
        margin = EDGE_SHARE * (points[-1] - points[0])
        left = np.clip(np.searchsorted(points, x, side="right") - 1, 0, last - 1)
        right = np.where(x < points[0], np.searchsorted(points, points[0] + margin), left + 1)
        left = np.where(x > points[-1], np.searchsorted(points, points[-1] - margin) - 1, left)
        share = (x - points[left]) / (points[right] - points[left])
        return np.stack([left, right]), np.stack([1 - share, share])

    def at(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The function at x, from its values at the design points along the last axis."""
        places, weights = self.interpolation(x)
        return (values[..., places] * weights).sum(axis=-2)


def _smooth_design(
    equation: str, term: SmoothTerm, frame: pd.DataFrame, rows: np.ndarray, padded: int
) -> SmoothDesign:
    x = covariate(term, frame[rows])
    check_finite(x, term.covariate.text, frame.index[rows])
    points, levels = np.unique(term.binned(x, x.min(), x.max(), np), return_inverse=True)
    fresh = np.append(True, np.diff(points) > TIE * np.ptp(points))
    points, levels = points[fresh], (np.cumsum(fresh) - 1)[levels]
    if len(points) < FEWEST_POINTS:
        raise DataError(
            f"{term.text} in equation {equation!r} has {len(points)} distinct values, and a smooth "
            f"term needs {FEWEST_POINTS}. Enter it linearly, or as C({term.covariate.text})."
        )
    everywhere = np.zeros(padded, np.int32)
    everywhere[np.flatnonzero(rows)] = levels
    arrays: Any = everywhere, np.diff(points) / np.ptp(points), np.ptp(points), points
    return SmoothDesign(equation, term, points, SmoothData(*arrays))


def smooth_designs(
    equation: str,
    terms: tuple[SmoothTerm, ...],
    frame: pd.DataFrame,
    rows: np.ndarray,
    regressors: np.ndarray,
) -> tuple[SmoothDesign, ...]:
    """An equation's smooth terms. `regressors` are its whitened, padded linear ones."""
    if not terms:
        return ()
    linear = regressors[:, np.flatnonzero(rows)]
    if not spans_constant(linear):
        raise DataError(
            f"Equation {equation!r} needs an intercept, because each smooth term is set to zero "
            "at its first point."
        )
    designs = tuple(
        _smooth_design(equation, term, frame, rows, regressors.shape[1]) for term in terms
    )
    basis = linear.T / np.sqrt(linear.shape[1])
    for design in designs:
        # The straight line is part of every smooth term, so nothing else may span it.
        x = covariate(design.term, frame[rows])
        x = (x - x.mean()) / np.linalg.norm(x - x.mean())
        x -= basis @ (x @ basis)
        if np.linalg.norm(x) < 1e-8:
            raise DataError(
                f"In equation {equation!r}, {design.term.text} repeats a linear or smooth term: "
                "its covariate is a linear function of the others. Leave one of them out."
            )
        basis = np.column_stack([basis, x / np.linalg.norm(x)])
    return designs
