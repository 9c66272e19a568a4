"""Two-way clusters, and rows whose cluster is missing."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jaxsel as js
from jaxsel.estimators.clusters import without_negative_part


@cache
def panel():
    rng = np.random.default_rng(0)
    firm, year = rng.integers(25, size=(2, 240))
    x, e = rng.normal(size=(2, 240)) + rng.normal(size=(2, 25))[:, firm]
    x, e = np.array([x, e]) + rng.normal(size=(2, 25))[:, year]
    return pd.DataFrame({"firm": firm, "year": year, "x": x, "y": x + e, "s": 1 * (x + e > 0)})


def test_two_way_clusters_match_statsmodels():
    data = panel()
    fit = js.Probit("s ~ x", data).fit(cluster=["firm", "year"])
    groups = {"groups": data[["firm", "year"]].to_numpy()}
    peer = smf.probit("s ~ x", data).fit(disp=0, cov_type="cluster", cov_kwds=groups)
    # statsmodels has the further factor (n - 1) / (n - k).
    np.testing.assert_allclose(fit.cov * 239 / 238, peer.cov_params(), rtol=1e-5)
    assert fit.cov_type == "cluster, two-way, 25 and 25 clusters"
    np.testing.assert_allclose(fit.model.fit(cluster=[data.year, "firm"]).cov, fit.cov)


def test_a_negative_part_is_removed_in_any_units():
    covariance, reference = np.diag([2.0, -1.0, 0.0]), np.diag([3.0, 5.0, 0.0])
    change = np.array([[1e3, 20.0, 0.0], [0.5, 1e-1, 0.0], [1.0, 1.0, 1.0]])
    found, negative = without_negative_part(
        *(change @ x @ change.T for x in (covariance, reference))
    )
    assert negative
    np.testing.assert_allclose(found, change @ np.diag([2.0, 0, 0]) @ change.T, rtol=1e-8)


def test_a_mended_covariance_is_reported():
    with pytest.warns(js.IdentificationWarning, match="negative variance"):
        fit = js.Linear("y ~ x + C(year)", panel()).fit(cluster=["firm", "year"])
    assert "negative_variance" in fit.status
    assert np.linalg.eigvalsh(fit.cov)[0] > -1e-12 and fit.std_errors.notna().all()


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": ["firm", "year"], "cov": "bootstrap"},
        {"cluster": ["firm", "year", "x"]},
        {"cluster": ["firm", "firm"]},
    ],
    ids=str,
)
def test_other_lists_are_refused(options):
    with pytest.raises(js.OptionError):
        js.Probit("s ~ x", panel()).fit(**options)


@pytest.mark.parametrize("kind", ["name", "array", "pair", "date", "period"])
def test_rows_without_a_cluster_are_dropped(kind, tmp_path):
    data = panel().assign(firm=lambda d: d.firm.where(d.index >= 7))
    data["date"] = pd.to_datetime(data.firm, unit="D")
    data["period"] = data.date.dt.to_period("D")
    cluster = {"name": "firm", "array": data.firm.to_numpy(), "pair": ["firm", "year"]}.get(
        kind, kind
    )
    with pytest.warns(js.DataWarning, match="Dropped 7 rows whose cluster is missing"):
        fit = js.Probit("s ~ x", data).fit(cluster=cluster)
    same = js.Probit("s ~ x", data[7:]).fit(cluster=cluster if kind == "pair" else "firm")
    fit.save(tmp_path / "fit.nc")
    fit = js.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(fit.table(), same.table())
    assert fit.nobs == fit.model.nobs == len(fit.predict()) == 233
    assert "Dropped 7 rows" in str(fit.summary())
