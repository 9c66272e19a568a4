"""Fixed parameters and linear constraints, against the same models stated without them."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxsel as js
from jaxsel.estimators.equations import linear_equations
from jaxsel.runtime import executables

LABELS = ["a[x]", "a[I(x == 1)]", "a[C(g)[T.'b-c']]", "b[I(x * 2 + 1)]", "sigma", "sigma[x]"]


@pytest.fixture(autouse=True)
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.JaxselWarning)
        yield


@cache
def data():
    rng, rows = np.random.default_rng(0), 240
    x, z, w, u, e, v = rng.normal(size=(6, rows))
    g = np.arange(rows) // 6
    table = pd.DataFrame({"x": 30 + 5 * x, "z": z + x, "w": w, "g": g})
    level, slope = rng.normal(size=(2, 40))[:, g]
    table["y"] = 100 * (x + z + 0.5 * u + e + level + slope * w)
    table["s"] = 1 * (0.3 + w + u > 0)
    table["o"] = np.digitize(x + v, [-1, 0, 1])
    return table.assign(t=rng.exponential(np.exp(z)), v=v + u)


@cache
def heckman():
    return js.Heckman("y ~ x + z", "s ~ x + w", data())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a[x] = a[I(x == 1)]", [[1, -1, 0, 0, 0, 0, 0]]),
        ("2*a[C(g)[T.'b-c']] - b[I(x * 2 + 1)]/4 == 1e-1", [[0, 0, 2, -0.25, 0, 0, 0.1]]),
        ("-(a[x] + 1) * 3 = sigma[x]", [[-3, 0, 0, 0, 0, -1, 3]]),
        ("a[x]=sigma=2", [[1, 0, 0, 0, -1, 0, 0], [0, 0, 0, 0, 1, 0, 2]]),
    ],
)
def test_equations_are_read(text, expected):
    np.testing.assert_allclose(linear_equations(text, LABELS), expected)


@pytest.mark.parametrize(
    "text",
    [
        "a[x]",
        "a[x] * sigma = 1",
        "1 / a[x] = 1",
        "a[x] >= 0",
        "a[x] = ",
        "2 a[x] = 1",
        "a[x]/0 = 1",
    ],
)
def test_other_text_is_refused(text):
    with pytest.raises(js.OptionError, match="not a linear equation"):
        linear_equations(text, LABELS)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": {"rh": 0}}, "Did you mean 'rho'"),
        ({"fixed": {"rho": 1}}, "outside its range"),
        ({"fixed": {"rho": "0"}}, "needs a number"),
        ({"fixed": {"sigma": 0}}, "exactly zero"),
        ({"fixed": {"lambda": 0}}, "computed from other parameters"),
        ({"fixed": ["rho"]}, "dict of values"),
        ({"fixed": {"rho": 0}, "tests": ["lr"]}, "is fixed"),
        ({"constraints": ["outcome[xx] = 1"]}, r"Did you mean 'outcome\[x\]'"),
        ({"constraints": ["rho = 0"]}, "use fixed="),
        ({"constraints": ["outcome[x] = outcome[x]"]}, "restricts no coefficient"),
        ({"constraints": ["outcome[x] = 1", "2*outcome[x] = 2"]}, "follows from"),
        ({"constraints": ["outcome[x] = 1"], "fixed": {"outcome[x]": 2}}, "contradicts"),
    ],
)
def test_bad_restrictions_are_refused(options, words):
    with pytest.raises(js.OptionError, match=words):
        heckman().fit(**options)


@pytest.mark.parametrize(
    "options",
    [{}, {"cov": "opg"}, {"cluster": "g"}, {"cov": "bootstrap", "resamples": 10}],
    ids=str,
)
def test_constraints_give_the_model_with_them_substituted(options):
    constraints = ["outcome[z] = 4*outcome[x]"]
    fit = heckman().fit(constraints=constraints, fixed={"selection[x]": 0}, **options)
    same = js.Heckman("y ~ I(x + 4*z)", "s ~ w", data()).fit(**options)
    kept = fit.table().drop(["outcome[z]", "selection[x]"])
    np.testing.assert_allclose(kept, same.table(), rtol=1e-4, atol=1e-7)
    assert fit.aic == pytest.approx(same.aic)
    assert fit.params["selection[x]"] == 0 and np.isnan(fit.std_errors["selection[x]"])
    expected = same.tests.statistic.drop("twostep", errors="ignore")
    pd.testing.assert_series_equal(fit.tests.statistic, expected, rtol=1e-4)


def test_a_saved_fit_keeps_its_restrictions_for_the_profile(tmp_path):
    fit = heckman().fit(constraints="outcome[z] = 4*outcome[x]", fixed={"sigma": 150})
    fit.save(tmp_path / "fit.nc")
    loaded = js.load(tmp_path / "fit.nc")
    assert "Fixed: sigma = 150." in str(loaded.summary())
    assert "Constraints: outcome[z] = 4*outcome[x]." in str(loaded.summary())
    profile = loaded.profile()
    at = {"sigma": 150, "rho": profile.index[35]}
    same = js.Heckman("y ~ I(x + 4*z)", "s ~ x + w", data()).fit(fixed=at)
    assert profile.iloc[35] == pytest.approx(same.loglik)


def test_another_restriction_compiles_nothing(monkeypatch):
    heckman().fit(fixed={"rho": 0.1})
    monkeypatch.setattr(executables, "build", lambda *_: pytest.fail("compiled"))
    fit = heckman().fit(fixed={"rho": 0.3}, constraints=["outcome[x] = outcome[z] = selection[w]"])
    assert fit.converged and np.isnan(fit.table().p_value["lambda"])


def test_no_correlation_gives_the_two_part_model():
    fit, parts = heckman().fit(fixed={"rho": 0}), js.TwoPart("y ~ x + z", "s ~ x + w", data()).fit()
    np.testing.assert_allclose(fit.params.drop(["rho", "lambda"]), parts.params, rtol=1e-5)
    np.testing.assert_allclose(fit.std_errors.dropna(), parts.std_errors, rtol=1e-5)
    assert fit.tests.empty and fit.status == "converged" and fit.aic == pytest.approx(parts.aic)


def test_the_free_correlation_is_tested_with_the_other_held():
    roy = js.Roy("y ~ x", "s ~ x + w", data())
    fit = roy.fit(fixed={"rho[treated]": 0.5})
    null = roy.fit(fixed={"rho[treated]": 0.5, "rho[untreated]": 0})
    assert fit.tests.df["lr"] == 1 and fit.tests.null["lr"] == "rho[untreated] = 0"
    assert fit.tests.statistic["lr"] == pytest.approx(2 * (fit.loglik - null.loglik), abs=1e-6)


def test_correlations_among_three_equations():
    model = js.SUR({"a": "y ~ x", "b": "v ~ w", "c": "z ~ 1"}, data())
    with pytest.raises(js.OptionError, match="cannot be fixed by itself"):
        model.fit(fixed={"rho[b,c]": 0})
    fit = model.fit(fixed={"rho[a,c]": 0, "rho[b,c]": 0})
    alone = js.Linear("z ~ 1", data()).fit().loglik
    pair = js.SUR({"a": "y ~ x", "b": "v ~ w"}, data()).fit()
    assert fit.loglik == pytest.approx(pair.loglik + alone)
    assert fit.tests.statistic["lr"] == pytest.approx(pair.tests.statistic["lr"])


@pytest.mark.parametrize(
    ("make", "held", "inexact"),
    [
        (lambda d: js.OrderedProbit("o ~ x", d), ["cutpoint[2]"], "cutpoint[3]"),
        (lambda d: js.Linear("y ~ x", d, errors="t"), ["nu", "sigma", "outcome[x]"], None),
        (
            lambda d: js.Hierarchical("y ~ x", d, group="g", random="~ w"),
            ["sigma[Intercept]"],
            "sigma[w]",
        ),
    ],
)
def test_a_parameter_held_at_its_estimate_changes_no_other(make, held, inexact):
    model = make(data())
    free = model.fit()
    fit = model.fit(fixed=free.params[held])
    np.testing.assert_allclose(fit.params, free.params, rtol=1e-4)
    assert fit.parameter_count == free.parameter_count - len(held)
    assert list(fit.std_errors.index[fit.std_errors.isna()].sort_values()) == sorted(held)
    assert model.fit(fixed=1.1 * free.params[held]).loglik < free.loglik
    if inexact:
        with pytest.raises(js.OptionError, match="cannot be fixed by itself"):
            model.fit(fixed=free.params[[inexact]])


def test_an_infinite_nu_and_a_frailty_can_be_held():
    normal = js.Linear("y ~ x", data(), errors="t").fit(fixed={"nu": np.inf})
    assert normal.loglik == pytest.approx(js.Linear("y ~ x", data()).fit().loglik, abs=1e-3)
    free = normal.model.fit()
    assert js.lr_test(normal, free).p_value == pytest.approx(free.tests.p_value["normality"])
    frail = js.Duration("t ~ z", data(), subject="g", frailty=True)
    fit = frail.fit(fixed={"frailty_variance": 0.5})
    assert fit.params["frailty_variance"] == 0.5 and fit.loglik < frail.fit().loglik
    with pytest.raises(js.OptionError, match="outside the range"):
        frail.fit(fixed={"frailty_variance": 1e-30})
