"""Copula models: estimates against R's GJRM and hand-written likelihoods, and predictions."""

import json
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxsel as js
from jaxsel.cli import main

import references
from references import GJRM, assert_agrees_with_gjrm
from textbook_copulas import clayton_90_data

COVARIATES = "age + female + educ + blhisp + totchr + ins"
MEPS_SELECTION = f"dambexp ~ {COVARIATES} + income"
SELECTION, TRUE_LAW = "s ~ x + w", js.Copula("clayton", 90)
DATA = clayton_90_data(3000)


@cache
def meps_fit(family, rotation=0, margin="normal"):
    errors = js.Copula(family, rotation, margin)
    model = js.Heckman(f"lnambx ~ {COVARIATES}", MEPS_SELECTION, references.meps(), errors=errors)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit()


@pytest.fixture(scope="module")
def fit():
    return js.Heckman("y ~ x", SELECTION, DATA, errors=TRUE_LAW).fit()


def assert_recovers(fit, truth):
    gaps = (fit.params - pd.Series(truth)).dropna() / fit.std_errors[list(truth)]
    assert gaps.abs().max() < 4, gaps


def chance_of_selection(index, error, theta):
    """Under Clayton at 90 degrees, given the outcome's standardised error."""
    u, v = stats.norm.cdf(index), stats.norm.cdf(error)
    return (1 + v**theta * (u**-theta - 1)) ** (-1 - 1 / theta)


def mean_on_side(function, index, theta, selected):
    def weighted(error):
        chance = chance_of_selection(index, error, theta)
        return function(error) * stats.norm.pdf(error) * (chance if selected else 1 - chance)

    return integrate.quad(weighted, -12, 12)[0] / stats.norm.cdf(index if selected else -index)


def indices(fit, rows, equation="outcome"):
    p = fit.params
    outcome = p[f"{equation}[Intercept]"] + p[f"{equation}[x]"] * rows.x
    return outcome, p["selection[Intercept]"] + p["selection[x]"] * rows.x + p[
        "selection[w]"
    ] * rows.w


@pytest.mark.parametrize(
    ("family", "rotation"),
    [
        *((family, 0) for family in ("gaussian", "frank", "amh", "fgm")),
        *((x, turn) for x in ("clayton", "gumbel", "joe") for turn in (0, 90, 180, 270)),
    ],
)
def test_meps_matches_gjrm(family, rotation):
    fit, case = meps_fit(family, rotation), f"copula_meps_{family}{rotation or ''}"
    assert_agrees_with_gjrm(fit, case)
    assert (fit.status == "boundary") == np.isnan(GJRM.std_error[case, "theta"])


def test_meps_with_a_logistic_margin_matches_gjrm():
    assert_agrees_with_gjrm(meps_fit("frank", margin="logistic"), "copula_meps_frank_logistic")


@pytest.mark.parametrize("rival", ["frank", "joe", "gumbel90", "clayton90"])
def test_vuong_matches_gjrm(rival):
    first = meps_fit(rival.removesuffix("90"), 90 * rival.endswith("90"))
    expected = GJRM.estimate["vuong_meps", f"{rival}_vs_gaussian"]
    found = js.vuong(first, meps_fit("gaussian"))
    assert found.statistic == pytest.approx(expected, abs=1e-3)
    assert found.p_value == pytest.approx(2 * stats.norm.sf(abs(expected)), abs=1e-3)


@pytest.mark.filterwarnings("ignore::jaxsel.exceptions.MultipleModesWarning")
@pytest.mark.parametrize("family", ["gaussian", "frank"])
def test_prevalence_matches_gjrm(family):
    frame = references.meps()
    frame["high"] = (1.0 * (frame.ambexp > 1000)).where(frame.dambexp == 1)
    errors = "normal" if family == "gaussian" else js.Copula(family)
    formulas = f"high ~ {COVARIATES}", MEPS_SELECTION
    fit = js.Heckman(*formulas, frame, outcome_type="binary", errors=errors).fit()
    assert_agrees_with_gjrm(fit, f"prevalence_meps_{family}")
    peer, found = GJRM.loc[f"prevalence_meps_{family}", "prevalence"], fit.average()
    assert found.params.iloc[0] == pytest.approx(peer.estimate, abs=0.01 * peer.std_error)
    assert found.std_errors.iloc[0] == pytest.approx(peer.std_error, rel=0.01)


def test_the_truth_is_recovered_and_tau_follows_theta(fit):
    assert_recovers(fit, {"outcome[Intercept]": 1, "outcome[x]": 1, "sigma": 0.8, "theta": 2})
    theta, table = fit.params["theta"], fit.table()
    assert fit.params["tau"] == pytest.approx(-theta / (theta + 2))
    assert fit.std_errors["tau"] == pytest.approx(2 / (theta + 2) ** 2 * fit.std_errors["theta"])
    assert table.lower["tau"] == pytest.approx(-table.upper["theta"] / (table.upper["theta"] + 2))
    assert fit.parameter_count == 7


def test_a_long_table_is_summed_in_blocks_and_searched_on_a_subsample():
    fit = js.Heckman("y ~ x", SELECTION, clayton_90_data(50_000, seed=1), errors=TRUE_LAW).fit()
    assert_recovers(fit, {"outcome[Intercept]": 1, "outcome[x]": 1, "sigma": 0.8, "theta": 2})


def test_the_wrong_sign_ends_at_independence(fit):
    with pytest.warns(js.BoundaryWarning, match="independence.*rotation=90 or 270"):
        wrong = js.Heckman("y ~ x", SELECTION, DATA, errors=js.Copula("clayton")).fit()
    independent = js.TwoPart("y ~ x", SELECTION, DATA).fit()
    assert (wrong.status, wrong.params["theta"], wrong.params["tau"]) == ("boundary", 0, 0)
    assert wrong.loglik == pytest.approx(independent.loglik)
    assert wrong.tests.p_value["lr"] == 1

    halved = stats.chi2.sf(2 * (fit.loglik - independent.loglik), 1) / 2
    assert fit.tests.p_value["lr"] == pytest.approx(halved, rel=1e-4, abs=0)
    assert js.lr_test(fit, independent).p_value == pytest.approx(halved, rel=1e-4, abs=0)
    assert js.compare(right=fit, wrong=wrong, independent=independent).aic.idxmin() == "right"
    with pytest.raises(js.OptionError, match="same likelihood"):
        js.vuong(wrong, independent)
    with pytest.warns(js.IdentificationWarning, match="lr_test"):
        js.vuong(fit, independent)


def test_predictions_and_margins_are_integrals_of_the_copula(fit):
    rows, sigma, theta = DATA.head(3), fit.params["sigma"], fit.params["theta"]
    outcome, index = indices(fit, rows)
    for kind, selected in (("conditional", True), ("unselected", False)):
        shifts = [mean_on_side(lambda e: e, own, theta, selected) for own in index]
        np.testing.assert_allclose(
            fit.predict(rows, kind), outcome + sigma * np.array(shifts), atol=1e-6
        )
    factors = [mean_on_side(lambda e: np.exp(sigma * e), own, theta, True) for own in index]
    levels = np.exp(outcome) * factors * stats.norm.cdf(index)
    np.testing.assert_allclose(fit.predict(rows, "unconditional", exp=True), levels, rtol=1e-6)
    np.testing.assert_allclose(fit.predict(rows, "probability"), stats.norm.cdf(index))

    low, high = (
        fit.predict(DATA.assign(x=DATA.x + h), "conditional").mean() for h in (-1e-4, 1e-4)
    )
    assert fit.margins("conditional").params["x"] == pytest.approx((high - low) / 2e-4, rel=1e-5)


def test_weights_fixed_values_and_saving(fit, tmp_path):
    counts = 1 + np.arange(len(DATA)) % 2
    options = {"errors": TRUE_LAW, "weights": counts, "weight_type": "frequency"}
    weighted = js.Heckman("y ~ x", SELECTION, DATA, **options).fit(cov="robust")
    model = js.Heckman("y ~ x", SELECTION, DATA.loc[DATA.index.repeat(counts)], errors=TRUE_LAW)
    pd.testing.assert_frame_equal(weighted.table(), model.fit(cov="robust").table(), rtol=1e-4)

    held = fit.model.fit(fixed={"theta": 1.0})
    assert held.params["tau"] == pytest.approx(-1 / 3) and np.isnan(held.std_errors["tau"])

    fit.save(tmp_path / "fit.nc")
    loaded = js.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_series_equal(loaded.residuals(), fit.residuals())


def test_a_level_that_is_always_selected_keeps_its_outcome_density():
    frame = DATA.assign(sure=1 * (DATA.index < 20))
    frame = frame.assign(s=frame.s | frame.sure, y=frame.treated)
    with pytest.warns(js.IdentificationWarning, match="predicted perfectly"):
        limit = js.Heckman("y ~ x", SELECTION + " + sure", frame, errors=TRUE_LAW).fit()
    far = js.Heckman("y ~ x", SELECTION + " + offset(20 * sure)", frame, errors=TRUE_LAW).fit()
    assert limit.loglik == pytest.approx(far.loglik, abs=1e-6)


def test_treatment_has_the_hand_written_likelihood_and_means():
    fit = js.Treatment("shifted ~ x", SELECTION, DATA, errors=TRUE_LAW).fit()
    assert_recovers(fit, {"outcome[s]": 0.7, "sigma": 0.8, "theta": 2})
    (outcome, index), sigma, theta = indices(fit, DATA), fit.params["sigma"], fit.params["theta"]
    outcome += fit.params["outcome[s]"] * DATA.s
    error = (DATA.shifted - outcome) / sigma
    chance = chance_of_selection(index, error, theta)
    rows = stats.norm.logpdf(error) + np.log(np.where(DATA.s, chance, 1 - chance) / sigma)
    assert fit.loglik == pytest.approx(rows.sum())
    assert set(DATA.s[:6]) == {0, 1}
    shifts = [mean_on_side(lambda e: e, index[k], theta, DATA.s[k]) for k in range(6)]
    expected = outcome[:6] + sigma * np.array(shifts)
    np.testing.assert_allclose(fit.predict(DATA[:6], "given"), expected, atol=1e-6)


def test_binary_treatment_outcome_has_the_hand_written_likelihood():
    errors = js.Copula("clayton", 90, "logistic")
    fit = js.Treatment("cured ~ x", SELECTION, DATA, errors=errors, outcome_type="binary").fit()
    (outcome, index), theta = indices(fit, DATA), fit.params["theta"]
    u, v = stats.norm.cdf(index), stats.logistic.cdf(-outcome - fit.params["outcome[s]"] * DATA.s)
    treated_zero = (u**-theta + v**-theta - 1) ** (-1 / theta)
    zero, arm = np.where(DATA.s, treated_zero, v - treated_zero), np.where(DATA.s, u, 1 - u)
    assert fit.loglik == pytest.approx(np.log(np.where(DATA.cured, arm - zero, zero)).sum())
    np.testing.assert_allclose(fit.predict(kind="given"), 1 - zero / arm, atol=1e-9)
    np.testing.assert_allclose(fit.predict(), 1 - v)

    # The outcome is zero with chance C(u, v) among the treated, and dC / du at one resistance.
    arms = [stats.logistic.cdf(-outcome - fit.params["outcome[s]"] * s) for s in (0, 1)]
    zeros = [(u**-theta + v**-theta - 1) ** (-1 / theta) for v in arms]
    marginal = [(1 + 0.25**theta * (v**-theta - 1)) ** (-1 - 1 / theta) for v in arms]
    effects = fit.treatment_effects(quantiles=[0.25]).params
    assert effects["TT"] == pytest.approx((zeros[0] - zeros[1]).sum() / u.sum())
    assert effects["MTE[0.25]"] == pytest.approx((marginal[0] - marginal[1]).mean())


def test_roy_has_a_theta_for_each_regime_and_the_true_effects():
    fit = js.Roy("switched ~ x", SELECTION, DATA, errors=TRUE_LAW).fit()
    assert_recovers(fit, {"theta[treated]": 2, "theta[untreated]": 1, "tau[untreated]": -1 / 3})
    gain = DATA.treated - DATA.untreated
    truth = {"ATE": gain.mean(), "TT": gain[DATA.s == 1].mean(), "TUT": gain[DATA.s == 0].mean()}
    effects = fit.treatment_effects(quantiles=[0.1])
    assert_recovers(effects, truth)

    def mean_at_resistance(regime):
        """By the inverse of Clayton's conditional distribution."""
        theta = fit.params[f"theta[{regime}]"]
        rank = lambda p: ((p ** (-theta / (1 + theta)) - 1) * 0.1**-theta + 1) ** (-1 / theta)  # noqa: E731
        mean = integrate.quad(lambda p: stats.norm.ppf(rank(p)), 0, 1)[0]
        return fit.params[f"sigma[{regime}]"] * mean

    shift = mean_at_resistance("treated") - mean_at_resistance("untreated")
    assert effects.params["MTE[0.1]"] - effects.params["ATE"] == pytest.approx(shift, abs=1e-5)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: js.Copula("claytn"), "Use one of"),
        (lambda: js.Copula("joe", 45), "0, 90, 180 or 270"),
        (lambda: js.Copula("frank", 90), "same family"),
        (lambda: js.Copula("joe", margin="gamma"), "margin="),
        (lambda: js.TwoPart("y ~ x", SELECTION, DATA, errors=TRUE_LAW), "Heckman, Treatment"),
        (lambda: js.Probit(SELECTION, DATA, errors=TRUE_LAW), "Heckman, Treatment"),
        (lambda: js.Linear("treated ~ x", DATA, errors=TRUE_LAW), "errors="),
        (lambda: js.Heckman("y ~ x", SELECTION, DATA, errors=TRUE_LAW, nu=4), "margin='t'"),
        (
            lambda: js.Heckman("high ~ x", SELECTION, DATA, errors=TRUE_LAW, outcome_type="count"),
            "normal|continuous or binary",
        ),
        (lambda: js.Heckman("y ~ x", SELECTION, DATA, errors=TRUE_LAW).fit("twostep"), "normal"),
        (
            lambda: js.Heckman("y ~ x", SELECTION, DATA, errors=TRUE_LAW).fit(
                fixed={"theta": -0.5}
            ),
            "outside",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused(make, words):
    with pytest.raises(js.OptionError, match=words):
        make()


@pytest.mark.usefixtures("x64")
def test_derivatives_by_the_chain_rule_match_differences():
    errors, weights = js.Copula("clayton", 90, "t"), 1 + np.arange(200) % 3
    options = {"errors": errors, "weights": weights, "weight_type": "frequency"}
    posed = js.Roy("switched ~ x", SELECTION, DATA[:200], **options).posed
    objective = posed.family.objective(posed.data)
    centre = np.linspace(0.1, 0.4, posed.data.layout.size)
    found = objective.derivatives(centre)
    assert found.value == pytest.approx(objective.value(centre))
    for step, slope, bends in zip(1e-5 * np.eye(len(centre)), *found[1:], strict=True):
        low, high = objective.derivatives(centre - step), objective.derivatives(centre + step)
        assert slope == pytest.approx((high.value - low.value) / 2e-5, abs=1e-5)
        np.testing.assert_allclose(bends, (high.gradient - low.gradient) / 2e-5, atol=1e-5)


def test_the_command_line_takes_a_copula(fit, tmp_path, capsys):
    DATA.to_csv(tmp_path / "data.csv")
    words = ["fit", str(tmp_path / "data.csv"), "--outcome", "y ~ x", "--selection", SELECTION]
    with pytest.raises(SystemExit, match="0"):
        main([*words, "--copula", "clayton", "--rotation", "90", "--json"])
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(fit.params.to_dict())
    with pytest.raises(SystemExit):
        main([*words, "--rotation", "90"])
    assert "--copula" in capsys.readouterr().err


def test_the_posterior_is_close_to_the_fit_in_a_large_sample(fit):
    posterior = fit.model.sample(500)
    table = posterior.table()
    assert posterior.status == "converged" and "tau: uniform" in posterior.notes[-1]
    # Means differ from the maximum by O(1 / n), and by their Monte Carlo error.
    assert ((table["mean"] - fit.params) / fit.std_errors).abs().max() < 0.3
    assert np.abs(posterior.std_errors / fit.std_errors - 1).max() < 4 / np.sqrt(
        2 * table.ess.min()
    )
    theta = posterior.draws["theta"]
    np.testing.assert_allclose(posterior.draws["tau"], -theta / (theta + 2))
    with pytest.raises(js.OptionError, match="under a copula"):
        fit.model.sample(method="gibbs")
