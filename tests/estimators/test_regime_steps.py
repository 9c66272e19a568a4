"""The two steps of `MultinomialSelection` against other programs, and their standard errors."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy.stats import norm

import jaxsel as js
from jaxsel.estimators.maxima import tolerance
from jaxsel.mle.logit import fit_logit

from regimes import STORED, Textbook, mroz_model, regime_model, simulated

DATA = simulated()


def assert_same_fit(first, second, labels=None):
    labels = second.params.index if labels is None else labels
    assert_series_equal(first.params[labels], second.params[labels], rtol=1e-7)
    assert_frame_equal(first.cov.loc[labels, labels], second.cov.loc[labels, labels], rtol=1e-6)


@pytest.mark.parametrize("correction", ["lee", "dmf", "dmf1", "dmf2"])
def test_mroz_agrees_with_other_programs(correction):
    fit, stored = mroz_model(correction=correction).fit(), STORED.loc[correction]
    assert fit.status == "converged"
    assert np.max(np.abs(fit.params[stored.index] - stored.estimate) / stored.std_error) < 1e-6
    np.testing.assert_allclose(fit.std_errors[stored.index], stored.std_error, rtol=1e-6)


def test_the_logit_of_mroz_agrees_with_other_programs():
    model, stored = mroz_model(), STORED.loc["logit"].drop("loglik")
    fit, data = model.fit(), model.posed.data
    np.testing.assert_allclose(fit.params[stored.index], stored.estimate, rtol=1e-7)
    assert f"{STORED.estimate['logit', 'loglik']:.4f}" in fit.summary()
    to_user = model.posed.report.to_user[:16, :16]
    covariance = (
        to_user @ fit_logit(data.choices, data.weight, tolerance(data)).covariance @ to_user.T
    )
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), stored.std_error, rtol=1e-5)


@pytest.mark.parametrize("correction", ["lee", "dmf", "dmf1", "dmf2", "none"])
def test_estimates_covariances_and_tests_are_those_of_the_stacked_moments(correction):
    model, textbook = regime_model(DATA, correction=correction), Textbook(DATA, correction)
    fit, influence = model.fit(), textbook.influence()
    assert sorted(fit.params.index) == sorted(textbook.labels)
    np.testing.assert_allclose(fit.params[textbook.labels], textbook.values, atol=1e-7)
    covariance = influence.T @ influence
    assert_frame_equal(fit.cov, covariance, check_like=True, rtol=1e-4, atol=1e-7)
    totals = influence.groupby(DATA.id).sum()
    clustered = totals.T @ totals * 40 / 39
    assert_frame_equal(model.fit(cluster="id").cov, clustered, check_like=True, atol=1e-6)

    stems = {f"twostep[{k}]": f"lambda[{k}," for k in (1, 2, 3)} | {"twostep": "lambda"}
    assert list(fit.tests.index) == ([] if correction == "none" else list(stems))
    for name, test in fit.tests.iterrows():
        lambdas = fit.params[fit.params.index.str.startswith(stems[name])]
        wald = lambdas @ np.linalg.solve(covariance.loc[lambdas.index, lambdas.index], lambdas)
        assert (test.statistic, test.df) == (pytest.approx(wald, rel=1e-4), len(lambdas))


def test_frequency_weights_are_repeated_rows_also_on_a_long_table():
    data = DATA.assign(n=np.arange(len(DATA)) % 31)
    weighted = regime_model(data, weights="n", weight_type="frequency").fit()
    repeated = regime_model(data.loc[data.index.repeat(data.n)]).fit()
    assert weighted.nobs == repeated.nobs > 8192
    assert weighted.model.facts()["Chosen"] == repeated.model.facts()["Chosen"]
    assert_same_fit(weighted, repeated)


def test_sampling_weights_have_no_scale_and_enter_the_sandwich_squared():
    counts = 1 + np.arange(len(DATA)) % 3
    fit = regime_model(DATA, weights=1000.0 * counts, weight_type="sampling").fit()
    copies = DATA.loc[DATA.index.repeat(counts)].reset_index(names="row")
    clustered = regime_model(copies).fit(cluster="row")
    assert_series_equal(fit.params, clustered.params, rtol=1e-7)
    assert_frame_equal(fit.cov, clustered.cov * (1 - 1 / len(DATA)), rtol=1e-6)


def test_the_bootstrap_agrees_with_the_sandwich():
    model, resamples = regime_model(simulated(2000), correction="lee"), 200
    ratios = model.fit(cov="bootstrap", resamples=resamples).std_errors / model.fit().std_errors
    assert np.max(np.abs(np.log(ratios))) < 4 / np.sqrt(2 * resamples)


def test_the_base_and_the_units_change_nothing_else():
    fit, other = regime_model(DATA).fit(), regime_model(DATA, base=2).fit()
    later = fit.params.index[~fit.params.index.str.startswith("selection")]
    assert_same_fit(other, fit, later)
    assert other.params["selection[0,w]"] == pytest.approx(-fit.params["selection[2,w]"])
    rescaled = regime_model(
        DATA.assign(y=1e6 * DATA.y, w=2000 + DATA.w / 1e3, x=1e6 * DATA.x)
    ).fit()
    assert_series_equal(rescaled.table().z[later], fit.table().z[later], rtol=1e-6)


def test_with_two_alternatives_lee_is_heckman_with_the_logit_probabilities():
    data = DATA.assign(s=1 * (DATA.s == 1))
    fit = regime_model(data, regimes=1, correction="lee").fit()
    chance, own = js.Logit("s ~ x + w + z", data).fit().predict(), data.s == 1
    design = np.column_stack([data.x**0, data.x, norm.pdf(norm.ppf(chance)) / chance])
    expected = np.linalg.lstsq(design[own], data.y[own])[0] * [1, 1, -1]
    np.testing.assert_allclose(fit.params[-3:], expected, rtol=1e-6)
    assert isinstance(fit.predict(), pd.Series)


@pytest.mark.parametrize("options", [{}, {"cov": "bootstrap", "resamples": 20}])
def test_lambdas_are_tested_only_if_there_are_more_clusters(options):
    with pytest.warns(js.IdentificationWarning, match="With . clusters"):
        few, more = (regime_model(DATA).fit(cluster=DATA.id % k, **options) for k in (4, 5))
    assert few.tests.empty and "no joint test" in " ".join(few.notes)
    assert list(more.tests.df) == [4, 4, 4]
