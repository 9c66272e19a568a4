"""Boundaries, units, tails and unselected rows: inputs on which other packages go wrong."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxsel as js

from references import OUTCOME, SELECTION, mroz, simulated


def heckman(frame, outcome="y ~ x", selection="s ~ x + w", **options):
    return js.Heckman(outcome, selection, frame, **options)


def test_tobit_data_fitted_as_selection_reach_the_boundary():
    rng = np.random.default_rng(0)
    x, w, e = rng.normal(size=(3, 500))
    y = 0.5 + x + w + e
    frame = {"y": np.where(y > 0, y, np.nan), "s": y > 0, "x": x, "w": w}
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fit = heckman(frame, "y ~ x + w").fit()
    assert js.BoundaryWarning in {warning.category for warning in seen}
    table = fit.table()
    assert "boundary" in fit.status and fit.converged and fit.params["rho"] > 0.9999
    assert table.loc["rho", ["std_error", "lower", "upper"]].isna().all()
    tobit = js.Tobit("y ~ x + w", frame | {"y": np.maximum(y, 0)}).fit()
    labels = tobit.params.index
    assert np.max(np.abs(fit.params[labels] - tobit.params) / tobit.std_errors) < 1
    np.testing.assert_allclose(fit.std_errors[labels], tobit.std_errors, rtol=0.25)


def test_light_tails_send_nu_to_infinity_and_give_the_normal_fit():
    frame = simulated()
    frame["y"] = 0.5 + 1.5 * frame.x + np.tanh(frame.y - 0.5 - 1.5 * frame.x)
    with pytest.warns(js.BoundaryWarning, match="nu"):
        fit = heckman(frame, errors="t").fit(start="twostep")
    normal = heckman(frame).fit(start="twostep")
    assert (fit.status, fit.params["nu"], fit.converged) == ("boundary", np.inf, True)
    assert np.isnan(fit.table().lower["nu"]) and fit.tests.p_value["normality"] == 1
    np.testing.assert_allclose(fit.params.drop("nu"), normal.params, atol=1e-7)
    np.testing.assert_allclose(fit.std_errors.drop("nu"), normal.std_errors, rtol=1e-4)


def test_two_step_rho_outside_its_range_is_kept_with_positive_variances():
    frame = simulated()
    index = 1 + frame.x + 1.5 * frame.w
    frame["y"] = 0.1 * frame.y + 3 * np.exp(-0.5 * index**2 - special.log_ndtr(index)) / 2.5
    with pytest.warns(js.BoundaryWarning, match="outside"):
        fit = heckman(frame).fit("twostep")
    assert fit.params["rho"] > 1 and fit.status == "boundary"
    assert fit.params["lambda"] == pytest.approx(fit.params["rho"] * fit.params["sigma"])
    assert (fit.std_errors.drop(["sigma", "rho"]) > 0).all()


def test_a_dummy_that_separates_is_named():
    frame = simulated()
    frame["sure"] = frame.s * (np.arange(500) % 20 == 0)
    model = heckman(frame, selection="s ~ x + w + sure")
    for method in ("ml", "twostep"):
        with pytest.raises(js.EstimationError, match="'sure=1' predicts"):
            model.fit(method, strict=True)
    with pytest.warns(js.JaxselWarning) as seen:
        result = model.sample(method="gibbs")
    assert any("'sure=1'" in str(w.message) and "prior" in str(w.message) for w in seen)
    assert result.params["selection[sure]"] > 0


def test_restarting_from_the_optimum_raises_no_alarm():
    model = heckman(simulated())
    fit = model.fit()
    again = model.fit(start=fit.params)
    assert again.status == "converged"
    np.testing.assert_allclose(again.params, fit.params, atol=1e-9)


@pytest.mark.parametrize("method", ["twostep", "ml", "gibbs"])
def test_units_and_origins_change_no_conclusion(method):
    def estimate(frame):
        model = heckman(frame, "y ~ x + t + I(t**2)")
        result = model.sample(method="gibbs", thin=3) if method == "gibbs" else model.fit(method)
        return result.params["rho"], (result.params / result.std_errors).drop(
            ["outcome[Intercept]", "outcome[t]"]
        )

    frame = simulated().assign(t=np.arange(500) % 11)
    rho, z = estimate(frame)
    other_rho, other_z = estimate(
        frame.assign(y=frame.y * 1e6, x=frame.x * 1e6, w=frame.w / 1e6, t=frame.t + 2010)
    )
    assert other_rho == pytest.approx(rho, abs=1e-6)
    np.testing.assert_allclose(other_z, z, atol=1e-5)


def test_one_row_far_on_the_wrong_side_is_handled_exactly(x64):
    from jaxsel.latent.layout import heckman_layout, system_data
    from jaxsel.mcmc.blocks.latent import draw_latent
    from jaxsel.mle.system import system_likelihood

    ones = np.ones((1, 1))
    data = system_data(heckman_layout(1, 1), [ones, ones], [ones[0], 0 * ones[0]])
    value, gradient, hessian = system_likelihood(data).derivatives(
        jax.numpy.array([-40.0, 0, 0, 0])
    )
    mills = np.sqrt(2 / np.pi) / special.erfcx(40 / np.sqrt(2))
    assert value == pytest.approx(special.log_ndtr(-40) - 0.5 * np.log(2 * np.pi), rel=1e-13)
    assert (gradient[0], hessian[0, 0]) == pytest.approx((mills, -mills * (mills - 40)), rel=1e-9)
    assert np.isfinite(hessian).all()
    assert 0 < draw_latent(jax.random.key(0), data, 0, -40 * ones[0], 1.0, ())[0] < 0.5


@pytest.mark.parametrize("junk", [np.nan, np.inf, -np.inf, 0.0, 1e300])
def test_unselected_rows_may_hold_anything(junk):
    frame = simulated().assign(
        wage=lambda d: np.exp(d.y), tenure=lambda d: np.sin(np.arange(500)) + 2
    )
    spoilt = frame.assign(
        **{name: frame[name].where(frame.s == 1, junk) for name in ("wage", "tenure")}
    )
    clean, other = (
        heckman(data, "log(wage) ~ x + scale(tenure)").fit() for data in (frame, spoilt)
    )
    pd.testing.assert_frame_equal(other.table(), clean.table(), check_exact=True)
    assert other.nobs == 500


def test_needed_values_that_are_missing_or_infinite():
    frame = mroz().astype({"educ": float, "age": float})
    frame.loc[[0, 700], "educ"], frame.loc[[0, 1, 2], "lwage"] = np.nan, np.nan
    with pytest.warns(js.DataWarning, match="4 rows.*educ: 2"):
        assert js.Heckman(OUTCOME, SELECTION, frame).nobs == 749
    frame = mroz().astype({"age": float})
    frame.loc[[5, 600], "age"] = np.inf
    with pytest.raises(js.DataError, match=r"'age'.*rows 5, 600"):
        js.Heckman(OUTCOME, SELECTION, frame)


def test_selection_codings_agree_or_must_be_named():
    frame = simulated()
    expected = heckman(frame).fit("twostep").params
    for levels, selected in (
        ((False, True), None),
        (("No", "Yes"), None),
        ((2, 1), 1),
        (("out", "in"), "in"),
    ):
        coded = frame.assign(s=frame.s.map(dict(enumerate(levels))))
        pd.testing.assert_series_equal(
            heckman(coded, selected=selected).fit("twostep").params, expected
        )
        if selected is not None:
            with pytest.raises(js.DataError, match="selected="):
                heckman(coded)
    pd.testing.assert_series_equal(
        heckman(frame, selection="~ x + w").fit("twostep").params, expected
    )


@pytest.mark.parametrize(
    ("change", "outcome", "message"),
    [
        (lambda d: d.assign(s=1, y=d.x), "y ~ x", "on all 500"),
        (lambda d: d.assign(s=0), "y ~ x", "on all 500"),
        (lambda d: d.assign(s=d.s * (d.s.cumsum() <= 2)), "y ~ x", "too few"),
        (lambda d: d.assign(twice=2 * d.x), "y ~ x + twice", "'twice' is collinear with 'x'"),
        (
            lambda d: d.assign(g=np.where(d.s == 0, "away", np.where(d.x > 0, "b", "c"))),
            "y ~ g",
            "'g=away'",
        ),
        (lambda d: d.assign(y=1.0), "y ~ x", "constant"),
    ],
)
def test_rows_that_cannot_identify_the_model_are_explained(change, outcome, message):
    with pytest.raises(js.DataError, match=message):
        heckman(change(simulated()), outcome).fit(strict=True)


@pytest.mark.parametrize(
    ("outcome", "selection", "doubted"),
    [("y ~ x + w", "s ~ x + w", True), ("y ~ 1", "s ~ 0 + w", False)],
)
def test_every_method_works_without_an_exclusion_a_slope_or_an_intercept(
    outcome, selection, doubted
):
    model = heckman(simulated(), outcome, selection)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.JaxselWarning)  # The flags are checked below.
        results = [model.fit(), model.fit("twostep"), model.sample(method="gibbs")]
    for result in results:
        assert np.isfinite(result.params).all()
        assert ("no_exclusion_restriction" in result.status) == doubted
