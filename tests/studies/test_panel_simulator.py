"""Simulated panels: groups and periods, covariates and effects that a group shares."""

import numpy as np
import pytest

import jaxsel as js
from jaxsel.studies.config.reading import parse_config
from jaxsel.studies.running.study import Study

GROUPS, PERIODS, ROWS = 4000, 5, 14_000


def config(rows=ROWS, covariates=None, errors=None, **first):
    grouped = {"coefficients": {"x": 1.0}, "group": "id"}
    equations = {
        "outcome": {"response": "y", "random": {"w": 0.0, "Intercept": 2.0}, "means": {"x": 0.5}},
        "selection": {"response": "s", "random": {"Intercept": 0.75}},
    }
    equations = {name: grouped | own for name, own in equations.items()}
    equations["outcome"] |= first
    columns = {
        "x": {"group": "id", "group_share": 0.3, "sd": 2.0},
        "id": {"law": "group", "points": GROUPS, "periods": PERIODS},
        "year": {"law": "period", "group": "id"},
        "female": {"law": "bernoulli", "probability": 0.2, "group": "id"},
        "w": {},
    }
    return {
        "simulator": {
            "n": rows,
            "covariates": columns | (covariates or {}),
            "equations": equations,
            "errors": errors or {"rho": 0.5, "rho_effects": -0.6},
        },
        "estimators": {"pooled": {"outcome": "y ~ x", "selection": "s ~ x + w"}},
    }


@pytest.fixture(scope="module")
def panel():
    return Study(parse_config(config())).data_set(0, 0)


def first_two_rows(panel, columns):
    """Of each group that has two, side by side."""
    longer = panel[panel.groupby("id").year.transform("size") > 1].sort_values("id", kind="stable")
    return np.hstack([longer.groupby("id").nth(k)[columns] for k in (0, 1)])


def assert_covariance(sample, expected):
    """For normal columns, whose sample covariance has a known standard error."""
    variances = np.diagonal(expected)
    errors = np.sqrt((np.outer(variances, variances) + expected**2) / len(sample))
    assert np.all(np.abs(np.cov(sample.T) - expected) < 4 * errors)


def test_an_unbalanced_panel_has_every_group_and_no_pair_twice(panel):
    assert not panel.duplicated(["id", "year"]).any()
    assert set(panel.id) == set(range(GROUPS))
    assert set(panel.groupby("id").size()) == set(panel.year) == {1, 2, 3, 4, 5}
    assert np.abs(panel.groupby("year").size() - ROWS / 5).max() < 4 * np.sqrt(GROUPS * 0.7 * 0.3)


def test_covariates_have_the_stated_share_in_common(panel):
    assert (panel.groupby("id").female.nunique() == 1).all()
    assert abs(panel.groupby("id").female.first().mean() - 0.2) < 4 * np.sqrt(0.16 / GROUPS)
    assert_covariance(first_two_rows(panel, ["x"]), 4 * np.array([[1, 0.3], [0.3, 1]]))


def test_effects_and_errors_have_the_stated_covariances(panel):
    mean = panel.groupby("id").x.transform("mean")
    errors = panel.assign(y=panel.y - panel.x - 0.5 * mean, s=panel.s - panel.x)
    between = np.array([[4, -0.6 * 1.5], [-0.6 * 1.5, 0.75**2]])
    within = np.array([[1, 0.5], [0.5, 1]])
    expected = np.kron(np.ones((2, 2)), between) + np.kron(np.eye(2), within)
    assert_covariance(first_two_rows(errors, ["y", "s"]), expected)


def test_a_pooled_model_takes_the_effects_for_errors():
    truth = Study(parse_config(config())).truths[0]["pooled"]
    assert truth["selection[x]"] == pytest.approx(1 / 1.25)
    assert truth["sigma"] == pytest.approx(np.sqrt(5))
    assert truth["rho"] == pytest.approx((0.5 - 0.9) / (1.25 * np.sqrt(5)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rows": 20_001}, "n must be from 4,000 to 20,000"),
        ({"rows": 3999}, "n must be from 4,000 to 20,000"),
        ({"covariates": {"id": {"law": "group", "points": 9}}}, "id needs `periods`"),
        ({"covariates": {"x": {"group": "w"}}}, "x needs `group` to name"),
        ({"covariates": {"x": {"group_share": 0.5}}}, "x needs `group` to name"),
        ({"covariates": {"x": {"group": "id", "group_share": 1.5}}}, "from 0 to 1"),
        ({"errors": {"rho_effects": 1.0}}, "rho_effects must lie strictly between"),
        ({"errors": {"rho_effects": {"outcome,s": 0.1}}}, "rho_effects has no pair"),
        ({"random": {"x": 1.0}}, "rho_effects needs two or more equations"),
        ({"means": {"Intercept": 1.0}}, "has no Intercept"),
        ({"means": {"z": 1.0}}, "No column 'z'"),
    ],
)
def test_mistakes_are_refused(changes, message):
    with pytest.raises(js.ConfigError, match=message):
        Study(parse_config(config(**changes)))


def test_a_panel_model_has_the_true_means_and_mills_ratios():
    table = config(rows=GROUPS * PERIODS, observed_if="selection")
    table["simulator"]["equations"]["selection"] |= {"kind": "binary", "sigma": 2.0}
    table["estimators"]["panel"] = table["estimators"].pop("pooled") | {
        "model": "PanelHeckman",
        "method": "twostep",
        "group": "id",
        "time": "year",
        "means": ["x", "w"],
    }
    study = Study(parse_config(table))
    truth = study.truths[0]["panel"]
    assert set(truth) == set(study.estimators["panel"].kinds)
    assert [truth[f"outcome[{x}]"] for x in ("x", "mean(x)", "mean(w)", "year=2")] == [1, 0.5, 0, 0]
    assert truth["lambda[3]"] == pytest.approx((1 - 0.9) / np.hypot(2, 0.75))
