"""Smooth terms through the front end, and the results of Chib, Greenberg and Jeliazkov (2009)."""

from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxsel as js
from jaxsel.studies.config.reading import find_config, parse_config, read_toml
from jaxsel.studies.fits import build_models

from references import mroz
from systems import critical_z

TABLE_3 = Path(__file__).parents[2] / "experiments/replications/chib_greenberg_jeliazkov.csv"


@pytest.fixture(scope="module")
def wage_models():
    return build_models(
        parse_config(read_toml(find_config("chib_greenberg_jeliazkov_wages"))), Path()
    )


def test_table_3(wage_models):
    result = wage_models["semiparametric"].sample(2500)
    draws = result.draws
    for a, b in combinations_with_replacement(["wage", "educ", "hours"], 2):
        draws[f"omega[{a},{b}]"] = (
            draws[f"sigma[{a}]"] * draws[f"sigma[{b}]"] * draws.get(f"rho[{a},{b}]", 1)
        )
    published = pd.read_csv(TABLE_3, index_col="label")
    assert np.max(np.abs(draws[published.index].mean() - published["mean"]) / published.sd) < 0.25
    assert result.table().inefficiency["wage[Intercept]"] < 5  # The paper has 43.9.
    assert [ax.get_xlabel() for ax in result.plot_smooths()][:2] == ["educ", "exper"]


def test_marginal_likelihood_of_the_linear_model(wage_models):
    evidence = wage_models["linear"].sample(2500, method="gibbs").log_marginal_likelihood()
    assert evidence.value == pytest.approx(-4237.4, abs=0.1)


def curve(rows, points=None, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(10, 30, rows) if points is None else rng.choice(points, rows)
    return pd.DataFrame({"x": x, "y": 5 + 2 * np.sin(x / 3) + rng.normal(size=rows)})


def regression(frame, term="s(x)", **options):
    return js.System({"y": js.continuous(f"y ~ {term}")}, frame, **options)


def test_marginal_likelihood_with_a_smooth_term_matches_quadrature():
    points = np.array([10, 11, 13, 13.5, 17, 22, 23, 29])
    frame, h = curve(40, points), np.diff(points)
    prior = js.Prior(
        coefficients=js.priors.Normal(4, 3),
        covariance=js.priors.InverseGamma(3, 2),
        smoothness=js.priors.Smoothness(3, 0.5, 7.0),
    )
    found = regression(frame, prior=prior).sample().log_marginal_likelihood()
    # Equations (2.10) and (2.11), with everything but the two variances integrated out.
    operator = np.eye(7) - np.diag(1 + h[1:] / h[:-1], -1) + np.diag(h[2:] / h[1:-1], -2)
    root = (
        (frame.x.to_numpy()[:, None] == points[1:])
        @ np.linalg.inv(operator)
        * np.sqrt([7.0, *h[1:]])
    )
    logs = np.linspace(-5, 3, 50)
    terms = [
        stats.multivariate_normal.logpdf(
            frame.y, np.full(40, 4.0), 9 + v * np.eye(40) + t * root @ root.T
        )
        + stats.invgamma.logpdf(v, 3, scale=2)
        + stats.invgamma.logpdf(t, 3, scale=0.5)
        + np.log(v * t)
        for v in np.exp(logs)
        for t in np.exp(logs)
    ]
    exact = special.logsumexp(terms) + 2 * np.log(logs[1] - logs[0])
    assert abs(found.value - exact) < critical_z(1) * found.std_error < 0.2


@pytest.fixture(scope="module")
def continuous_covariate():
    frame = curve(600)
    frame.loc[1:3, "x"] = frame.x[0] + np.array([1e-13, 1e-7, 2e-7])
    return frame, regression(frame).sample()


def test_every_value_may_be_unique_or_nearly_tied(continuous_covariate):
    frame, result = continuous_covariate
    table = result.smooth("y[s(x)]", centered=True)
    assert len(table) == 599 and result.status == "converged"
    truth = 2 * np.sin(table.index / 3) - np.mean(2 * np.sin(frame.x / 3))
    # Some ten effective parameters from 600 rows: an error near sqrt(10 / 600) = 0.13.
    assert np.sqrt(np.mean((table["mean"] - truth) ** 2)) < 0.26
    assert result.posterior_predictive(20).statistic(lambda d: d.y.corr(frame.y)).mean() > 0.5
    with pytest.raises(js.OptionError, match="bins=100"):
        result.log_marginal_likelihood()


def test_default_prior_ignores_the_units_of_x_and_y(continuous_covariate):
    frame, result = continuous_covariate
    other = regression(frame.assign(x=frame.x * 2.0**20, y=frame.y / 2.0**10)).sample()
    np.testing.assert_allclose(
        other.extras["y[s(x)]"] * 2.0**10, result.extras["y[s(x)]"], atol=1e-6
    )


def test_binning_and_values_between_and_beyond_the_points(continuous_covariate):
    result = regression(continuous_covariate[0], "s(x, bins=11)").sample()
    table = result.smooth("y[s(x)]")
    x, values = table.index.to_numpy(), table["mean"].to_numpy()
    np.testing.assert_allclose(np.diff(x), np.full(10, np.ptp(x) / 10))
    found = result.smooth("y[s(x)]", at=[(x[3] + x[4]) / 2, 2 * x[0] - x[1], 2 * x[-1] - x[-2]])[
        "mean"
    ]
    expected = [(values[3] + values[4]) / 2, -values[1], 2 * values[-1] - values[-2]]
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_study_scores_functions_against_the_truth(tmp_path):
    config = {
        "replications": 5,
        "simulator": {
            "n": 300,
            "covariates": {"x": {"law": "uniform", "upper": 6, "points": 20}},
            "equations": {
                "y": {"response": "y", "sigma": 0.1, "coefficients": {"Intercept": 3, "sin(x)": 2}}
            },
        },
        "estimators": {
            "gibbs": {
                "model": "System",
                "method": "gibbs",
                "equations": {"y": {"formula": "y ~ s(x)"}},
            }
        },
    }
    rows = js.run(config, tmp_path).table.set_index("parameter")
    # Fifteen rows a point: even unsmoothed, each difference errs by 0.1 sqrt(2 / 15) = 0.037.
    assert 0 < rows["mean"]["rmse[y[s(x)]]"] < 2 * 0.037


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("inlf ~ s(city)", "2 distinct values"),
        ("inlf ~ educ + s(educ)", "enters .* twice"),
        ("inlf ~ I(2 * educ + 1) + s(educ)", "repeats a linear"),
        ("inlf ~ 0 + age + s(educ)", "intercept"),
        ("inlf ~ city:s(educ)", "interaction"),
        ("inlf ~ s(educ, bins=2)", "at least 4 bins"),
        ("inlf ~ s(open('f'))", "not allowed"),
    ],
)
def test_unusable_terms_get_a_clear_message(formula, message):
    with pytest.raises(js.JaxselError, match=message):
        js.Probit(formula, mroz())


def test_smooth_terms_cannot_be_fitted_by_maximum_likelihood():
    with pytest.raises(js.OptionError, match="sample"):
        js.Probit("inlf ~ s(educ)", mroz()).fit()
