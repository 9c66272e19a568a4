"""Covariates in sigma and rho."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsel as js

import references

FORMULAS = "y ~ x", "s ~ x + w"
VARYING = {"sigma": "~ z", "rho": "~ C(group)"}
TRUTH = {"log_sigma[Intercept]": np.log(30), "log_sigma[z]": 0.4, "outcome[x]": 50}
TRUTH |= {"atanh_rho[Intercept]": 0.8, "atanh_rho[C(group)[T.b]]": -1.3}


def simulated(rows=4000):
    rng = np.random.default_rng(0)
    x, w, z, u, other = rng.normal(size=(5, rows))
    group = rng.choice(["a", "b"], rows)
    rho = np.tanh(0.8 - 1.3 * (group == "b"))
    y = 100 + 50 * x + 30 * np.exp(0.4 * z) * (rho * u + np.sqrt(1 - rho**2) * other)
    s = (0.3 + 0.5 * x + w + u > 0).astype(np.int8)
    return pd.DataFrame(
        {"y": np.where(s, y, np.nan), "s": s, "x": x, "w": w, "z": z, "group": group}
    )


DATA = simulated()


@pytest.fixture(scope="module")
def fit():
    return js.Heckman(*FORMULAS, DATA, **VARYING).fit()


def by_hand(params, rows):
    """The outcome's index, selection's, sigma and rho."""
    outcome = params["outcome[Intercept]"] + params["outcome[x]"] * rows.x
    index = params["selection[Intercept]"] + params["selection[x]"] * rows.x
    sigma = np.exp(params["log_sigma[Intercept]"] + params["log_sigma[z]"] * rows.z)
    second = params["atanh_rho[C(group)[T.b]]"] * (rows.group == "b")
    rho = np.tanh(params["atanh_rho[Intercept]"] + second)
    return outcome, index + params["selection[w]"] * rows.w, sigma, rho


def conditional_mean(params, rows):
    outcome, index, sigma, rho = by_hand(params, rows)
    return outcome + rho * sigma * stats.norm.pdf(index) / stats.norm.cdf(index)


def test_meps_matches_gjrm():
    covariates = "age + female + educ + blhisp + totchr + ins"
    formulas = f"lnambx ~ {covariates}", f"dambexp ~ {covariates} + income"
    varying = {"sigma": "~ age + totchr + ins", "rho": "~ female + totchr"}
    fit = js.Heckman(*formulas, references.meps(), **varying).fit()
    references.assert_agrees_with_gjrm(fit, "varying_meps")


def test_the_likelihood_is_the_hand_written_one_and_finds_the_truth(fit):
    outcome, index, sigma, rho = by_hand(fit.params, DATA)
    error = (DATA.y - outcome) / sigma
    seen = stats.norm.logcdf((index + rho * error) / np.sqrt(1 - rho**2))
    seen += stats.norm.logpdf(error) - np.log(sigma)
    assert fit.loglik == pytest.approx(np.where(DATA.s, seen, stats.norm.logcdf(-index)).sum())
    gaps = (fit.params[list(TRUTH)] - pd.Series(TRUTH)) / fit.std_errors[list(TRUTH)]
    assert gaps.abs().max() < 4

    independent = fit.model.fit(fixed={x: 0.0 for x in TRUTH if x.startswith("atanh_rho")})
    assert fit.tests.df["lr"] == 2 and independent.tests.empty
    assert fit.tests.statistic["lr"] == pytest.approx(2 * (fit.loglik - independent.loglik))


def test_intercepts_alone_give_the_plain_model():
    plain = js.Heckman(*FORMULAS, DATA).fit(cov="robust")
    same = js.Heckman(*FORMULAS, DATA, sigma="~ 1", rho="~ 1").fit(cov="robust").table()
    ends = ["estimate", "lower", "upper"]
    for name, stem, back in (("sigma", "log_sigma", np.exp), ("rho", "atanh_rho", np.tanh)):
        found = back(same.loc[f"{stem}[Intercept]", ends])
        np.testing.assert_allclose(found, plain.table().loc[name, ends], rtol=1e-4)


def test_predictions_and_margins_use_each_rows_sigma_and_rho(fit):
    np.testing.assert_allclose(fit.predict(kind="conditional"), conditional_mean(fit.params, DATA))
    np.testing.assert_allclose(fit.predict(kind="rho"), by_hand(fit.params, DATA)[3])

    def effects(params):
        def mean(**values):
            return conditional_mean(params, DATA.assign(**values)).mean()

        slope = (mean(z=DATA.z + 1e-4) - mean(z=DATA.z - 1e-4)) / 2e-4
        return np.array([slope, mean(group="b") - mean(group="a")])

    steps = np.diag(1e-3 * fit.std_errors)
    slopes = [(effects(fit.params + h) - effects(fit.params - h)) / (2 * h.sum()) for h in steps]
    margins = fit.margins("conditional", variables=["z", "group"])
    np.testing.assert_allclose(margins.params, effects(fit.params), rtol=1e-6)
    errors = np.sqrt(np.diagonal(np.transpose(slopes) @ fit.covariance @ slopes))
    np.testing.assert_allclose(margins.std_errors, errors, rtol=1e-4)


def test_means_in_levels_are_lognormal_by_row():
    fit = js.Heckman(*FORMULAS, DATA.assign(y=DATA.y / 100), **VARYING).fit()
    outcome, index, sigma, rho = by_hand(fit.params, DATA)
    whole = np.exp(outcome + sigma**2 / 2)
    np.testing.assert_allclose(fit.predict(exp=True), whole)
    with_zeros = whole * stats.norm.cdf(index + rho * sigma)
    np.testing.assert_allclose(fit.predict(kind="unconditional", exp=True), with_zeros)


def test_simulated_residuals_have_each_rows_spread_and_mean(fit):
    residuals = pd.concat(fit.model.simulated_residuals(fit, None, 10))
    _, index, sigma, rho = by_hand(fit.params, DATA)
    mills = stats.norm.pdf(index) / stats.norm.cdf(index)
    scores = residuals / (sigma * np.sqrt(1 - rho**2 * mills * (mills + index)))[residuals.index]
    for _, own in scores.groupby(DATA.group[scores.index].to_numpy()):
        assert abs(own.mean()) < 4 / np.sqrt(len(own))
        assert abs(own.var() - 1) < 4 * (own**2).std() / np.sqrt(len(own))


def test_imputations_have_each_rows_mean_and_spread(fit):
    hidden = DATA[DATA.s == 0]
    outcome, index, sigma, rho = by_hand(fit.params, hidden)
    mills = stats.norm.pdf(index) / stats.norm.cdf(-index)
    spread = sigma * np.sqrt(1 - rho**2 * mills * (mills - index))
    scores = (
        pd.concat([x.y for x in fit.impute(40)], axis=1).loc[hidden.index].T
        - outcome
        + rho * sigma * mills
    ) / spread
    # Each imputation has parameters of its own, so they are the independent units.
    for moment, expected in ((scores, 0), (scores**2, 1)):
        for group in "ab":
            means = moment.loc[:, hidden.group == group].mean(axis=1)
            assert abs(means.mean() - expected) < 4 * means.sem()


def test_a_correlation_that_runs_to_one_is_a_boundary():
    rng = np.random.default_rng(1)  # Another stream than that of the covariates.
    u, other = rng.normal(size=(2, len(DATA)))
    frame = DATA.assign(s=DATA.w + u > 0, y=DATA.x + np.where(DATA.group == "a", u, other))
    with pytest.warns(js.JaxselWarning) as caught:
        js.Heckman(*FORMULAS, frame, **VARYING).fit()
    assert any("within 0.0001 of +1 or -1" in str(warning.message) for warning in caught)


def test_covariates_are_needed_on_selected_rows_alone_and_are_saved(fit, tmp_path):
    sparse = js.Heckman(*FORMULAS, DATA.assign(z=DATA.z.where(DATA.s == 1)), **VARYING).fit()
    assert sparse.loglik == pytest.approx(fit.loglik)
    with pytest.warns(js.DataWarning, match="z: 1"):
        js.Heckman(*FORMULAS, DATA.assign(z=DATA.z.drop(DATA.s.idxmax())), **VARYING)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(js.load(tmp_path / "fit.nc").residuals(), fit.residuals())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rho": 0.5}, "fixed="),
        ({"sigma": "y ~ z"}, "no left side"),
        ({"sigma": "~ y"}, "is a response"),
        ({"sigma": "~ offset(z)"}, "offset"),
        ({"sigma": "~ z", "outcome_type": "binary"}, "continuous outcome"),
        ({"rho": "~ z", "errors": js.Copula("frank")}, "one theta"),
        ({"rho": "~ z", "errors": js.Mixture(2)}, "mixture"),
        ({"rho": "~ z"}, "Use fit"),
    ],
)
def test_what_cannot_be_estimated_is_refused(options, words):
    with pytest.raises(js.JaxselError, match=words):
        js.Heckman(*FORMULAS, DATA, **options).sample()
