"""A search on a subsample ends where a search on all the rows does."""

import numpy as np
import pandas as pd
import pytest

import jaxsel as js
from jaxsel.estimators import maxima


@pytest.mark.filterwarnings("ignore::jaxsel.MultipleModesWarning")
@pytest.mark.parametrize("terms", ["x", "x + rare"])
def test_a_subsample_changes_no_estimate_or_test(monkeypatch, terms):
    x, w, u, v = np.random.default_rng(0).normal(size=(4, 5000))
    selected = 0.3 + x + w + u > 0
    data = pd.DataFrame({"x": x, "w": w, "s": selected, "rare": np.arange(5000) < 8})
    data["y"] = np.where(selected, x + 0.5 * u + v, np.nan)
    model = js.Heckman(f"y ~ {terms}", f"s ~ w + {terms}", data)
    whole = model.fit()
    monkeypatch.setattr(maxima, "_SUBSAMPLE_ROWS", 600)
    monkeypatch.setattr(maxima, "_ROWS_PER_PARAMETER", 1)
    quick = model.fit()
    assert quick.status == "converged"
    pd.testing.assert_frame_equal(quick.table(), whole.table(), rtol=1e-3)
    pd.testing.assert_frame_equal(quick.tests, whole.tests, rtol=1e-3)
