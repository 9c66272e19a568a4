"""Weights, robust covariances and Wald tests."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import jaxsel as js

from references import ESTIMATES, OUTCOME, SELECTION, heckman, mroz, simulated
from systems import critical_z

#: Standard errors of gretl 2022c's `heckit` for `mroz_normal`, with --robust and --cluster=age.
GRETL = pd.read_csv(Path(__file__).parents[1] / "stored/gretl_standard_errors.csv", index_col=0)


def weighted(weights, kind, frame=None):
    frame = mroz() if frame is None else frame
    return js.Heckman(OUTCOME, SELECTION, frame, weights=weights, weight_type=kind)


@pytest.mark.parametrize(
    "options", [{"cov": "robust"}, {"cluster": "age"}], ids=["robust", "cluster"]
)
def test_sandwich_errors_match_gretl(options):
    fit = heckman("mroz_normal").fit(**options)
    expected = GRETL["cluster" if "cluster" in options else "robust"]
    np.testing.assert_allclose(fit.std_errors[expected.index], expected, rtol=1e-3)
    assert list(fit.tests.index) == ["wald"]


def test_weighted_estimates_match_the_reference():
    expected = ESTIMATES.loc["mroz_normal_weighted"].estimate
    for kind in ("frequency", "sampling"):
        fit = weighted(1 + mroz().age % 3, kind).fit(start="twostep")
        assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-4)
        assert np.max(np.abs(fit.params - expected) / fit.std_errors) < 1e-3


@pytest.mark.parametrize(
    ("method", "options"),
    [("ml", {}), ("ml", {"cov": "robust"}), ("twostep", {}), ("twostep", {"cluster": "age"})],
)
def test_frequency_weights_equal_repeated_rows(method, options):
    frame = mroz().assign(count=lambda d: d.age % 3)
    one = weighted("count", "frequency", frame).fit(method, **options)
    other = js.Heckman(OUTCOME, SELECTION, frame.loc[frame.index.repeat(frame["count"])]).fit(
        method, **options
    )
    pd.testing.assert_frame_equal(one.table(), other.table(), rtol=1e-4)
    assert (one.nobs, one.bic) == pytest.approx((other.nobs, other.bic), nan_ok=True)


def test_sampling_weights_have_no_scale_and_bad_weights_are_refused():
    weights = 1 + mroz().age % 3
    one, other = (weighted(weights * factor, "sampling").fit() for factor in (1, 1000))
    pd.testing.assert_frame_equal(one.table(), other.table(), rtol=1e-6)
    assert one.cov_type == "robust"
    with pytest.warns(js.DataWarning, match="Dropped 1 rows"):
        assert weighted(weights.where(weights.index != 3), "sampling").nobs == 752
    for call, message in (
        (lambda: weighted(weights - 2, "sampling"), "negative"),
        (lambda: weighted(weights / 2, "frequency"), "whole"),
        (lambda: weighted(weights, None), "weight_type"),
        (lambda: weighted(weights[:5].to_numpy(), "sampling"), "753 rows"),
        (lambda: weighted(weights, "sampling").fit(cov="hessian"), "'robust'"),
        (lambda: weighted(weights, "sampling").sample(), "fit"),
        (lambda: heckman("mroz_normal").fit(cov="cluster"), "cluster="),
        (lambda: heckman("mroz_normal").fit(resamples=100), "bootstrap"),
        (lambda: heckman("mroz_normal").fit("twostep", start="search"), "start"),
    ):
        with pytest.raises(js.JaxselError, match=message):
            call()


@pytest.mark.long
@pytest.mark.parametrize("method", ["ml", "twostep"])
def test_bootstrap_and_sandwich_agree_with_the_model_when_it_is_right(method):
    model = js.Heckman("y ~ x", "s ~ x + w", simulated(8000))
    plain, robust = (model.fit(method, cov=cov).std_errors for cov in (None, "robust"))
    resampled = model.fit(method, cov="bootstrap", resamples=1000).std_errors
    # A bootstrap standard error is itself uncertain by 1 / sqrt(2 B).
    assert np.max(np.abs(resampled / robust - 1)) < critical_z(16) / np.sqrt(2000)
    # A sandwich's relative error is sqrt((kurtosis - 1) / 4n); the scores' kurtosis is near 30.
    assert np.nanmax(np.abs(robust / plain - 1)) < critical_z(16) * np.sqrt(29 / 32000)


def test_a_cluster_of_copies_counts_as_one_row():
    frame = simulated(300)
    single = js.Heckman("y ~ x", "s ~ x + w", frame).fit("twostep", cov="bootstrap", seed=1)
    copies = js.Heckman("y ~ x", "s ~ x + w", frame.loc[frame.index.repeat(3)].reset_index())
    clustered = copies.fit("twostep", cov="bootstrap", cluster="index", seed=1)
    np.testing.assert_allclose(clustered.std_errors, single.std_errors, rtol=1e-4)


def test_propensity_weights_make_the_selected_stand_for_all():
    frame = mroz()
    weights = js.propensity_weights(SELECTION, frame)
    deciles = pd.qcut(smf.probit(SELECTION, frame).fit(disp=0).predict(), 10)
    np.testing.assert_allclose(
        weights, frame.inlf / frame.inlf.groupby(deciles, observed=True).transform("mean")
    )
    fit = js.Probit("wage > 4 ~ educ", frame, weights=weights, weight_type="sampling").fit()
    rows, family = frame.inlf == 1, sm.families.Binomial(sm.families.links.Probit())
    peer = sm.GLM(
        1.0 * (frame.wage[rows] > 4),
        sm.add_constant(frame.educ[rows]),
        family,
        var_weights=weights[rows],
    )
    peer = peer.fit(method="newton", cov_type="HC0")
    np.testing.assert_allclose([fit.params, fit.std_errors], [peer.params, peer.bse], rtol=1e-4)
    assert fit.nobs == 428


def test_wald_tests_match_statsmodels_and_the_delta_method():
    fit, peer = js.Probit(SELECTION, mroz()).fit(), smf.probit(SELECTION, mroz()).fit(disp=0)
    expected = peer.wald_test("exper = 0.1, kidsge6 = 0", scalar=True)
    found = fit.wald_test({"outcome[exper]": 0.1, "outcome[kidsge6]": 0})
    assert found.tolist() == pytest.approx([expected.statistic, 2, expected.pvalue], rel=1e-4)
    a, b = peer.params[["educ", "exper"]]
    slope = np.array([1 / b, -a / b**2])
    variance = slope @ peer.cov_params().loc[["educ", "exper"], ["educ", "exper"]] @ slope
    ratio = fit.wald_test(lambda p: {"ratio": p["outcome[educ]"] / p["outcome[exper]"] - 2})
    assert ratio.statistic == pytest.approx((a / b - 2) ** 2 / variance, rel=1e-4)
    with pytest.raises(js.OptionError, match=r"outcome\[educ\]"):
        fit.wald_test("outcome[edu]")
