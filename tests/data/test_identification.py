"""The checks of a design give the same answers on long data, which they read in blocks."""

import numpy as np
import pytest

import jaxsel as js
from jaxsel.data.identification import added_f_statistic, separating_columns, whitening

ROWS = 60_000
NAMES = ["Intercept", "x", "rare"]


def design(rare_rows):
    x = np.random.default_rng(0).normal(size=ROWS)
    return np.column_stack([np.ones(ROWS), 1e4 + x, np.arange(ROWS) >= ROWS - rare_rows])


def test_whitening_is_triangular_and_names_a_collinear_column():
    matrix = design(3)
    transform = whitening(matrix, NAMES, "y")
    white = matrix @ transform
    np.testing.assert_allclose(white.T @ white / ROWS, np.eye(3), atol=1e-10)
    assert np.all(np.diagonal(transform) > 0) and not np.tril(transform, -1).any()
    with pytest.raises(js.DataError, match="'rest' is collinear with 'Intercept', 'rare'"):
        whitening(np.column_stack([matrix, 1 - matrix[:, 2]]), [*NAMES, "rest"], "y")


@pytest.mark.parametrize("rare_rows", [2, 600])
def test_separation_turns_on_a_single_row_among_many(rare_rows):
    matrix = design(rare_rows)
    transform = whitening(matrix, NAMES, "y")
    white = (matrix @ transform).T
    sides = np.random.default_rng(1).choice([-1.0, 1.0], ROWS)
    sides[-rare_rows:] = 1
    assert separating_columns(white, sides, transform, NAMES) == ["rare"]
    sides[-1] = -1
    assert separating_columns(white, sides, transform, NAMES) == []


def test_the_f_statistic_is_that_of_statsmodels():
    from statsmodels.api import OLS

    full = design(600) - [0, 1e4, 0]
    response = 0.02 * full[:, 1] + np.random.default_rng(1).normal(size=ROWS)
    expected = OLS(response, full).fit().fvalue
    assert added_f_statistic(response, full[:, :1], full) == pytest.approx(expected, rel=1e-8)
    assert np.isnan(added_f_statistic(response, full, full[:, :2]))
