"""Logit, complementary log-log and count models."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import integrate, special, stats

import jaxsel as js
from jaxsel.latent.counts import Count
from jaxsel.latent.laws.normal import Normal as NormalLaw
from jaxsel.latent.layout import system_data
from jaxsel.latent.likelihood import pointwise_log_likelihood
from jaxsel.latent.responses import Binary
from jaxsel.latent.system import Equation, Layout
from jaxsel.priors import Normal

import peers
from references import mroz
from systems import critical_z

WORK = "inlf ~ educ + exper + kidslt6"


@pytest.mark.parametrize("name", ["Logit", "CLogLog"])
def test_fits_and_margins_match_statsmodels(name):
    fit = getattr(js, name)(WORK, mroz()).fit()
    family = sm.families.Binomial(getattr(sm.families.links, name)())
    peer = smf.glm(WORK, mroz(), family=family).fit(method="newton", tol=1e-12)
    assert fit.loglik == pytest.approx(peer.llf, abs=1e-6)
    np.testing.assert_allclose([fit.params, fit.std_errors], [peer.params, peer.bse], rtol=1e-4)
    np.testing.assert_allclose(fit.predict(), peer.predict(), rtol=1e-5)
    ours, theirs = fit.margins(), peer.get_margeff()
    np.testing.assert_allclose(
        [ours.params, ours.std_errors], [theirs.margeff, theirs.margeff_se], rtol=1e-3
    )


@pytest.mark.parametrize("method", ["auto", "auxiliary_mixture"])
def test_logit_posterior_matches_mcmcpack_under_a_flat_prior(method):
    model = js.Logit(WORK, mroz(), prior=js.Prior(coefficients=Normal(0, 1000)))
    post = model.sample(5000, method=method)
    peers.assert_same_posterior(post, "logit")
    assert post.sample_stats["accepted"].mean() > 0.8


def test_logit_evidence_matches_quadrature():
    post = js.Logit("inlf ~ 1", mroz(), prior=js.Prior(coefficients=Normal(1, 2))).sample()
    grid = np.linspace(-1, 1.5, 2001)
    logs = 428 * grid - 753 * np.logaddexp(0, grid) + stats.norm(1, 2).logpdf(grid)
    found = post.log_marginal_likelihood()
    assert (
        abs(found.value - special.logsumexp(logs, b=2.5 / 2000)) < critical_z(1) * found.std_error
    )


def test_poisson_lognormal_fit_matches_lme4():
    model = js.System({"outcome": js.count("trips ~ quality + income")}, peers.trips())
    fit, peer = model.fit(), peers.stored("count")
    assert np.max(np.abs(fit.params.to_numpy() - peer.estimate) / fit.std_errors.to_numpy()) < 1e-2
    np.testing.assert_allclose(fit.std_errors[:3], peer.std_error[:3], rtol=1e-2)


def test_count_with_selection_matches_quadrature_and_simulation():
    rng = np.random.default_rng(0)
    x, w, u, v = rng.normal(size=(4, 300))
    y = np.where(0.5 + w + u > 0, rng.poisson(np.exp(1 + x / 2 + 0.5 * u + 0.5 * v)), np.nan)
    frame = pd.DataFrame({"x": x, "w": w, "y": y})
    fit = js.Heckman("y ~ x", "~ w", frame, outcome_type="count").fit(start="twostep")
    b0, b1, g0, g1, sigma, rho, _ = fit.params
    e = np.linspace(-9, 9, 4001)[:, None]
    passes = stats.norm.pdf(e) * stats.norm.cdf((g0 + g1 * w + rho * e) / np.sqrt(1 - rho**2))
    rate = np.exp(b0 + b1 * x + sigma * e)
    seen = integrate.trapezoid(passes * stats.poisson.pmf(np.nan_to_num(y), rate), e, axis=0)
    rows = np.where(np.isnan(y), stats.norm.cdf(-g0 - g1 * w), seen)
    assert fit.loglik == pytest.approx(np.log(rows).sum(), abs=1e-4)
    zeros_included = integrate.trapezoid(passes * rate, e, axis=0)
    np.testing.assert_allclose(fit.predict(kind="unconditional"), zeros_included, rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.Logit("educ ~ age", mroz()), "two values"),
        (lambda: js.CLogLog(WORK, mroz()).sample(method="gibbs"), "'auto', 'nuts'"),
        (lambda: js.Logit("inlf ~ I(hours > 3000)", mroz()).fit(strict=True), "does not exist"),
        (lambda: js.Heckman("wage ~ educ", WORK, mroz(), outcome_type="count"), "whole number"),
        (
            lambda: js.Treatment("kidsge6 ~ age", WORK, mroz(), outcome_type="count", errors="t"),
            "normal",
        ),
        (lambda: js.MultinomialProbit("age ~ educ", mroz()), "2 to 12"),
        (
            lambda: js.MultinomialProbit("choice ~ 1", peers.modes(), levels=["car", "bus"]),
            "not one of",
        ),
        (
            lambda: js.MultinomialProbit("choice ~ 1", peers.modes(), by_alternative={"c": "cost"}),
            "pattern",
        ),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(js.JaxselError, match=message):
        make()


@pytest.mark.parametrize(("rho", "sigma"), [(0.95, 0.5), (-0.95, 2.0)])
def test_quadrature_holds_up_to_the_limit_on_rho(rho, sigma, x64):
    y, gate = np.tile([0.0, 1, 5, 400], 3), np.repeat([-1.5, 0, 1.5], 4)
    designs = [gate[None], np.log(y + 0.5)[None]]
    data = system_data(
        Layout((Equation(Binary(), 1), Equation(Count(), 1, (0,), (), (0,))), NormalLaw()),
        designs,
        [y**0, y],
    )
    found = pointwise_log_likelihood(np.array([1, 1, np.log(sigma), np.arctanh(rho)]), data)
    e = np.linspace(-9, 9, 40_001)[:, None]
    passes = stats.norm.pdf(e) * stats.norm.cdf((gate + rho * e) / np.sqrt(1 - rho**2))
    exact = integrate.trapezoid(
        passes * stats.poisson.pmf(y, (y + 0.5) * np.exp(sigma * e)), e, axis=0
    )
    np.testing.assert_allclose(found, np.log(exact), atol=1e-3)
