"""Weighted durations, against the same subjects repeated."""

import numpy as np
import pandas as pd
import pytest

import jaxsel as js

OPTIONS = {"subject": "id", "frailty": True, "breaks": 3, "event": "ended"}


@pytest.fixture(scope="module")
def spells():
    rng, subject = np.random.default_rng(0), np.arange(120) // 4
    x = rng.normal(size=120)
    time = rng.exponential(np.exp(x + rng.normal(size=30)[subject]))
    columns = {"id": subject, "x": x, "t": np.minimum(time, 3), "ended": time < 3}
    return pd.DataFrame(columns | {"n": subject % 3})


def test_frequency_weights_repeat_subjects(spells):
    repeated = pd.concat(
        [spells[spells.n > k].assign(id=lambda d, k=k: d.id + 100 * k) for k in (0, 1)]
    )
    weighted = js.Duration("t ~ x", spells, weights="n", weight_type="frequency", **OPTIONS)
    plain = js.Duration("t ~ x", repeated, **OPTIONS)
    assert weighted.facts()["Events"] == plain.facts()["Events"]
    for cov in ("hessian", "robust"):
        fit, same = weighted.fit(cov=cov), plain.fit(cov=cov)
        pd.testing.assert_frame_equal(fit.table(), same.table(), rtol=1e-5)
        assert fit.bic == pytest.approx(same.bic)


def test_sampling_weights_have_no_scale(spells):
    first, second = (
        js.Duration("t ~ x", spells, weights=k * spells.n, weight_type="sampling", **OPTIONS).fit()
        for k in (1, 8)
    )
    assert first.cov_type == "robust"
    pd.testing.assert_frame_equal(first.table(), second.table())


@pytest.mark.parametrize("other", [0, 5])
def test_a_subject_has_one_weight(spells, other):
    weights = spells.n.where(spells.index != 5, other)
    with pytest.raises(js.DataError, match="same on all rows of a subject"):
        js.Duration("t ~ x", spells, weights=weights, weight_type="frequency", **OPTIONS)
