"""An error law, a model and an estimator from outside the package go everywhere that ours do."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from contaminated import Contaminated
from gamma_regression import Gamma, GammaRegression
from scipy import stats
from selected_least_squares import SelectedLeastSquares

import jaxsel as js
from jaxsel.cli import main
from jaxsel.data.structure import Structure
from jaxsel.models.base import Model
from jaxsel.models.system.model import SystemModel

from references import OUTCOME, SELECTION, mroz

HERE = Path(__file__).parent
SLOPES = {"Intercept": 0.5, "x": 1.0}
SIMULATOR = {
    "n": 400,
    "covariates": {"x": {}, "w": {}},
    "equations": {
        "outcome": {"response": "y", "coefficients": SLOPES, "observed_if": "selection"},
        "selection": {"response": "s", "kind": "binary", "coefficients": SLOPES | {"w": 1.0}},
    },
    "errors": {"law": "contaminated", "share": 0.1, "inflation": 9.0, "rho": 0.5},
}
FORMULAS = {"outcome": "y ~ x", "selection": "s ~ x + w"}


def assert_survives_saving(fit, folder):
    fit.save(folder / "fit.nc")
    loaded = js.load(folder / "fit.nc")
    assert type(loaded.model) is type(fit.model)
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_series_equal(loaded.model.fit(fit.method).params, fit.params)


def assert_study_equals_fit(entry, fit_one, folder):
    config = {"replications": 3, "simulator": SIMULATOR, "estimators": {"own": entry}}
    assert (js.run(config, folder / "study").table.failed == 0).all()
    rows = pd.read_parquet(folder / "study" / "replications.parquet").query("replication == 2")
    fit = fit_one(js.replication_data(config, 2))
    rows = rows.set_index("parameter").loc[fit.params.index]
    np.testing.assert_allclose(rows.estimate, fit.params, atol=1e-5)
    np.testing.assert_allclose(rows.std_error, fit.std_errors, rtol=2e-3)


def test_an_error_law(tmp_path):
    fit = js.Heckman(OUTCOME, SELECTION, mroz(), errors=Contaminated(0.2)).fit()
    x, w = (fit.predict(kind="latent", equation=name) for name in ("outcome", "selection"))
    sigma, rho, inflation = fit.params[["sigma", "rho", "inflation"]]
    rows, chance = 0, 0
    for share, stretch in ((0.8, 1), (0.2, inflation)):
        z = (mroz().lwage - x) / sigma / stretch
        given = stats.norm.cdf((w / stretch + rho * z) / np.sqrt(1 - rho**2))
        seen = stats.norm.pdf(z) / sigma / stretch * given
        rows += share * np.where(mroz().inlf == 1, seen, stats.norm.cdf(-w / stretch))
        chance += share * stats.norm.cdf(w / stretch)
    assert fit.loglik == pytest.approx(np.log(rows).sum(), abs=1e-7)
    np.testing.assert_allclose(fit.predict(kind="probability"), chance)
    assert_survives_saving(fit, tmp_path)
    with pytest.raises(js.OptionError, match="no sampler"):
        fit.model.sample()

    entry = FORMULAS | {"errors": {"kind": "Contaminated", "share": 0.1}}
    assert_study_equals_fit(
        entry, lambda d: js.Heckman(data=d, **entry).fit(start="twostep"), tmp_path
    )


def test_a_model_with_an_offset_and_a_fixed_block(tmp_path):
    data = mroz().query("inlf == 1")
    fit = GammaRegression("wage ~ educ + C(city)", data, offset="log(age)").fit()
    family = sm.families.Gamma(sm.families.links.Log())
    peer = smf.glm("wage ~ educ + C(city)", data, family=family, offset=np.log(data.age))
    expected = peer.fit(tol=1e-12).params
    for label, value in expected.items():
        assert fit.params[f"mean[{label}]"] == pytest.approx(value, abs=1e-6)
    assert_survives_saving(fit, tmp_path)

    held = GammaRegression("wage ~ educ", data, exponential=True).fit()
    mean = np.exp(held.params.iloc[0] + held.params.iloc[1] * data.educ)
    assert held.loglik == pytest.approx(stats.expon(scale=mean).logpdf(data.wage).sum())
    assert (held.params["shape"], held.parameter_count) == (1, 2)

    entry = {"model": "GammaRegression", "formula": "exp(w / 2) ~ x", "cov": "robust"}
    assert_study_equals_fit(
        entry, lambda d: GammaRegression(entry["formula"], d).fit(cov="robust"), tmp_path
    )


@dataclass(frozen=True)
class GammaWithTest(Gamma):
    def blocks(self, data):
        mean, shape = super().blocks(data)
        return replace(mean, test="unit_mean"), shape


class GammaRegressionWithTest(GammaRegression):
    def problem(self, source):
        return replace(super().problem(source), family=GammaWithTest())


def test_a_blocks_own_test_has_a_degree_of_freedom_for_each_entry(tmp_path):
    formula = "exp(w / 2 - 0.125) ~ x"
    entry = {"model": "GammaRegressionWithTest", "formula": formula, "tests": ["unit_mean"]}
    config = {"replications": 1, "simulator": SIMULATOR, "estimators": {"own": entry}}
    js.run(config, tmp_path)
    row = (
        pd.read_parquet(tmp_path / "replications.parquet")
        .set_index("parameter")
        .loc["unit_mean_test"]
    )
    test = (
        GammaRegressionWithTest(formula, js.replication_data(config, 0))
        .fit()
        .tests.loc["unit_mean"]
    )
    assert test.df == 2 and test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 2))
    assert (row.estimate, row.p_value) == pytest.approx((test.statistic, test.p_value), abs=1e-5)


def test_an_estimator_without_a_likelihood(tmp_path, capsys):
    model, peer = js.Heckman(OUTCOME, SELECTION, mroz()), smf.ols(OUTCOME, mroz()).fit()
    fit = model.fit(SelectedLeastSquares.name)
    np.testing.assert_allclose([fit.params, fit.std_errors], [peer.params, peer.bse])
    assert (model.fit("selected", unbiased=False).std_errors < fit.std_errors).all()
    assert_survives_saving(fit, tmp_path)
    with pytest.raises(js.OptionError, match="Did you mean 'unbiased'"):
        model.fit("selected", unbias=False)

    entry = FORMULAS | {"method": "selected"}
    assert_study_equals_fit(
        entry, lambda d: js.Heckman(data=d, **FORMULAS).fit("selected"), tmp_path
    )
    config = {"data": "mroz", "models": {"a": entry | {"outcome": OUTCOME, "selection": SELECTION}}}
    pd.testing.assert_series_equal(
        js.run(config, tmp_path / "fits").results["a"].params, fit.params
    )
    command = ["fit", "mroz", "--outcome", OUTCOME, "--selection", SELECTION, "--json"]
    with pytest.raises(SystemExit, match="0"):
        main(
            [*command, "--method", "selected", "--import", str(HERE / "selected_least_squares.py")]
        )
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(fit.params.to_dict())


def test_subclasses_load_as_themselves_or_as_what_they_extend(tmp_path, monkeypatch):
    class Renamed(js.Probit):
        title = "Renamed"

    class Participation(js.Probit):
        def __init__(self, regressors, data):
            super().__init__(f"inlf ~ {regressors}", data)

    class AsInTheFirstRelease(SystemModel):
        title = "Old"

        def __init__(self, formula, data, *, prior=None, weights=None, weight_type=None):
            self._build(locals())

        @staticmethod
        def structure(formula):
            return Structure({"outcome": js.binary(formula)})

    for model in (
        Participation("educ", mroz()),
        AsInTheFirstRelease("inlf ~ educ", mroz()),
        Renamed("inlf ~ educ", mroz()),
    ):
        assert_survives_saving(model.fit(), tmp_path)
    monkeypatch.delitem(Model.registry, "Renamed")
    assert type(js.load(tmp_path / "fit.nc").model) is js.Probit
    Participation("educ", mroz()).fit().save(tmp_path / "fit.nc")
    monkeypatch.delitem(Model.registry, "Participation")
    with pytest.raises(js.OptionError, match="define or import its class"):
        js.load(tmp_path / "fit.nc")


@pytest.mark.parametrize("name", ["contaminated", "gamma_regression", "selected_least_squares"])
def test_the_manual_shows_these_files(name):
    page = (HERE.parents[1] / "docs" / "extending.md").read_text(encoding="utf-8")
    assert (HERE / f"{name}.py").read_text(encoding="utf-8") in page
