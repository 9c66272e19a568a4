"""Smooth terms through the front end, and the results of Chib, Greenberg and Jeliazkov (2009)."""

from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxsel as js
from jaxsel.results.diagnostics import squared_error_of_mean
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


@pytest.mark.long
def test_table_3(wage_models):
    result = wage_models["semiparametric"].sample(2500, method="gibbs")
    draws = result.draws
    for a, b in combinations_with_replacement(["wage", "educ", "hours"], 2):
        draws[f"omega[{a},{b}]"] = (
            draws[f"sigma[{a}]"] * draws[f"sigma[{b}]"] * draws.get(f"rho[{a},{b}]", 1)
        )
    published = pd.read_csv(TABLE_3, index_col="label")
    assert np.max(np.abs(draws[published.index].mean() - published["mean"]) / published.sd) < 0.25
    assert result.table().inefficiency["wage[Intercept]"] < 5  # The paper has 43.9.
    assert [ax.get_xlabel() for ax in result.plot_smooths()][:2] == ["educ", "exper"]


@pytest.mark.long
def test_marginal_likelihood_of_the_linear_model(wage_models):
    evidence = wage_models["linear"].sample(2500, method="gibbs").log_marginal_likelihood()
    assert evidence.value == pytest.approx(-4237.4, abs=0.1)


def curve(rows, points=None, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(10, 30, rows) if points is None else rng.choice(points, rows)
    return pd.DataFrame({"x": x, "y": 5 + 2 * np.sin(x / 3) + rng.normal(size=rows)})


def regression(frame, term="s(x)", **options):
    return js.System({"y": js.continuous(f"y ~ {term}")}, frame, **options)


def stated_regression(frame):
    prior = js.Prior(
        coefficients=js.priors.Normal(4, 3),
        covariance=js.priors.InverseGamma(3, 2),
        smoothness=js.priors.Smoothness(3, 0.5, 7.0, mean="3 * log(x) + (x >= 17)"),
    )
    return regression(frame, prior=prior)


def by_quadrature(frame):
    """The log marginal likelihood of that regression, and the mean of its function's last value.

    From equations (2.10) and (2.11), with everything but the two variances integrated out.
    """
    x = frame.x.to_numpy()
    points, stated = np.unique(x), 3 * np.log(x / x.min()) + (x >= 17)
    h = np.diff(points)
    operator = np.eye(len(h)) - np.diag(1 + h[1:] / h[:-1], -1) + np.diag(h[2:] / h[1:-1], -2)
    root = (x[:, None] == points[1:]) @ np.linalg.inv(operator) * np.sqrt([7.0, *h[1:]])
    errors, logs, last = frame.y - 4 - stated, np.linspace(-7, 3, 80), np.argmax(x)
    terms, ends = [], []
    for t in np.exp(logs):
        values, vectors = np.linalg.eigh(9 + t * root @ root.T)
        totals, rotated = values + np.exp(logs)[:, None], errors @ vectors
        height = stats.norm.logpdf(rotated, 0, np.sqrt(totals)).sum(axis=1)
        height += stats.invgamma.logpdf(np.exp(logs), 3, scale=2) + logs
        terms.append(height + stats.invgamma.logpdf(t, 3, scale=0.5) + np.log(t))
        ends.append(stated[last] + rotated / totals @ (t * root[last] @ root.T @ vectors))
    evidence = special.logsumexp(terms) + 2 * np.log(logs[1] - logs[0])
    return evidence, np.sum(special.softmax(terms) * ends)


@pytest.mark.long
@pytest.mark.parametrize(
    ("rows", "points", "estimators"),
    [
        (40, np.array([10, 11, 13, 13.5, 17, 22, 23, 29]), [None, "bridge"]),
        (600, np.linspace(10, 30, 401), [None]),
    ],
    ids=["short", "long"],
)
def test_a_term_with_a_prior_mean_matches_quadrature(rows, points, estimators):
    frame = curve(rows, points)
    result, (evidence, end) = stated_regression(frame).sample(), by_quadrature(frame)
    assert ("accepted" in result.sample_stats) == (rows == 40)
    draws = result.extras["y[s(x)]"][..., -1:]
    assert abs(draws.mean() - end) < critical_z(2) * squared_error_of_mean(draws) ** 0.5
    for method in estimators:
        found = result.log_marginal_likelihood(method)
        assert abs(found.value - evidence) < critical_z(3) * found.std_error < 0.2


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        ("0.1 * age", "arithmetic on educ alone"),
        ("center(educ)", "arithmetic on educ alone"),
        ("log(educ - 5)", "undefined where educ is 5"),
        ({"outcome[s(edu)]": "educ"}, "outcome.s.educ"),
        (0.1, "must be text"),
    ],
)
def test_unusable_prior_means_get_a_clear_message(mean, message):
    with pytest.raises(js.OptionError, match=message):
        prior = js.Prior(smoothness=js.priors.Smoothness(mean=mean))
        js.Probit("inlf ~ age + s(educ)", mroz(), prior=prior).sample()


@pytest.mark.long
def test_chains_of_either_sampler_are_saved_and_continued(tmp_path):
    """With `keep_latent`, as in results of the first release, "auto" stands for the Gibbs sweep."""
    model = stated_regression(curve(40, np.array([10, 11, 13, 13.5, 17, 22, 23, 29])))
    for swept in (False, True):
        model.sample(keep_latent=swept).save(tmp_path / "result.nc")
        more = model.sample(seed=1, start=js.load(tmp_path / "result.nc"))
        assert more.converged and ("accepted" in more.sample_stats) != swept
    with pytest.raises(js.OptionError, match="keep_latent= as in the earlier run"):
        model.sample(seed=1, start=model.sample(), keep_latent=True)


@pytest.fixture(scope="module")
def continuous_covariate():
    frame = curve(600)
    frame.loc[1:3, "x"] = frame.x[0] + np.array([1e-13, 1e-7, 2e-7])
    return frame, regression(frame).sample()


@pytest.mark.long
def test_every_value_may_be_unique_or_nearly_tied(continuous_covariate):
    frame, result = continuous_covariate
    table = result.smooth("y[s(x)]", centered=True)
    assert len(table) == 599 and result.status == "converged"
    truth = 2 * np.sin(table.index / 3) - np.mean(2 * np.sin(frame.x / 3))
    # Some ten effective parameters from 600 rows: an error near sqrt(10 / 600) = 0.13.
    assert np.sqrt(np.mean((table["mean"] - truth) ** 2)) < 0.26
    assert result.posterior_predictive(20).statistic(lambda d: d.y.corr(frame.y)).mean() > 0.5
    assert result.log_marginal_likelihood().std_error < 0.1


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


@pytest.mark.long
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
                "prior": {"smoothness": {"kind": "Smoothness", "mean": "sin(x)"}},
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
