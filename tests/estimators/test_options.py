"""Each option of `fit` takes effect or raises our own error, for every model and in studies."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxsel as js

SLOPES = {"Intercept": 0.4, "x": 0.7}
SIMULATOR = {
    "n": 240,
    "covariates": {
        "x": {},
        "w": {},
        "g": {"law": "group", "points": 40},
        "h": {"law": "bernoulli"},
    },
    "equations": {
        "y": {"response": "y", "coefficients": SLOPES, "group": "g", "random": {"Intercept": 0.7}},
        "s": {"response": "s", "kind": "binary", "coefficients": SLOPES | {"w": 1.0}},
        "z": {"response": "z", "coefficients": SLOPES | {"w": 1.0}},
        "o": {"response": "o", "kind": "ordered", "coefficients": SLOPES, "cutpoints": [1.0]},
        "t": {"response": "t", "kind": "duration", "coefficients": SLOPES},
    },
    "errors": {"law": "t", "nu": 6, "rho": 0.3},
}
PAIR = {"outcome": "y ~ x", "selection": "s ~ x + w"}
MODELS = {
    "Heckman": PAIR,
    "Treatment": PAIR,
    "TwoPart": PAIR,
    "Roy": PAIR,
    "Probit": {"formula": "s ~ x"},
    "Logit": {"formula": "s ~ x"},
    "CLogLog": {"formula": "s ~ x"},
    "SkewProbit": {"formula": "s ~ x + w"},
    "OrderedProbit": {"formula": "o ~ x"},
    "Tobit": {"formula": "y ~ x"},
    "IV": {"outcome": "y ~ z + x", "first_stage": "z ~ x + w"},
    "SUR": {"formulas": ["y ~ x", "z ~ x + w"]},
    "MultivariateProbit": {"formulas": ["s ~ w", "I(y > 0) ~ x"]},
    "System": {"equations": {"y": {"formula": "y ~ x"}, "z": {"formula": "z ~ w"}}},
    "Linear": {"formula": "y ~ x", "errors": "t"},
    "Hierarchical": {"formula": "y ~ x", "group": "g"},
    "Duration": {"formula": "t ~ x"},
    "Changepoint": {"formula": "y ~ x", "time": "w"},
    "MultinomialProbit": {"formula": "o ~ x", "levels": [0, 1, 2]},
}
WITHOUT_FIT = {"Changepoint"}
#: These data barely identify it. Its options are tried in models/test_several_responses.py.
SIMULATED = {"MultinomialProbit"}
CORRELATED = {"Heckman", "Treatment", "Roy", "IV", "SUR", "MultivariateProbit", "System"}
TWO_STEP = {"Heckman", "Treatment", "Roy"}
ERRORS = {
    "opg": {"cov": "opg"},
    "robust": {"cov": "robust"},
    "cluster": {"cluster": "g"},
    "bootstrap": {"cov": "bootstrap", "resamples": 10},
    "seeded bootstrap": {"cov": "bootstrap", "resamples": 10, "seed": 1},
    "longer bootstrap": {"cov": "bootstrap", "resamples": 12},
}
REFUSED = [
    {"cov": "heckman"},
    {"cov": "cluster"},
    {"seed": 1},
    {"resamples": 20},
    {"start": "nowhere"},
    {"start": {"nothing": 1.0}},
    {"optimizer": "simplex"},
    {"max_iterations": 0},
    {"tests": ["nothing"]},
    {"cov": "robust", "tests": ["lr"]},
    {"draws": 100},
    {"cluster": ["g", "g"]},
    {"fixed": {"nothing": 1.0}},
    {"constraints": ["nothing = 1"]},
]


def study(entries):
    return {"replications": 2, "simulator": SIMULATOR, "estimators": entries}


@cache
def data():
    return js.replication_data(study({"a": {"model": "Linear", "formula": "y ~ x"}}), 0)


@cache
def model(name):
    return getattr(js, name)(data=data(), **MODELS[name])


@pytest.fixture(autouse=True)
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.JaxselWarning)
        yield


def test_the_table_has_every_model():
    # Bounds have no likelihood. Their options are in tests/models/test_bounds.py.
    elsewhere = {"LeeBounds", "ManskiBounds"}
    elsewhere |= {"PanelHeckman"}  # It needs a panel, and has tests of its own.
    elsewhere |= {"MultinomialSelection"}  # It has no likelihood either.
    assert set(MODELS) == set(js.MODEL_NAMES) - elsewhere


@pytest.mark.parametrize("name", sorted(MODELS.keys() - WITHOUT_FIT - SIMULATED))
def test_options_take_effect(name):
    plain = model(name).fit(start="twostep")
    fits = [model(name).fit(start="twostep", **options) for options in ERRORS.values()]
    assert len({fit.std_errors.iloc[0].round(9) for fit in [plain, *fits]}) == len(fits) + 1
    for fit in fits:
        np.testing.assert_allclose(fit.params, plain.params)

    far = {plain.params.index[0]: plain.params.iloc[0] + 10 * plain.std_errors.iloc[0]}
    assert not model(name).fit(start=far, max_iterations=1).converged
    assert model(name).fit(start=plain.params, max_iterations=1).converged
    assert model(name).fit(start="search").loglik >= plain.loglik - 1e-8

    first, second = plain.params.index[:2]
    held = model(name).fit(start="twostep", fixed={first: 0.5}, tests=[])
    tied = model(name).fit(start="twostep", constraints=[f"{first} = 2*{second}"], tests=[])
    assert held.params[first] == 0.5
    assert tied.params[first] == pytest.approx(2 * tied.params[second])
    for fit in (held, tied):
        assert fit.loglik < plain.loglik and fit.parameter_count == plain.parameter_count - 1

    wanted = {"lr"} if name in {*CORRELATED, "SkewProbit"} else set()
    wanted |= {"normality"} if name == "Linear" else set()
    assert set(plain.tests.index) & {"lr", "normality"} == wanted
    assert not set(model(name).fit(tests=[]).tests.index) & wanted


@pytest.mark.parametrize("name", ["Probit", "Linear", "Duration"])
def test_lbfgs_takes_effect(name):
    plain = model(name).fit()
    far = {plain.params.index[0]: plain.params.iloc[0] + 10 * plain.std_errors.iloc[0]}
    fit = model(name).fit(start=far, optimizer="lbfgs", max_iterations=1)
    assert fit.converged and fit.loglik == pytest.approx(plain.loglik)


@pytest.mark.parametrize("name", MODELS)
def test_other_options_are_refused(name):
    for options in [{}] if name in WITHOUT_FIT else REFUSED:
        with pytest.raises(js.OptionError):
            model(name).fit(**options)
    with pytest.raises(js.OptionError):
        model(name).fit("twostep", **({"start": "search"} if name in TWO_STEP else {}))


@pytest.mark.parametrize("name", ["Heckman", "Linear", "Hierarchical", "Changepoint"])
def test_studies_refuse_the_same(name, tmp_path):
    for options in [{}] if name in WITHOUT_FIT else REFUSED:
        with pytest.raises(js.ConfigError):
            js.run(study({"a": {"model": name} | MODELS[name] | options}), tmp_path)


@pytest.mark.long
def test_studies_give_what_fit_gives(tmp_path):
    """Every model goes through one estimator, so a few stand for all: compiling takes time."""
    entries = {
        "a": (
            "Heckman",
            {
                "cluster": "g",
                "start": {"rho": 0.2},
                "fixed": {"sigma": 1.5},
                "constraints": ["outcome[x] = selection[x]"],
            },
        ),
        "b": ("Roy", {"method": "twostep", "cov": "robust"}),
        "c": ("Linear", {"cov": "opg", "tests": ["normality"], "max_iterations": 50}),
        "d": (
            "Hierarchical",
            {"cov": "robust", "fixed": {"sigma[Intercept]": 0.6, "outcome[x]": 0.7}},
        ),
        "e": ("Duration", {"optimizer": "lbfgs", "cluster": ["g", "h"]}),
        "f": ("Probit", {"cov": "bootstrap", "resamples": 400, "cluster": "g"}),
    }
    tables = {k: {"model": name} | MODELS[name] | own for k, (name, own) in entries.items()}
    js.run(study(tables), tmp_path)
    stored = pd.read_parquet(tmp_path / "replications.parquet").query("replication == 0")
    for key, (name, options) in entries.items():
        fit, rows = (
            model(name).fit(**options),
            stored[stored.estimator == key].set_index("parameter"),
        )
        np.testing.assert_allclose(rows.estimate[fit.params.index], fit.params, rtol=1e-4)
        # Two bootstraps' errors differ by about a share 1 / sqrt(resamples).
        room = 4 / np.sqrt(400) if "resamples" in options else 2e-3
        np.testing.assert_allclose(rows.std_error[fit.params.index], fit.std_errors, rtol=room)
        if "tests" in options:
            expected = fit.tests.statistic["normality"]
            assert rows.estimate["normality_test"] == pytest.approx(expected, abs=1e-5)


def test_the_normality_test_of_a_regression_is_its_likelihood_ratio():
    fit, normal = model("Linear").fit(), js.Linear("y ~ x", data()).fit()
    ratio = 2 * (fit.loglik - normal.loglik)
    assert fit.tests.statistic["normality"] == pytest.approx(ratio, rel=1e-4)
