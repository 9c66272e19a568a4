"""Studies that simulate from a copula, or with covariates in sigma and rho."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsel as js
from jaxsel.studies.config.reading import parse_config
from jaxsel.studies.running.study import Study
from jaxsel.studies.running.truth import true_values

HECKMAN = {"outcome": "y ~ x", "selection": "s ~ x + w"}


def config(errors, estimator=None, rows=500, **outcome):
    equations = {
        "outcome": {"response": "y", "coefficients": {"x": 1.0}, "sigma": 2.0, **outcome},
        "selection": {"response": "s", "kind": "binary", "coefficients": {"x": 0.5, "w": 1.0}},
    }
    simulator = {"n": rows, "covariates": {"x": {}, "w": {}}, "equations": equations}
    return {
        "simulator": simulator | {"errors": errors},
        "estimators": {"ml": HECKMAN | (estimator or {})},
    }


def truth_of(table):
    study = Study(parse_config(table))
    return true_values(study.described, study.estimators["ml"], study.cells[0])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("family", "rotation", "margin", "tau"),
    [("frank", 0, "logistic", -0.6), ("joe", 270, "normal", -0.4), ("amh", 0, "normal", 0.3)],
)
def test_simulated_errors_have_the_stated_tau_and_margin(family, rotation, margin, tau):
    errors = {"law": "copula", "family": family, "rotation": rotation, "margin": margin, "tau": tau}
    study = Study(parse_config(config(errors)))
    draw = jax.jit(lambda key: study.described.errors({}).draw(key, 10_000))
    outcome, selection = np.asarray(draw(jax.random.key(0)))
    # Kendall's statistic has a variance of at most 2 (1 - tau^2) / n.
    assert abs(stats.kendalltau(outcome, selection).statistic - tau) < 4 * np.sqrt(2 / 10_000)
    law = {"normal": "norm"}.get(margin, margin)
    assert stats.kstest(outcome / 2, law).pvalue > 1e-4


def test_tau_is_true_of_any_family_and_theta_of_its_own():
    errors = {"law": "copula", "family": "clayton", "rotation": 90, "theta": 2.0}
    right = truth_of(config(errors, {"errors": js.Copula("clayton", 90)}))
    wrong = truth_of(config(errors, {"errors": js.Copula("frank", margin="logistic")}))
    assert [right[x] for x in ("sigma", "theta", "tau")] == pytest.approx([2, 2, -0.5])
    assert wrong["tau"] == pytest.approx(-0.5) and not {"sigma", "theta"} & set(wrong)
    assert np.isnan(truth_of(config(errors))["rho"])
    gaussian = truth_of(config({"rho": 0.5}, {"errors": js.Copula("gaussian")}))
    assert [gaussian["theta"], gaussian["tau"]] == pytest.approx([0.5, 1 / 3])


def test_covariates_in_sigma_and_rho_are_simulated_as_they_are_fitted():
    stated = {"variance": {"x": 0.6}, "atanh_rho": {"Intercept": 0.5, "w": -0.7}}
    varying = {"sigma": "~ x + w", "rho": "~ w"}
    table = config({}, varying, 5000, observed_if="selection", **stated)
    truth = truth_of(table)
    assert [truth[f"log_sigma[{x}]"] for x in ("Intercept", "x", "w")] == [np.log(2), 0.3, 0]
    fit = js.Heckman(data=Study(parse_config(table)).data_set(0, 0), **HECKMAN, **varying).fit()
    assert max(abs(fit.params[x] - truth[x]) / fit.std_errors[x] for x in fit.kinds) < 4


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        ({"family": "clayton"}, "one of `theta` and `tau`"),
        ({"family": "claytn", "tau": 0.3}, "family="),
        ({"family": "clayton", "tau": -0.3}, "between 0 and 1"),
        ({"family": "gumbel", "theta": 0.5}, "outside the range"),
        ({"family": "fgm", "tau": 0.3}, "0.222"),
        ({"family": "joe", "tau": 0.3, "margin": "t"}, "'nu'"),
        ({"family": "joe", "tau": 0.3, "rho": 0.3}, "rho is not used"),
        ({"family": "joe", "tau": {"wage": 0.3}}, "outcome"),
    ],
)
def test_wrong_copulas_are_refused(errors, words):
    with pytest.raises(js.ConfigError, match=words):
        Study(parse_config(config({"law": "copula", **errors})))
