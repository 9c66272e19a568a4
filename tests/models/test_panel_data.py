"""What a panel makes of its table: groups, periods, group means, weights, and saving."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxsel as js
from jaxsel.cli import main

from panels import FORMULAS, panel_model, simulated_panel

DATA = simulated_panel()


def estimates(data=DATA, formulas=FORMULAS, **options):
    return panel_model(data, formulas, **options).fit("twostep").table()[["estimate", "std_error"]]


def with_mean(data, values):
    return data.assign(m=values.groupby(data.id).transform("mean"))


STORAGES = {
    "text": lambda d: d.assign(id="p" + d.id.astype(str), year="wave " + d.year.astype(str)),
    "floats": lambda d: d.astype({"id": "float32", "year": "float32", "s": "int8"}),
    "categories": lambda d: d.assign(year=pd.Categorical(d.year, range(1999, 2006))),
    "dates": lambda d: d.assign(year=pd.to_datetime(d.year.astype(str))),
    "periods": lambda d: d.assign(year=pd.PeriodIndex(d.year.astype(str), freq="Y")),
    "large numbers": lambda d: d.assign(id=d.id + 2**60),
    "sorted, with one row label": lambda d: d.sort_values("id").set_axis([0] * len(d)),
}


@pytest.mark.parametrize("stored", STORAGES.values(), ids=STORAGES)
def test_groups_and_periods_may_be_stored_in_any_way(stored, tmp_path):
    data, plain = stored(DATA), panel_model(DATA).fit("twostep")
    panel_model(data).fit("twostep").save(tmp_path / "fit.nc")
    fit = js.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(fit.table(), plain.table(), atol=1e-8)
    assert fit.params.index[-1] in ("lambda[2004]", "lambda[wave 2004]", "lambda[2004-01-01]")
    np.testing.assert_allclose(fit.predict(data[:9]), fit.predict()[:9])
    np.testing.assert_allclose(np.sort(fit.predict()), np.sort(plain.predict()))


def test_stata_labels_name_periods_and_levels(tmp_path):
    labels = {"year": {year: f"wave {year % 10}" for year in range(2001, 2005)}}
    labels["married"] = {0: "single", 1: "wed"}
    data = DATA.assign(married=1 * (DATA.w > 0))
    data.to_stata(tmp_path / "panel.dta", value_labels=labels, write_index=False)
    fit = panel_model(js.read_data(tmp_path / "panel.dta"), means=["married"]).fit("twostep")
    np.testing.assert_allclose(fit.params, estimates(data, means=["married"]).estimate)
    np.testing.assert_allclose(fit.predict(data.assign(id=data.id + 1000)), fit.predict())


@pytest.mark.parametrize("mean", ["x", "I(x**2)", "w > 0", "`w 2`", "w 2"])
def test_a_mean_is_a_regressor_of_both_equations(mean):
    data = DATA.assign(**{"w 2": DATA.w})
    values = {"x": data.x, "I(x**2)": data.x**2, "w > 0": data.w > 0}.get(mean, data.w)
    by_hand = estimates(with_mean(data, values), [f"{f} + m" for f in FORMULAS], means=None)
    np.testing.assert_allclose(estimates(data, means=mean), by_hand)


def test_a_factor_gives_the_means_of_its_dummies():
    data = DATA.assign(job=np.array(["clerk", "farm hand", "none"])[DATA.index % 3])
    found = estimates(data, means=["job"])
    assert {"outcome[mean(job=farm hand)]", "outcome[mean(job=none)]"} <= set(found.index)
    np.testing.assert_allclose(
        found, estimates(data, means=["job == 'farm hand'", "job == 'none'"])
    )


@pytest.mark.parametrize("column", ["id", "year", "x", "w", "y"])
def test_incomplete_rows_are_dropped_before_means_are_taken(column):
    lost = (DATA.index % 17 == 0) & (DATA.s == 1)
    with pytest.warns(js.DataWarning, match=f"{column}: {lost.sum()}"):
        found = estimates(DATA.assign(**{column: DATA[column].mask(lost)}))
    pd.testing.assert_frame_equal(found, estimates(DATA[~lost]))


def test_unselected_rows_may_hold_anything_that_the_outcome_alone_reads():
    data = DATA.assign(y=DATA.y.fillna(1e300), v=DATA.z.where(DATA.s == 1, np.inf))
    found = estimates(data, ("y ~ x + v", FORMULAS[1]))
    np.testing.assert_allclose(found, estimates())
    np.testing.assert_allclose(estimates(DATA, (FORMULAS[0], "~ x + z + w")), estimates())


def test_a_redundant_column_is_omitted():
    data, formulas = DATA.assign(twice=2 * DATA.x), ("y ~ x + twice + z", FORMULAS[1])
    with pytest.warns(js.IdentificationWarning, match="'twice'"):
        pd.testing.assert_frame_equal(estimates(data, formulas), estimates())
    with pytest.raises(js.DataError, match="'twice'"):
        panel_model(data, formulas).fit("twostep", strict=True)


@pytest.mark.long
def test_the_likelihood_goes_to_its_limit_where_a_dummy_predicts_perfectly(tmp_path):
    data = DATA.assign(d=1 * ((DATA.index % 20 == 0) & (DATA.s == 1)))
    model = panel_model(data, (FORMULAS[0], FORMULAS[1] + " + d"))
    with pytest.warns(js.IdentificationWarning, match="predicted perfectly by 'd=1'"):
        model.fit(start="twostep", tests=[]).save(tmp_path / "fit.nc")
    fit = js.load(tmp_path / "fit.nc")
    far = panel_model(data, (FORMULAS[0], FORMULAS[1] + " + offset(30 * d)"))
    far = far.fit(start=fit.params, tests=[])
    assert fit.loglik == pytest.approx(far.loglik, abs=1e-3)
    np.testing.assert_allclose(fit.params, far.params, atol=1e-3)
    for kind in ("probability", "conditional"):
        np.testing.assert_allclose(fit.predict(data, kind), far.predict(kind=kind), atol=1e-3)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (pd.concat([DATA, DATA[:1]], ignore_index=True), {}, f"is repeated in row {len(DATA)}"),
        (DATA.assign(id=DATA.index), {}, "only one row"),
        (DATA.assign(id=1), {"time": None}, "in one group"),
        (DATA, {"weights": "year", "weight_type": "sampling"}, "that of a whole group"),
        (DATA, {"means": ["z"]}, "'z' never changes within a group"),
        (DATA.assign(v=DATA.y + 1), {"means": ["v"]}, "'v' is missing on every unselected row"),
        (DATA.assign(v=np.inf), {"means": ["v"]}, "infinite"),
        (DATA, {"means": ["y"]}, "is a response"),
        (DATA, {"means": ["xx"]}, "Did you mean 'x'"),
        (DATA, {"means": ["scale(x)"]}, "arithmetic on columns"),
        (DATA, {"means": True}, "list of columns"),
        (DATA, {"group": "person"}, "no column 'person'"),
        (DATA.set_index(["id", "year"]), {}, "reset_index"),
        (DATA, {"group": DATA.id}, "name of a column"),
        (DATA, {"time": "id"}, "both name 'id'"),
        (DATA, {"outcome_type": "count"}, "outcome_type"),
        (DATA, {"formulas": ("y ~ s(x)", "s ~ w")}, "no smooth terms"),
    ],
)
def test_faults_are_named(data, options, words):
    with pytest.raises(js.JaxselError, match=words):
        panel_model(data, **options)


def test_the_command_line_and_fit_configs_give_the_same(tmp_path, capsys):
    DATA.to_csv(tmp_path / "panel.csv", index=False)
    flags = ["--outcome", FORMULAS[0], "--selection", FORMULAS[1], "--model", "PanelHeckman"]
    flags += ["--set", "group=id", "--set", "time=year", "--set", 'means=["x"]']
    with pytest.raises(SystemExit):
        main(["fit", str(tmp_path / "panel.csv"), *flags, "--method", "twostep", "--json"])
    expected = estimates().estimate
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(expected.to_dict())

    entry = dict(zip(("outcome", "selection"), FORMULAS, strict=True))
    entry |= {"model": "PanelHeckman", "method": "twostep", "group": "id", "time": "year"}
    config = {"data": str(tmp_path / "panel.csv"), "models": {"a": entry | {"means": ["x"]}}}
    js.run(config, tmp_path / "out")
    np.testing.assert_allclose(js.load(tmp_path / "out/a.nc").params, expected)
