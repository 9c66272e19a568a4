"""A panel's predictions: averages over its effects, with each group's means held fixed."""

import numpy as np
import pandas as pd
import pytest

import jaxsel as js

from panels import panel_model, simulated_panel
from stated import kinds_of, stated_fit
from systems import critical_z

DATA = simulated_panel()
SPREADS = {"sigma_effect[selection]": 1.2, "sigma_effect[outcome]": 0.5, "sigma": 0.6}
CORRELATIONS = {"rho_effects": 0.7, "rho": -0.3}
ROW = pd.DataFrame({"x": [0.5], "z": [-1.0], "w": [0.2], "mean(x)": [0.3]})


def panel_fit(binary=False):
    """A result whose coefficients are all 0.3."""
    formulas = "I(y > 1) ~ x + z" if binary else "y ~ x + z", "s ~ x + z + w"
    model = panel_model(DATA, formulas, outcome_type="binary" if binary else "continuous")
    values = {label: (SPREADS | CORRELATIONS).get(label, 0.3) for label in kinds_of(model)}
    return stated_fit(model, values)


def simulated_row(sigma, size=400_000):
    """The latent selection and outcome of `ROW`."""
    rng = np.random.default_rng(0)
    effects, errors = (
        rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], size) for rho in CORRELATIONS.values()
    )
    indices = 0.3 * (1 + ROW.sum(axis=1)[0] - np.array([0, ROW.w[0]]))
    return (indices + effects * [1.2, 0.5] + errors * [1, sigma]).T


@pytest.mark.parametrize("form", ["plain", "exp", "binary"])
def test_predictions_average_over_both_effects(form):
    fit, (choice, latent) = (
        panel_fit(form == "binary"),
        simulated_row(1 if form == "binary" else 0.6),
    )
    y, s = {"plain": latent, "exp": np.exp(latent), "binary": latent > 0}[form], choice > 0
    samples = {"mean": y, "conditional": y[s], "unselected": y[~s], "unconditional": y * s}
    found = {kind: fit.predict(ROW, kind, exp=form == "exp")[0] for kind in samples}
    samples |= {"probability": s, "selection": s}
    found["probability"] = fit.predict(ROW, "probability")[0]
    found["selection"] = fit.predict(ROW, equation="selection")[0]
    for kind, sample in samples.items():
        error = sample.std() / np.sqrt(len(sample))
        assert abs(found[kind] - sample.mean()) < critical_z(18) * error, kind


def test_group_means_stay_as_they_are_when_a_regressor_moves():
    fit = panel_fit()
    assert fit.margins().params.to_dict() == pytest.approx({"x": 0.3, "z": 0.3})
    up, down = (fit.predict(DATA.assign(x=DATA.x + step), "conditional") for step in (1e-5, -1e-5))
    slope = fit.margins("conditional", variables="x").params["x"]
    assert slope == pytest.approx((up - down).mean() / 2e-5)
    both = fit.average(at={"x": [0, 1], "mean(x)": [0, 1]}).params
    assert both["x=1, mean(x)=1"] - both["x=0, mean(x)=0"] == pytest.approx(0.6)


def test_a_fitted_group_keeps_its_means_and_a_new_one_has_its_own():
    fit = panel_fit()
    new = pd.DataFrame({"id": [0, -1, -1, -2], "x": [5.0, 1.0, 3.0, 7.0], "z": 0.0})
    means = np.array([DATA.x[DATA.id == 0].mean(), 2, 2, 7])
    np.testing.assert_allclose(fit.predict(new), 0.3 * (1 + new.x + means))
    np.testing.assert_allclose(fit.predict(new.assign(**{"mean(x)": 0})), 0.3 * (1 + new.x))
    with pytest.raises(js.DataError, match=r"the column 'id', or .* 'mean\(x\)'"):
        fit.predict(new.drop(columns="id"))
    with pytest.warns(js.DataWarning, match="1 rows have no prediction"):
        assert fit.predict(new.assign(id=[0, np.nan, -1, -2])).isna().sum() == 1


@pytest.mark.parametrize(("fitted", "same"), [(DATA.id, "7"), (DATA.id.map("{:03}".format), 7)])
def test_a_fitted_group_in_another_type_is_not_taken_for_a_new_one(fitted, same):
    fit = stated_fit(panel_model(DATA.assign(id=fitted)), {"outcome[mean(x)]": 1})
    row = {"x": [2.0], "z": 0.0}
    with pytest.raises(js.DataError, match="as text and the other as numbers"):
        fit.predict(row | {"id": same})
    for new in ("new", -1):
        assert fit.predict(row | {"id": new})[0] == fit.predict(row | {"mean(x)": 2.0})[0]


def test_simulated_residuals_average_zero():
    fit = panel_fit()
    means = np.array([own.mean() for own in fit.model.simulated_residuals(fit, None, 200)])
    assert abs(means.mean()) < critical_z(1) * means.std() / np.sqrt(200)


def test_a_step_in_the_period_does_not_stand_for_the_dummies_of_two_periods():
    fit = panel_model(DATA, ("y ~ x + z + z:I(year > 2002)", "s ~ x + z + w")).fit("twostep")
    means = fit.average(at={"year": [2001, 2002, 2003, 2004]}).params.to_numpy()
    expected = dict(zip(["year=2002", "year=2003", "year=2004"], means[1:] - means[0], strict=True))
    assert fit.margins(variables="year").params.to_dict() == pytest.approx(expected)
    centred = fit.predict(DATA.assign(z=DATA.z.mean())).mean()
    assert fit.average(at="mean").params.item() == pytest.approx(centred)


def test_two_step_predictions_hold_the_period_and_no_mills_ratio():
    fit = panel_model(DATA).fit("twostep")
    values = fit.params
    expected = values["outcome[Intercept]"] + sum(
        values[f"outcome[{x}]"] * ROW[x][0] for x in ("x", "z", "mean(x)")
    )
    found = fit.predict(pd.concat([ROW.assign(year=2001), ROW.assign(year=2003)]))
    np.testing.assert_allclose(found, [expected, expected + values["outcome[year=2003]"]])
    assert fit.margins().std_errors["x"] == pytest.approx(fit.std_errors["outcome[x]"])
    with pytest.warns(js.IdentificationWarning, match="no prediction"):
        assert fit.predict(ROW.assign(year=2010)).isna().all()
    for ask in (fit.residuals, lambda: fit.predict(exp=True), lambda: fit.margins("probability")):
        with pytest.raises(js.OptionError, match="the outcome's mean alone"):
            ask()
