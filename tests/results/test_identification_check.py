"""HPD intervals, and the comparison of prior and posterior."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxsel as js
from jaxsel.results import diagnostics
from jaxsel.results.intervals import shortest_interval
from jaxsel.results.learning import overlap

from references import heckman, mroz


@pytest.fixture(scope="module")
def posterior():
    return heckman("mroz_normal").sample()


def test_shortest_interval_is_that_of_highest_density():
    law = stats.gamma(3)
    below = optimize.brentq(lambda p: law.pdf(law.ppf(p)) - law.pdf(law.ppf(p + 0.9)), 1e-9, 0.09)
    even = (np.arange(100_000)[:, None] + 0.5) / 100_000
    found = shortest_interval(np.hstack([law.ppf(even), stats.expon.ppf(even)]), 0.9)
    expected = [[law.ppf(below), 0], [law.ppf(below + 0.9), np.log(10)]]
    np.testing.assert_allclose(found, expected, atol=1e-3)  # The points are 2e-4 apart there.


def test_hpd_intervals_in_tables(posterior):
    limits, draws = posterior.conf_int(0.9, interval="hpd"), posterior.draws
    assert np.all(((draws >= limits.lower) & (draws <= limits.upper)).mean() >= 0.9)
    theirs = diagnostics.import_arviz().hdi(draws["sigma"].to_numpy(), 0.9)
    # ArviZ's holds one draw more.
    assert 0 <= np.ptp(theirs) - np.ptp(limits.loc["sigma"]) < 0.01 * np.ptp(theirs)
    assert "90% HPD" in posterior.summary(0.9, "hpd") and "HPD" not in posterior.summary()
    with pytest.raises(js.OptionError, match="'hpd'"):
        posterior.table(interval="hdi")


@pytest.mark.parametrize(("shift", "spread"), [(0, 1), (1, 1), (0, 0.5), (1, 0.01)])
def test_overlap_is_the_shared_area(shift, spread):
    x = np.linspace(-8, 8, 400_001)
    exact = np.trapezoid(np.minimum(stats.norm.pdf(x), stats.norm.pdf(x, shift, spread)), x)
    even = stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000)
    # Bins can only add to it, and just the two in which the densities cross do.
    assert -1e-3 < overlap(even, shift + spread * even) - exact < 0.01
    assert overlap(np.exp(even), np.exp(shift + spread * even)) == overlap(
        even, shift + spread * even
    )


def test_the_data_move_every_parameter_of_the_wage_model(posterior):
    table = posterior.identification(0.9)
    assert list(table.index) == list(posterior.kinds) and not table.unmoved.any()
    # rho is uniform, so its 5% quantile from 10,000 draws has a standard error of 0.0044.
    limits = table.loc["rho", ["prior_lower", "prior_upper"]].to_numpy(float)
    np.testing.assert_allclose(limits, [-0.9, 0.9], atol=4 * 0.0044)
    with pytest.raises(js.OptionError, match="derived"):
        posterior.derive(lambda p: {"twice": 2 * p["rho"]}).identification()


def test_a_probit_with_selection_and_only_intercepts_leaves_rho_to_the_prior():
    """The example of Obrizan (2010), footnote 22."""
    frame = mroz().assign(high=lambda d: (d.wage > 3.5).where(d.inlf == 1).astype(float))
    frame = frame.iloc[::25]  # On few rows the sweep moves quickly along the ridge.
    with pytest.warns(js.IdentificationWarning):
        model = js.Heckman("high ~ 1", "inlf ~ 1", frame, outcome_type="binary")
        result = model.sample(method="gibbs", ess=400)
    with pytest.warns(js.IdentificationWarning, match="of 'rho' is close to"):
        assert list(result.identification().query("unmoved").index) == ["rho"]


def test_a_strong_prior_is_marked_in_a_regression():
    belief = js.priors.Normal({"outcome[educ]": 0.1}, {"outcome[educ]": 0.002, "*": 10})
    model = js.Linear("lwage ~ educ", mroz().dropna(), prior=js.Prior(coefficients=belief))
    with pytest.warns(js.IdentificationWarning, match="educ"):
        table = model.sample().identification()
    assert list(table.unmoved) == [False, True, False]
    # The 97.5% quantile of 10,000 normal draws has a standard error of 0.027.
    assert table.prior_upper["outcome[educ]"] == pytest.approx(0.1 + 0.002 * 1.96, abs=0.002 * 0.11)
