"""Predictions against simulation, and marginal effects against differences of predictions."""

import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, stats

import jaxsel as js

from references import SELECTION, heckman, mroz
from stated import stated_fit
from systems import critical_z

OUTCOME = "lwage ~ scale(educ) + exper + I(exper**2) + C(town)"
CHOICE = "inlf ~ educ + log(age) + exper + kidslt6 + town"
KINDS = ("mean", "conditional", "unselected", "unconditional", "probability", "mills")


def towns():
    return mroz().assign(town=lambda d: np.array(["Aston", "Brill", "Cowes"])[d.index % 3])


@pytest.fixture(scope="module")
def fit():
    return js.Heckman(OUTCOME, CHOICE, towns(), errors="t").fit(start="twostep")


def assert_mean(sample, expected):
    assert abs(np.mean(sample) - expected) < critical_z(20) * stats.sem(sample)


def test_selection_t_predictions_match_simulation(fit):
    row, (sigma, rho, nu) = towns()[:1], fit.params[["sigma", "rho", "nu"]]
    found = {kind: fit.predict(row, kind).item() for kind in KINDS}
    index = fit.predict(row, "latent", equation="selection").item()
    errors = stats.multivariate_t([0, 0], [[1, rho], [rho, 1]], nu, seed=0).rvs(1_000_000)
    y, chosen = found["mean"] + sigma * errors[:, 0], index + errors[:, 1] > 0
    samples = {"conditional": y[chosen], "unselected": y[~chosen], "unconditional": y * chosen}
    for kind, sample in (samples | {"probability": chosen, "mills": errors[chosen, 1]}).items():
        assert_mean(sample, found[kind])


def test_tobit_and_ordered_predictions_match_simulation():
    frame = mroz().assign(level=lambda d: np.digitize(d.hours, [1, 800, 1600, 2100]))
    noise, row = np.random.default_rng(0).normal(size=1_000_000), frame[:1]
    for upper in (None, 2000):
        tobit = js.Tobit("hours ~ educ + exper", frame, upper=upper).fit()
        latent = tobit.predict(row, "latent").item() + tobit.params["sigma"] * noise
        inside = (latent > 0) & (latent < (upper or np.inf))
        for kind, sample in (
            ("mean", np.clip(latent, 0, upper)),
            ("probability", inside),
            ("conditional", latent[inside]),
        ):
            assert_mean(sample, tobit.predict(row, kind).item())
    ordered = js.OrderedProbit("level ~ educ + exper + kidslt6", frame).fit()
    drawn = np.digitize(ordered.predict(row, "latent").item() + noise, [0, *ordered.params[-3:]])
    for level in range(5):
        assert_mean(drawn == level, ordered.predict(row, category=level).item())


@pytest.mark.parametrize("kind", ["conditional", "unconditional"])
def test_margins_match_differences_of_predictions(fit, kind):
    frame, effects = towns(), fit.margins(kind).params

    def average(**changes):
        return fit.predict(frame.assign(**changes), kind).mean()

    for name in ("educ", "exper", "age"):
        difference = (
            average(**{name: frame[name] + 1e-3}) - average(**{name: frame[name] - 1e-3})
        ) / 2e-3
        assert effects[name] == pytest.approx(difference, rel=1e-5)
    assert effects["town=Cowes"] == pytest.approx(average(town="Cowes") - average(town="Aston"))


def test_probit_margins_and_intervals_match_statsmodels():
    ours, peer = js.Probit(SELECTION, mroz()).fit(), smf.probit(SELECTION, mroz()).fit(disp=0)
    for at, theirs in ((None, "overall"), ("mean", "mean")):
        found, expected = ours.margins(at=at), peer.get_margeff(theirs)
        np.testing.assert_allclose(
            [found.params, found.std_errors], [expected.margeff, expected.margeff_se], rtol=1e-4
        )
    np.testing.assert_allclose(
        ours.predict(level=0.95).std_error, peer.get_prediction().se, rtol=1e-4
    )


def test_two_step_prediction_carries_the_uncertainty_of_lambda():
    fit = heckman("mroz_twostep").fit("twostep")
    table, mills = fit.predict(kind="conditional", level=0.95), fit.predict(kind="mills")
    np.testing.assert_allclose(table.estimate, fit.predict() + fit.params["lambda"] * mills)
    likelihood = heckman("mroz_normal").fit().predict(kind="conditional", level=0.95)
    # With rho near zero the two estimators are about as precise.
    np.testing.assert_allclose(table.std_error.mean(), likelihood.std_error.mean(), rtol=0.1)
    assert fit.residuals().mean() == pytest.approx(0, abs=1e-10) and fit.residuals().count() == 428


def test_a_prediction_never_depends_on_other_rows(fit):
    frame = towns().drop(columns=["lwage", "inlf"])
    everything = fit.predict(frame, "conditional")
    for rows in (frame[7:8], frame[frame.town == "Cowes"]):
        pd.testing.assert_series_equal(fit.predict(rows, "conditional"), everything[rows.index])
    with pytest.raises(js.DataError, match="Derby"):
        fit.predict(frame.assign(town="Derby"))
    with pytest.raises(js.OptionError, match="'conditional'"):
        fit.predict(kind="ycond")
    with pytest.warns(js.DataWarning, match="1 rows"):
        assert fit.predict(frame.assign(educ=frame.educ.where(frame.index != 2))).isna().sum() == 1


def test_posteriors_predict_through_smooth_terms():
    frame = mroz()
    result = js.Probit("inlf ~ educ + s(age)", frame).sample(thin=2)
    new = pd.DataFrame({"educ": 12, "age": [35.5, 70.0]})
    linear = result.params["outcome[Intercept]"] + 12 * result.params["outcome[educ]"]
    np.testing.assert_allclose(
        result.predict(new, "latent"), linear + result.smooth("outcome[s(age)]", new.age)["mean"]
    )
    table = result.predict(new, level=0.9)
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()
    ends = (
        result.predict(frame.assign(age=35.6)).mean(),
        result.predict(frame.assign(age=35.4)).mean(),
    )
    assert result.margins(at={"age": 35.5}).params["age"] == pytest.approx(
        (ends[0] - ends[1]) / 0.2, rel=1e-3
    )


@pytest.mark.parametrize("nu", [0.5, 1.0, 1.01, 4.0, np.inf])
def test_a_two_limit_tobit_has_a_mean_for_every_nu(nu):
    model = js.Tobit("hours ~ exper", mroz(), upper=2000, errors="t")
    truth = {"outcome[Intercept]": 0, "outcome[exper]": 100, "sigma": 900, "nu": nu}
    fit, new = stated_fit(model, truth), {"exper": [-40, 3, 10, 60]}
    found = [fit.predict(new, kind) for kind in ("mean", "conditional")]
    for exper, mean, conditional in zip(new["exper"], *found, strict=True):
        law = stats.t(nu, 100 * exper, 900)
        assert mean == pytest.approx(integrate.quad(law.sf, 0, 2000)[0], rel=1e-8)
        assert conditional == pytest.approx(law.expect(lb=0, ub=2000, conditional=True), rel=1e-8)


@pytest.mark.parametrize("function", [np.exp, math.exp, lambda b: b if b > 0 else -b])
def test_derive_says_what_to_write_in_place_of_numpy(function):
    fit = stated_fit(js.Linear("hours ~ educ", mroz()))
    with pytest.raises(js.OptionError, match=r"jnp\.exp for np\.exp"):
        fit.derive(lambda p: {"ratio": function(p["outcome[educ]"])})


@pytest.mark.parametrize("returned", [{}, 1.0, {"pair": np.ones(2)}])
def test_derive_needs_named_scalars(returned):
    with pytest.raises(js.OptionError, match="dict of named scalars"):
        stated_fit(js.Linear("hours ~ educ", mroz())).derive(lambda _: returned)
