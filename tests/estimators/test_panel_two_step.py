"""Wooldridge's estimator, beside R's figures and a plain computation, and on awkward periods."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxsel as js
from jaxsel.studies.config.reading import read_config

from panels import FORMULAS, panel_model, simulated_panel, two_steps_by_hand
from references import reference_file

DATA = simulated_panel()


def two_step(data=DATA, formulas=FORMULAS, **options):
    return panel_model(data, formulas, **options).fit("twostep")


def assert_agrees(fit, expected, tolerance=1e-5):
    if isinstance(expected, js.Fit):
        expected = expected.params, expected.covariance
    values, covariance = expected
    assert list(fit.params.index) == list(values.index)
    np.testing.assert_allclose(fit.params, values, atol=tolerance)
    np.testing.assert_allclose(fit.covariance, covariance, atol=tolerance * covariance.max())


def with_selection(rows, selected):
    outcomes = DATA.y.fillna(DATA.x) if selected else np.nan
    return DATA.assign(s=DATA.s.mask(rows, selected), y=DATA.y.mask(rows, outcomes))


def test_psid_estimates_are_those_of_r():
    """R's glm and lm with an analytic sandwich, on the panel that ships with R's ssmodels."""
    stored = Path(__file__).parents[1] / "stored/panel_two_step_estimates.csv"
    peer = pd.read_csv(stored, index_col="parameter")
    formulas = "lnw ~ educ + agesq", "s ~ educ + agesq + children"
    fit = two_step(reference_file("psid_panel.csv"), formulas, means=["agesq", "children"])
    pd.testing.assert_series_equal(fit.params, peer.estimate[:-1], check_names=False, atol=1e-6)
    np.testing.assert_allclose(fit.std_errors, peer.std_error[:-1], rtol=1e-5)
    assert fit.tests.statistic["twostep"] == pytest.approx(peer.estimate["wald"], rel=1e-5)


def test_estimates_errors_and_test_are_those_of_the_stacked_moments():
    fit, (values, covariance) = two_step(), two_steps_by_hand(DATA)
    assert_agrees(fit, (values, covariance), 1e-7)
    statistic = values[-4:] @ np.linalg.solve(covariance[-4:, -4:], values[-4:])
    assert fit.tests.loc["twostep", ["statistic", "df"]].tolist() == pytest.approx([statistic, 4])


def test_units_do_not_matter():
    data = DATA.assign(y=1e6 * DATA.y, x=1e6 * DATA.x, w=2000 + DATA.w / 1e3)
    np.testing.assert_allclose(two_step(data).table().z, two_step().table().z, rtol=1e-6)


def test_offsets_take_the_place_of_coefficients():
    fit = two_step(formulas=("y ~ x + z + offset(2 * x)", "s ~ x + z + w + offset(w)"))
    fit.estimates[1] += 2
    assert_agrees(fit, two_step())


def test_without_an_intercept_every_period_has_a_dummy():
    fit, plain = two_step(formulas=("y ~ 0 + x + z", FORMULAS[1])), two_step()
    assert fit.params["outcome[year=2001]"] == pytest.approx(plain.params["outcome[Intercept]"])
    np.testing.assert_allclose(fit.predict(), plain.predict())


def test_clusters_hold_whole_groups():
    data = DATA.assign(village=DATA.id // 10)
    values, covariance = two_steps_by_hand(data, cluster="village")
    assert_agrees(
        panel_model(data).fit("twostep", cluster="village"), (values, covariance * 30 / 29)
    )
    with pytest.raises(js.DataError, match="within one cluster"):
        panel_model(data).fit("twostep", cluster="year")


@pytest.mark.parametrize("cluster", ["few", ["id", "few"]])
def test_too_few_clusters_give_no_joint_test(cluster):
    with pytest.warns(js.IdentificationWarning):
        fit = panel_model(DATA.assign(few=DATA.id % 4)).fit("twostep", cluster=cluster)
    assert fit.tests.empty and "needs more than 4" in fit.notes[0] and "few_clusters" in fit.status


def test_the_bootstrap_resamples_groups():
    """A refit is the fit to the groups that were drawn, each as often as it was."""
    rng, ids, refits = np.random.default_rng(3), np.unique(DATA.id), []
    for _ in range(10):
        times = np.bincount(rng.integers(len(ids), size=len(ids)), minlength=len(ids))
        weights = times[np.searchsorted(ids, DATA.id)]
        refits.append(two_step(weights=weights, weight_type="frequency").params)
    fit = panel_model(DATA).fit("twostep", cov="bootstrap", resamples=10, seed=3)
    np.testing.assert_allclose(fit.std_errors, pd.DataFrame(refits).std(), rtol=1e-5)


def test_frequency_weights_repeat_groups():
    data = DATA.assign(n=DATA.id % 3)
    copies = [data[data.n > k].assign(id=data.id + 1000 * k) for k in range(2)]
    fit, repeated = (
        two_step(data, weights="n", weight_type="frequency"),
        two_step(pd.concat(copies)),
    )
    assert_agrees(fit, repeated)
    assert fit.model.facts()["Groups"] == repeated.model.facts()["Groups"]


def test_sampling_weights_have_no_scale():
    weights = 1 + DATA.id % 3
    small, large = (two_step(weights=k * weights, weight_type="sampling") for k in (1e-3, 1e3))
    assert_agrees(small, large)
    counted = two_step(weights=weights, weight_type="frequency")
    np.testing.assert_allclose(small.params, counted.params, atol=1e-7)
    assert (small.std_errors > counted.std_errors).all()


@pytest.mark.parametrize("year", [2001, 2003])
@pytest.mark.parametrize(("selected", "words"), [(1, "Every row is"), (0, "No row is")])
def test_a_period_in_which_all_or_none_are_selected_has_no_lambda(year, selected, words):
    data = with_selection(DATA.year == year, selected)
    with pytest.warns(js.IdentificationWarning, match=f"{words} selected in year {year}"):
        fit = two_step(data)
    assert_agrees(fit, two_steps_by_hand(data, certain=data.year == year))
    assert fit.tests.df["twostep"] == 3
    with pytest.raises(js.EstimationError, match="strict=True"):
        fit.model.fit("twostep", strict=True)
    if not selected:
        with pytest.warns(js.IdentificationWarning, match="no prediction"):
            assert fit.predict().isna().equals(data.year == year)


def test_regressors_that_are_collinear_within_a_period_change_nothing():
    data = DATA.assign(age=DATA.z + DATA.year, rate=np.sin(DATA.year))
    assert_agrees(two_step(data, (FORMULAS[0], "s ~ x + z + w + age + rate")), two_step())


@pytest.mark.parametrize("selected", [0, 1])
def test_a_dummy_that_predicts_perfectly_in_one_period_gives_the_limit(selected):
    rows = (DATA.year == 2002) & (DATA.id % 10 == 0)
    data = with_selection(rows, selected).assign(d=1 * rows)
    with pytest.warns(js.IdentificationWarning, match=f"2002.*on {rows.sum()} rows, by 'd=1'"):
        fit = two_step(data, (FORMULAS[0], "s ~ x + z + w + d"))
    assert_agrees(fit, two_steps_by_hand(data, certain=rows))


def test_a_period_that_is_predicted_perfectly_has_no_lambda():
    rows = DATA.year == 2004
    data = DATA.assign(s=DATA.s.mask(rows, 1 * (DATA.w > 0)), y=DATA.y.fillna(DATA.x))
    with pytest.warns(js.IdentificationWarning, match="2004.*perfectly on every row"):
        fit = two_step(data)
    assert_agrees(fit, two_steps_by_hand(data, certain=rows))


def test_the_users_own_period_dummies_replace_the_added_ones():
    fit, plain = two_step(formulas=("y ~ x + z + C(year)", FORMULAS[1])), two_step()
    assert fit.params["outcome[C(year)[T.2003]]"] == pytest.approx(
        plain.params["outcome[year=2003]"]
    )
    np.testing.assert_allclose(fit.predict(), plain.predict())


def test_period_dummies_that_were_made_by_hand_do_too():
    data = DATA.assign(**{f"d{k}": (DATA.year == 2000 + k).astype("int8") for k in (2, 3, 4)})
    fit = two_step(data, [f"{formula} + d2 + d3 + d4" for formula in FORMULAS])
    np.testing.assert_allclose(fit.predict(), two_step().predict())


def test_the_period_dummies_are_one_term():
    fit = two_step()
    dummies = [f"outcome[year={year}]" for year in (2002, 2003, 2004)]
    pd.testing.assert_series_equal(fit.wald_test("year"), fit.wald_test(dummies))
    assert "year=" not in str(js.side_by_side({"a": fit}, drop="year"))


def test_age_beside_its_mean_cannot_be_told_from_the_periods():
    whole = DATA[DATA.groupby("id").id.transform("size") == 4]
    data = whole.assign(age=whole.year - 1950 - whole.id % 30)
    with pytest.warns(js.IdentificationWarning, match=r"for year 2004, .* 'age', 'mean\(age\)'\."):
        fit = two_step(data, ("y ~ x + age", "s ~ x + w + age"), means=["x", "age"])
    assert "outcome[year=2004]" not in fit.params and fit.std_errors.notna().all()


def test_an_excluded_variable_must_vary_within_periods():
    data = DATA.assign(rate=np.sin(DATA.year))
    with pytest.warns(js.IdentificationWarning, match="Within each period"):
        two_step(data, (FORMULAS[0], "s ~ x + z + rate"))
    with pytest.warns(js.IdentificationWarning, match="Every variable") as caught:
        two_step(data, (FORMULAS[0], "s ~ x + z"))
    assert len(caught) == 1


def test_a_period_with_few_outcomes_is_warned_of():
    late = DATA.year == 2004
    data = with_selection(late & (DATA.s[late].cumsum() > 6), 0)
    with pytest.warns(js.IdentificationWarning, match="Fewer than 10 rows .* year 2004"):
        two_step(data)


@pytest.mark.parametrize(
    ("formulas", "options", "error", "words"),
    [
        (FORMULAS, {"time": None}, js.OptionError, "needs time="),
        (FORMULAS, {"time": "w"}, js.DataError, "at most 500"),
        (("y ~ x", "s ~ 1"), {"means": None}, js.EstimationError, "collinear with the period's"),
        (("I(y > 1) ~ x", "s ~ w"), {"outcome_type": "binary"}, js.OptionError, "continuous"),
    ],
)
def test_what_it_cannot_estimate_is_refused(formulas, options, error, words):
    with pytest.raises(error, match=words):
        two_step(DATA, formulas, **options)


def test_selection_by_period_alone_is_refused():
    data = DATA.assign(s=DATA.year % 2, y=DATA.y.fillna(0))
    with pytest.raises(js.EstimationError, match="in every period"):
        two_step(data)


@pytest.mark.long
def test_a_study_gives_what_fit_gives(tmp_path):
    config = read_config("panel_coverage")[0] | {"replications": 2}
    entry = config["estimators"]["two_step"]
    config["estimators"] = {"two_step": entry}
    js.run(config, tmp_path)
    rows = pd.read_parquet(tmp_path / "replications.parquet").query("replication == 1")
    fit = two_step(js.replication_data(config, 1), (entry["outcome"], entry["selection"]))
    columns = ["estimate", "std_error"]
    pd.testing.assert_frame_equal(
        rows.set_index("parameter")[columns],
        fit.table()[columns],
        check_index_type=False,
        check_categorical=False,
    )
