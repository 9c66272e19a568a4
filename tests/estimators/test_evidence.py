"""Marginal likelihoods and Bayes factors: against quadrature, and against each other."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxsel as js
from jaxsel.results.diagnostics import import_arviz

from references import OUTCOME, SELECTION, heckman, mroz, simulated
from systems import critical_z

METHODS = ("bridge", "chib_jeliazkov", "chib")


def assert_within_errors(estimates, exact=None):
    if exact is None:
        z = [
            (a.value - b.value) / np.hypot(a.std_error, b.std_error)
            for a, b in combinations(estimates, 2)
        ]
    else:
        z = [(estimate.value - exact) / estimate.std_error for estimate in estimates]
    assert np.max(np.abs(z)) < critical_z(len(z))
    assert max(estimate.std_error for estimate in estimates) < 0.1


@pytest.mark.long
def test_estimators_match_quadrature_in_a_small_selection_model():
    frame = simulated(30, rho=0.6).assign(y=lambda d: 3 * d.y)
    prior = js.Prior(
        coefficients=js.priors.Normal(1.0, 2.0), covariance=js.priors.VanHasselt(3, 20, 0.5, 0.7)
    )
    result = js.Heckman("y ~ 0 + x", "s ~ 0 + w", frame, prior=prior).sample(4000, thin=8)

    def log_joint(slope, choice, link, variance):
        """The likelihood in van Hasselt's parameters, with the prior of all but the link."""
        total = stats.norm.logpdf(slope, 1, 2) + stats.norm.logpdf(choice, 1, 2)
        total = total + stats.invgamma.logpdf(variance, 3, scale=20) + np.log(variance)
        square = variance + link**2
        for y, x, w in frame[["y", "x", "w"]].to_numpy():
            error = y - slope * x
            if np.isnan(y):
                total = total + special.log_ndtr(-choice * w)
            else:
                total = total - 0.5 * (error**2 / square + np.log(2 * np.pi * square))
                total = total + special.log_ndtr(
                    (choice * w + link / square * error) / np.sqrt(variance / square)
                )
        return total

    axes = [np.linspace(*ends, 41) for ends in ((-2, 10), (-1, 5), (-6, 8), (-0.5, 4.5))]
    steps = np.log([axis[1] - axis[0] for axis in axes])
    slope, choice, link, log_variance = np.meshgrid(*axes, sparse=True, indexing="ij")
    variance = np.exp(log_variance)
    link_prior = stats.norm.logpdf(link, 0.5, np.sqrt(0.7 * variance))
    exact = special.logsumexp(log_joint(slope, choice, link, variance) + link_prior) + steps.sum()
    independent = (
        special.logsumexp(log_joint(slope, choice, 0.0, variance)) + steps.sum() - steps[2]
    )
    assert_within_errors([result.log_marginal_likelihood(method) for method in METHODS], exact)
    assert_within_errors([result.savage_dickey()], independent - exact)


@pytest.mark.long
def test_t_errors_match_quadrature():
    y = np.array([-3.0, 0.2, 0.5, 0.9, 1.1, 1.4, 2.0, 9.0])
    prior = js.Prior(
        coefficients=js.priors.Normal(0, 3),
        covariance=js.priors.InverseGamma(2, 2),
        nu=js.priors.Gamma(2, 0.4, 1),
    )
    result = js.System({"y": js.continuous("y ~ 1")}, {"y": y}, errors="t", prior=prior).sample(
        4000, method="gibbs"
    )
    axes = [np.linspace(*ends, 70) for ends in ((-8, 10), (-4, 6), (-7, 4))]
    mean, log_variance, log_excess = np.meshgrid(*axes, sparse=True)
    total = sum(
        stats.t.logpdf(value, 1 + np.exp(log_excess), mean, np.exp(log_variance / 2)) for value in y
    )
    total += stats.norm.logpdf(mean, 0, 3) + stats.invgamma.logpdf(np.exp(log_variance), 2, scale=2)
    total += stats.gamma.logpdf(np.exp(log_excess), 2, scale=2.5) + log_variance + log_excess
    exact = special.logsumexp(total) + np.log([axis[1] - axis[0] for axis in axes]).sum()
    assert_within_errors([result.log_marginal_likelihood(method) for method in METHODS[:2]], exact)


@pytest.fixture(scope="module")
def wages():
    models = {
        "selection": heckman("mroz_normal"),
        "independent": js.TwoPart(OUTCOME, SELECTION, mroz()),
    }
    return {name: model.sample(method="gibbs", thin=10) for name, model in models.items()}


@pytest.mark.long
def test_estimators_agree_on_mroz_and_favour_no_selection(wages):
    assert_within_errors([wages["selection"].log_marginal_likelihood(method) for method in METHODS])
    table, ratio = js.compare(wages), wages["selection"].savage_dickey()
    by_bridge = ratio._replace(
        value=-table.log_bayes_factor["selection"], std_error=np.hypot(*table.std_error)
    )
    assert_within_errors([ratio, by_bridge])
    assert ratio.value > 1 and table.probability.idxmax() == "independent"


def test_pointwise_log_likelihood_serves_arviz(wages):
    result = wages["selection"]
    loo = import_arviz().loo(result.to_arviz())
    elpd = loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd
    assert elpd == pytest.approx(js.compare(result).elpd_loo.item())
    # Leaving one out costs about the count of parameters, as AIC says.
    assert elpd == pytest.approx(-result.model.fit().aic / 2, abs=7)


def test_compare_refuses_different_rows_or_responses():
    frame = mroz()
    fits = [
        js.Probit("inlf ~ educ", data).fit()
        for data in (frame, frame[1:], frame.assign(inlf=frame.city))
    ]
    for other, message in ((fits[1], "different rows"), (fits[2], "different responses")):
        with pytest.raises(js.DataError, match=message):
            js.compare(fits[0], other)
    table = js.compare(small=fits[0], large=js.Probit(SELECTION, pd.DataFrame(frame)).fit())
    assert table.aic.idxmin() == "large"
