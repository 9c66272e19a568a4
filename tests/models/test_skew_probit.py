"""The skew-normal link, against SciPy's skew normal and a plain optimiser."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxsel as js
from jaxsel.families.skew_probit import log_probability

from stated import stated_posterior

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(1500, 2)), columns=["x", "known"])


def error_law(shape):
    plain = stats.skewnorm(shape)
    return stats.skewnorm(shape, -plain.mean() / plain.std(), 1 / plain.std())


DATA["y"] = 0.3 + DATA.x + DATA.known + error_law(3).rvs(1500, RNG) > 0


@pytest.fixture(scope="module")
def fit():
    return js.SkewProbit("y ~ x + offset(known)", DATA).fit()


@pytest.mark.usefixtures("x64")
def test_probabilities_are_those_of_a_standardised_skew_normal():
    index, function = np.linspace(-3, 3, 13), jax.jit(log_probability)
    for shape in (-12, -0.5, 0, 0.01, 2):
        law = error_law(shape)
        found = [np.exp(function(index, law.stats("s"), side)) for side in (1.0, -1.0)]
        np.testing.assert_allclose(found, [law.sf(-index), law.cdf(-index)], atol=1e-8)


def test_maximum_matches_a_plain_optimiser(fit):
    def loss(point):
        ones = error_law(point[2]).sf(-(point[0] + point[1] * DATA.x + DATA.known))
        return -np.log(np.where(DATA.y, ones, 1 - ones)).sum()

    peer = optimize.minimize(loss, [0.3, 1, 3])
    expected = [*peer.x[:2], error_law(peer.x[2]).stats("s")]
    np.testing.assert_allclose(fit.params, expected, atol=1e-4)
    assert fit.loglik == pytest.approx(-peer.fun)
    ones = error_law(peer.x[2]).sf(-fit.predict(kind="latent"))
    np.testing.assert_allclose(fit.predict(), ones, atol=1e-4)


def test_no_skewness_is_the_probit(fit):
    probit = js.Probit("y ~ x + offset(known)", DATA).fit()
    assert fit.tests.statistic["lr"] == pytest.approx(js.lr_test(probit, fit).statistic, abs=1e-4)


def test_results_are_saved_and_simulate(fit, tmp_path):
    stated_posterior(fit).save(tmp_path / "skew.nc")
    loaded = js.load(tmp_path / "skew.nc")
    pd.testing.assert_series_equal(loaded.predict(), stated_posterior(fit).predict())
    assert abs(next(iter(loaded.posterior_predictive(1))).y.mean() - DATA.y.mean()) < 0.05


def test_a_level_that_predicts_perfectly_leaves_the_fit():
    data = DATA.assign(sure=DATA.y & (DATA.index < 20))
    with pytest.warns(js.IdentificationWarning, match="perfectly"):
        found = js.SkewProbit("y ~ x + sure + offset(known)", data).fit()
    rest = js.SkewProbit("y ~ x + offset(known)", data[~data.sure]).fit()
    np.testing.assert_allclose(found.table(), rest.table(), rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(found.predict()[data.sure], 1)


@pytest.mark.parametrize(
    ("formula", "message"), [("x ~ known", "two values.* the condition"), ("x < 9 ~ known", "same")]
)
def test_a_response_that_is_not_binary_is_refused(formula, message):
    with pytest.raises(js.DataError, match=message):
        js.SkewProbit(formula, DATA)
