"""Sparse products give the derivatives that dense ones do."""

import gc

import numpy as np
import pandas as pd

import jaxsel as js
from jaxsel.numerics import dummies


def test_sparse_and_dense_derivatives_agree_beside_a_year_and_its_square():
    rng, rows = np.random.default_rng(0), 3000
    data = pd.DataFrame({"g": rng.integers(40, size=rows), "year": rng.integers(1990, 2020, rows)})
    data["w"] = rng.normal(size=rows)
    data["s"] = data.w + rng.normal(size=rows) > 0
    data["y"] = (data.g / 20 + rng.normal(size=rows)).where(data.s)
    kept = len(dummies._forms)
    for terms in ("w + C(g) + C(g):year", "w"):
        problem = js.Heckman("y ~ year + I(year**2) + C(g)", f"s ~ {terms}", data).posed
        sparse = problem.data
        dense = sparse._replace(designs=tuple(design.copy() for design in sparse.designs))
        assert any(map(dummies.has_sparse_form, sparse.designs))
        assert not any(map(dummies.has_sparse_form, dense.designs))
        position = problem.family.start(dense) + 0.01
        found, expected = (
            problem.family.objective(d).derivatives(position) for d in (sparse, dense)
        )
        for own, other in zip(found, expected, strict=True):
            np.testing.assert_allclose(own, other, atol=1e-9 * np.abs(other).max())
    del problem, sparse, dense
    gc.collect()
    assert len(dummies._forms) <= kept
