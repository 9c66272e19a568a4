"""The two-step estimator for a treatment and for two regimes, against its steps made by hand."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.stats import norm

import jaxsel as js

SELECTION = "s ~ x + w"


@cache
def data():
    x, w, u, e = np.random.default_rng(0).normal(size=(4, 4000))
    s = 1 * (0.2 + 0.5 * x + w + u > 0)
    table = pd.DataFrame({"x": x, "w": w, "s": s, "y": 10 * (x + s + 0.6 * u + 0.8 * e)})
    index = smf.probit(SELECTION, table).fit(disp=0).fittedvalues
    side = 2 * s - 1
    return table.assign(index=index, expected=side * norm.pdf(index) / norm.cdf(side * index))


@cache
def fitted(name, cov=None):
    return getattr(js, name)("y ~ x", SELECTION, data()).fit("twostep", cov=cov)


def beyond_range(fit):
    """The same lambdas, from correlations above one."""
    factors = fit.params.index.map(lambda label: {"sig": 0.25, "rho": 4}.get(label[:3], 1))
    return replace(fit, estimates=fit.estimates * factors.to_numpy())


def test_a_treatment_is_least_squares_with_the_expected_error():
    fit, by_hand = fitted("Treatment"), smf.ols("y ~ x + s + expected", data()).fit()
    labels = ["outcome[Intercept]", "outcome[x]", "outcome[s]", "lambda"]
    np.testing.assert_allclose(fit.params[labels], by_hand.params, rtol=1e-6)
    assert fit.tests.statistic["twostep"] == pytest.approx(fit.table().z["lambda"] ** 2)
    given = fit.predict(kind="given", level=0.95)
    np.testing.assert_allclose(given.estimate, by_hand.fittedvalues, atol=1e-5)
    assert (given.std_error > 0).all()
    assert fit.margins().std_errors["s"] == pytest.approx(fit.std_errors["outcome[s]"])


@pytest.mark.parametrize("cov", [None, "robust"])
@pytest.mark.parametrize(("regime", "side"), [("treated", 1), ("untreated", -1)])
def test_each_regime_is_a_heckman_model(regime, side, cov):
    table = data().assign(s=lambda d: 1 * (2 * d.s - 1 == side))
    alone = js.Heckman("y ~ x", SELECTION, table).fit("twostep", cov=cov)
    theirs = ["outcome[Intercept]", "outcome[x]", "sigma", "rho", "lambda"]
    ours = [f"{regime}[Intercept]", f"{regime}[x]", *(f"{x}[{regime}]" for x in theirs[2:])]
    fit = fitted("Roy", cov)
    np.testing.assert_allclose(fit.params[ours], alone.params[theirs] * [1, 1, 1, side, side], 1e-6)
    np.testing.assert_allclose(fit.std_errors[ours], alone.std_errors[theirs], 1e-6)
    joint = fit.wald_test(["lambda[treated]", "lambda[untreated]"])
    assert fit.tests.p_value["twostep"] == pytest.approx(joint.p_value, rel=1e-6, abs=0)


@pytest.mark.parametrize("name", ["Treatment", "Roy"])
def test_the_classical_covariance_is_near_the_sandwich_when_the_model_is_right(name):
    classical, robust = fitted(name), fitted(name, "robust")
    errors = classical.std_errors.dropna()
    gaps = (classical.cov - robust.cov).loc[errors.index, errors.index] / np.outer(errors, errors)
    # A sandwich's entry is a mean of 2,000 or more squared products, of relative variance near 8.
    assert gaps.abs().max().max() < 3 * np.sqrt(8 / 2000)


def test_treatment_effects_depend_on_the_lambdas_alone():
    fit, table = fitted("Roy"), data()
    share, density = norm.cdf(table["index"]), norm.pdf(table["index"])

    def by_hand(p):
        gain = p["treated[Intercept]"] - p["untreated[Intercept]"]
        gain += (p["treated[x]"] - p["untreated[x]"]) * table.x.to_numpy()
        gap = p["lambda[treated]"] - p["lambda[untreated]"]
        on_treated = (share * gain + gap * density).sum() / share.sum()
        return {"TT": on_treated, "MTE[0.1]": gain.mean() - gap * norm.ppf(0.1)}

    effects, expected = fit.treatment_effects(), fit.derive(by_hand)
    np.testing.assert_allclose(effects.params[expected.params.index], expected.params, rtol=1e-6)
    assert effects.std_errors["MTE[0.1]"] == pytest.approx(expected.std_errors["MTE[0.1]"])
    assert effects.std_errors["TT"] > 0 and np.isnan(effects.std_errors["rho_lower_bound"])

    found = beyond_range(fit).treatment_effects().params
    pd.testing.assert_series_equal(found[:-2], effects.params[:-2])
    assert found[-2:].isna().all()


@pytest.mark.parametrize(("name", "equation"), [("Treatment", None), ("Roy", "untreated")])
def test_predictions_hold_when_rho_is_outside_its_range(name, equation):
    fit = fitted(name)
    kind = "conditional" if equation else "given"
    found = [x.predict(kind=kind, equation=equation, level=0.9) for x in (fit, beyond_range(fit))]
    pd.testing.assert_frame_equal(*found)


def test_offsets_reach_both_steps():
    shifted = js.Roy("y ~ x + offset(2*x)", SELECTION + " + offset(w)", data())
    fit, plain = shifted.fit("twostep", cov="robust"), fitted("Roy", "robust")
    shifts = pd.Series({"treated[x]": 2, "untreated[x]": 2, "selection[w]": 1})
    np.testing.assert_allclose(
        fit.params.add(shifts, fill_value=0)[plain.params.index], plain.params, 1e-6
    )
    np.testing.assert_allclose(fit.std_errors, plain.std_errors, 1e-6)


@pytest.mark.filterwarnings("ignore::jaxsel.IdentificationWarning")
@pytest.mark.parametrize("cov", [None, "robust"])
@pytest.mark.parametrize("name", ["Treatment", "Roy"])
def test_rows_that_are_sure_of_their_side_need_no_correction(name, cov):
    table = data().assign(sure=lambda d: 1 * ((d.index < 100) & (d.s == 1)))
    limit, far = (
        getattr(js, name)("y ~ x", f"{SELECTION} + {term}", table).fit("twostep", cov=cov)
        for term in ("sure", "offset(20 * sure)")
    )
    pd.testing.assert_series_equal(limit.params, far.params)
    pd.testing.assert_series_equal(limit.std_errors, far.std_errors, rtol=1e-4)


def test_the_bootstrap_and_refusals():
    model = fitted("Roy").model
    fit = model.fit("twostep", cov="bootstrap", resamples=100)
    ratio = fit.std_errors / fitted("Roy", "robust").std_errors
    assert (ratio - 1).abs().max() < 4 / np.sqrt(2 * 100)
    with pytest.raises(js.OptionError, match="takes no fixed="):
        model.fit("twostep", fixed={"rho[treated]": 0})
    with pytest.raises(js.OptionError, match="normal errors"):
        js.Treatment("y ~ x", SELECTION, data(), errors="t").fit("twostep")
