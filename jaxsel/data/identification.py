"""Checks that an equation's rows can tell its coefficients apart."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dgeqrt

from jaxsel.data.omissions import Redundancy
from jaxsel.data.rounding import SINGLE_ERROR, Rounding
from jaxsel.exceptions import DataError, EstimationError, listing

_COLLINEAR = 1e-10
#: A gap of a larger share of the columns' spread is real, as is that of a date's square.
_SLIGHT = 3e-5
#: A block of so many numbers stays in the processor's cache.
_BLOCK_CELLS = 100_000
#: The size of the sample that is tried first for separation.
_SAMPLE_ROWS, _SAMPLE_ROWS_A_COLUMN = 4_000, 40


def _block_rows(columns: int) -> int:
    return max(_BLOCK_CELLS // columns, 8 * columns)


def _triangular_factor(matrix: np.ndarray) -> np.ndarray:
    """The square R of X = Q R, taking in a block of rows at a time."""
    rows, count = matrix.shape
    factor = np.zeros((count, count))
    if count == 0:
        return factor
    for start in range(0, rows, _block_rows(count)):
        block = matrix[start : start + _block_rows(count)]
        stack = np.empty((count + len(block), count), order="F")
        stack[:count] = factor
        stack[count:] = block
        # On tall matrices this routine is several times as quick as the one that NumPy calls.
        factor = np.triu(dgeqrt(min(count, 16), stack, overwrite_a=True)[0][:count])
    return factor


def _looks_collinear(unit: np.ndarray) -> bool:
    """Whether some column follows from earlier ones, to within single precision."""
    if np.any(np.abs(np.diagonal(unit)) < _COLLINEAR):
        return True
    parts_over_gaps = np.linalg.norm(unit, axis=0) @ np.abs(np.linalg.inv(unit))
    return bool(np.any(SINGLE_ERROR * parts_over_gaps >= 1))


def _independent_columns(
    unit: np.ndarray, spreads: np.ndarray, rounding: Rounding | None
) -> tuple[np.ndarray, bool]:
    """Whether each column adds to the span of those before it, and if any adds only rounding.

    `spreads` are the columns' lengths once their means are taken out.
    """
    sizes, kept, rounded = np.linalg.norm(unit, axis=0), np.zeros(len(unit), bool), False
    # Each row of the basis is the sum of the columns that its row of recipes states.
    basis, recipes = np.zeros_like(unit), np.zeros_like(unit)
    for j, (column, recipe) in enumerate(zip(unit.T, np.eye(len(unit)), strict=True)):
        for _ in range(2):  # The second pass removes the rounding of the first.
            along = basis[:j] @ column
            column, recipe = column - along @ basis[:j], recipe - along @ recipes[:j]
        gap = float(np.linalg.norm(column))
        if gap < _COLLINEAR:
            continue
        slight = gap <= _SLIGHT * np.max(np.abs(recipe) * spreads)
        if rounding is not None and slight and rounding.explains(np.abs(recipe) * sizes, gap):
            rounded = True
        else:
            kept[j], basis[j], recipes[j] = True, column / gap, recipe / gap
    return kept, rounded


def independent_whitening(
    matrix: np.ndarray, equation: str, rounding: Rounding | None = None
) -> tuple[np.ndarray, Redundancy | None]:
    """`whitening` for the columns that do not follow from earlier ones, and how the others do."""
    rows, redundancy = len(matrix), None
    factor = _triangular_factor(matrix)
    largest = np.max(np.abs(factor), axis=0, initial=0)
    scales = np.where(largest > 0, largest, 1)
    unit = factor / scales
    independent, rounded = np.ones(len(unit), bool), False
    if _looks_collinear(unit):
        spreads = np.sqrt(rows) * np.array(
            [np.std(x / s) for x, s in zip(matrix.T, scales, strict=True)]
        )
        independent, rounded = _independent_columns(unit, spreads, rounding)
    if not independent.all():
        kept, omitted = np.flatnonzero(independent), np.flatnonzero(~independent)
        if not len(kept):
            raise DataError(f"Every regressor of equation {equation!r} is always zero.")
        basis, triangle = np.linalg.qr(unit[:, kept])
        weights = np.linalg.solve(triangle, basis.T @ unit[:, omitted])
        weights *= largest[omitted] / largest[kept, None]
        sizes = largest * np.linalg.norm(unit, axis=0) / np.sqrt(rows)
        redundancy = Redundancy(kept, omitted, weights, sizes)
        if rounded:
            redundancy = redundancy.allowing_for_rounding(matrix)
        unit, largest = triangle, largest[kept]
    if rows <= len(unit):
        raise DataError(
            f"Equation {equation!r} is observed on {rows} rows, too few for its "
            f"{matrix.shape[1]} coefficients. Use fewer regressors."
        )
    inverse = np.linalg.inv(unit * np.sign(np.diagonal(unit))[:, None])
    return inverse / largest[:, None] * np.sqrt(rows), redundancy


def collinearity_cause(redundancy: Redundancy, number: int, columns: Sequence[str]) -> str:
    """Why one of the omitted columns is."""
    others = [columns[place] for place in redundancy.sources(number)]
    return f"collinear with {listing(others)}" if others else "always zero"


def whitening(matrix: np.ndarray, columns: Sequence[str], equation: str) -> np.ndarray:
    """The triangular T for which X T has orthogonal columns of mean square one.

    Engines work on X T, so that no result depends on the units or origin of a regressor.
    """
    transform, redundancy = independent_whitening(matrix, equation)
    if redundancy is not None:
        raise DataError(
            f"On the {len(matrix):,} rows of equation {equation!r}, "
            f"{columns[redundancy.omitted[0]]!r} is {collinearity_cause(redundancy, 0, columns)}. "
            "Leave it out of the formula."
        )
    return transform


def spans_constant(white: np.ndarray) -> bool:
    """Whether whitened regressors, a row each, have an intercept or add up to one."""
    return bool(np.sum(np.mean(white, axis=1) ** 2) >= 1 - 1e-8)


def _separating_direction(design: np.ndarray, sides: np.ndarray) -> np.ndarray | None:
    """A direction in which the likelihood rises for ever, if there is one.

    `design` is whitened, with a row per regressor. Moving along the direction pushes every
    one-sided row (side +1 or -1) the way of its side, and leaves the other rows (side 0) alone.
    It shows as a vanishing curvature while Newton's method minimises a logistic loss.
    """
    count, rows = design.shape
    index = np.zeros(rows)
    one_sided = sides != 0
    for _ in range(60):
        wrong = 0.5 - 0.5 * np.tanh(sides * index / 2)
        root_weight = np.sqrt(np.where(one_sided, wrong * (1 - wrong), 1.0) / rows)
        gradient = design @ np.where(one_sided, sides * wrong, -index) / rows
        curvature = np.zeros((count, count))
        for start in range(0, rows, _block_rows(count)):
            block = slice(start, start + _block_rows(count))
            part = design[:, block] * root_weight[block]
            curvature += part @ part.T
        step = np.linalg.solve(curvature + 1e-14 * np.eye(count), gradient)
        if np.linalg.eigvalsh(curvature)[0] < 1e-10:
            return step
        change = step @ design
        if np.max(np.abs(change)) < 0.05:
            break
        index += change
    return None


def _sample_overlaps(design: np.ndarray, sides: np.ndarray) -> bool:
    """Whether a sample of the rows rules separation out: what separates all rows separates it."""
    count, rows = design.shape
    size = max(_SAMPLE_ROWS, _SAMPLE_ROWS_A_COLUMN * count)
    if rows < 4 * size:
        return False
    chosen = np.sort(np.random.default_rng(0).choice(rows, size, replace=False))
    return _separating_direction(design.take(chosen, axis=1), sides[chosen]) is None


def separating_columns(
    design: np.ndarray, sides: np.ndarray, transform: np.ndarray, columns: Sequence[str]
) -> list[str]:
    """The regressors that together predict some rows perfectly. `transform` whitened `design`."""
    if not sides.any() or _sample_overlaps(design, sides):
        return []
    direction = _separating_direction(design, sides)
    if direction is None:
        return []
    shares = np.abs(transform @ direction) * np.linalg.norm(np.linalg.inv(transform), axis=0)
    named = [c for c, s in zip(columns, shares, strict=True) if s > 0.02 * max(shares)]
    return [column for column in named if column != "Intercept"] or named


def separation_cause(equation: str, columns: Sequence[str]) -> str:
    verb = "predicts" if len(columns) == 1 else "predict"
    return (
        f"In equation {equation!r}, {listing(columns)} {verb} the response perfectly on some rows"
    )


def no_estimate(cause: str) -> EstimationError:
    return EstimationError(
        f"{cause}, so the maximum-likelihood estimate does not exist. Remove the cause from the "
        "model, drop those rows, or use sample(), where the prior keeps the estimate finite."
    )


def added_f_statistic(response: np.ndarray, kept: np.ndarray, full: np.ndarray) -> float:
    """The F statistic of the columns that `full` adds to the span of `kept`; NaN if none."""
    # The factor has the same sums of squares and products as the columns, on far fewer rows.
    factor = _triangular_factor(np.column_stack([kept, full, response]))

    def regression(columns: int) -> tuple[float, int]:
        coefficients, _, rank, _ = np.linalg.lstsq(factor[:, :columns], factor[:, -1], rcond=1e-9)
        return np.sum((factor[:, -1] - factor[:, :columns] @ coefficients) ** 2), int(rank)

    short_squares, short_rank = regression(kept.shape[1])
    long_squares, long_rank = regression(len(factor) - 1)
    if long_rank == short_rank:
        return np.nan
    gain = (short_squares - long_squares) / (long_rank - short_rank)
    return float(gain / (long_squares / (len(response) - long_rank)))
