"""Dates, periods and time differences, and names that Python reserves."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxsel as js
from jaxsel.data.encoding import encode
from jaxsel.data.formulas import parse_formula
from jaxsel.data.frames import as_frame, select_columns
from jaxsel.exceptions import DataError, FormulaError, IdentificationWarning

from stated import stated_fit

ELAPSED = np.tile([0, 31, 60, 91], 10)
DATES = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(ELAPSED, "D"))
SPELLS = np.arange(40) % 7 + 1
STORED = {
    "pandas": DATES,
    "seconds": DATES.astype("M8[s]"),
    "zoned": DATES.dt.tz_localize("Asia/Tokyo"),
    "arrow": DATES.astype("date32[pyarrow]"),
    "objects": DATES.dt.date,
    "text": DATES.dt.strftime("%Y-%m-%d"),
    "polars": pl.Series(DATES.dt.date.tolist()),
    "polars zoned": pl.Series(DATES.to_numpy()).dt.replace_time_zone("Asia/Tokyo"),
}


def table():
    x, y = np.random.default_rng(0).normal(size=(2, 40))
    wait = pd.to_timedelta(SPELLS, "D")
    columns = {"start": DATES, "end": DATES + wait, "wait": wait, "month": DATES.dt.to_period("M")}
    return pd.DataFrame({"x": x, "y": y, **columns})


def encoded(right, data):
    formula = parse_formula(f"~ 0 + {right}")
    return encode(formula, select_columns(as_frame(data), formula.variables))


def reopened(result, folder):
    result.save(folder / "result.nc")
    return js.load(folder / "result.nc")


@pytest.mark.parametrize("storage", STORED)
def test_dates_are_read_alike_however_they_are_stored(storage):
    data = {"d": STORED[storage]}
    encoding, matrix = encoded("I(d - '2020-01-01') + I(d > '2020-02-01')", data)
    np.testing.assert_array_equal(matrix, np.column_stack([ELAPSED, ELAPSED > 31]))
    for new in (["2020-01-11", None], pd.to_datetime(["2020-01-11", None])):
        rows = encoding.matrix(pd.DataFrame({"d": new}))
        np.testing.assert_array_equal(rows, [[10, 0], [np.nan, np.nan]])
    encoding, _ = encoded("1 + C(d, Treatment('2020-02-01'))", data)
    assert [name[-12:-1] for name in encoding.columns[1:]] == [
        ".2020-01-01",
        ".2020-03-01",
        ".2020-04-01",
    ]
    for new in (["2020-03-01"], pd.to_datetime(["2020-03-01"])):
        assert encoding.matrix(pd.DataFrame({"d": new})).tolist() == [[1, 0, 1, 0]]
    with pytest.raises(DataError, match=r"2020-03-02.*not seen"):
        encoding.matrix(pd.DataFrame({"d": ["2020-03-02"]}))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("wait", SPELLS),
        ("I(end - start)", SPELLS),
        ("log(end - start)", np.log(SPELLS)),
        ("I(end - start > 3)", SPELLS > 3),
        ("I(end > start)", SPELLS > 0),
        ("I(start == '2020-03-01')", ELAPSED == 60),
        ("I('2020-03' <= start)", ELAPSED >= 60),
        ("I(minimum(end, '2020-03-04') - start)", np.minimum(SPELLS, 63 - ELAPSED)),
        ("I(month - '2019m12')", np.tile([1, 2, 3, 4], 10)),
        ("I(month >= '2020Q2')", ELAPSED == 91),
    ],
)
def test_differences_count_days_or_periods(term, expected):
    np.testing.assert_array_equal(encoded(term, table())[1][:, 0], expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ start", r"I\(start - '2020-01-01'\) for the days.*C\(start\)"),
        ("y ~ log(month)", "for the months"),
        ("y ~ I(start + end)", "holds dates"),
        ("y ~ I(start > 2020)", "where a date is needed"),
        ("y ~ I(start > '01/02/2020')", "year first"),
        ("y ~ I(start > '2020-02-30')", "where a date is needed"),
        ("y ~ I(start - month)", "where a date is needed"),
        ("y ~ I(x - '2020-01-01')", "needs a column of dates"),
        ("y ~ I(start == '2020-01-02')", "never takes"),
        ("end ~ x", "subtract one date"),
    ],
)
def test_a_date_is_never_taken_for_a_number(formula, message):
    with pytest.raises(DataError, match=message):
        js.Linear(formula, table())


def test_dates_serve_as_groups_clusters_and_durations():
    data = table().assign(born=DATES - pd.Timedelta(days=2))
    rows = js.Hierarchical("y ~ x", data, group="start").rows
    groups = rows.categories(parse_formula("start ~ 1").response)
    assert groups.levels == ("2020-01-01", "2020-02-01", "2020-03-01", "2020-04-01")
    np.testing.assert_array_equal(groups.codes, np.arange(40) % 4)
    np.testing.assert_array_equal(np.ravel(rows.clusters("start")[0]), np.arange(40) % 4)
    dated = js.Duration("end - born ~ x", data, entry="I(start - born)")
    counted = js.Duration("t ~ x", data.assign(t=SPELLS + 2, t0=2), entry="t0")
    np.testing.assert_equal(tuple(dated.setup.data), tuple(counted.setup.data))


def test_a_saved_fit_with_dates_predicts_and_has_margins(tmp_path):
    data = table().assign(s=np.arange(40) % 3 > 0)
    outcome = "y ~ wait + C(start) + I(end > '2020-03-04')"
    fit = stated_fit(js.Heckman(outcome, "s ~ x + month", data))
    loaded = reopened(fit, tmp_path)
    pd.testing.assert_series_equal(loaded.predict(data), fit.predict())
    effects, slopes = loaded.margins().params, fit.params
    assert effects["start=2020-03-01"] == pytest.approx(slopes["outcome[C(start)[T.2020-03-01]]"])
    assert effects["end > '2020-03-04'"] == pytest.approx(slopes["outcome[I(end > '2020-03-04')]"])
    assert effects["wait"] == pytest.approx(slopes["outcome[wait]"])


def test_a_trend_in_a_date_is_held_at_its_mean_and_has_no_slope():
    fit = stated_fit(js.Linear("y ~ x + x:I(start - '2020-01-01')", table()))
    slope = fit.params.iloc[1] + fit.params.iloc[2] * ELAPSED.mean()
    with pytest.warns(IdentificationWarning, match="holds dates"):
        assert fit.margins(at="mean").params["x"] == pytest.approx(slope)


@pytest.mark.parametrize("length", ["D", "Q"])
def test_a_changepoint_is_reported_as_a_date(length, tmp_path):
    when = pd.period_range("2001-01-01", periods=40, freq=length)
    when = when.to_timestamp() if length == "D" else when
    data = table().assign(when=when, y=lambda d: d.y + 20 * (d.index > 24))[::-1]
    posterior = js.Changepoint("y ~ 1", data, time="when").sample(draws=500)
    loaded = reopened(posterior, tmp_path)
    assert loaded.changepoint_probabilities().idxmax() == when[24]
    assert loaded.params["changepoint"] == pytest.approx(24)
    last, since = {"D": ("2001-01-25", "days since"), "Q": ("2007Q1", "quarters since")}[length]
    summary = " ".join(loaded.summary().split())
    assert f"ends at {last}," in summary
    assert since in summary
    predicted = loaded.predict({"when": [last, "2030-01-01"]})
    np.testing.assert_allclose(predicted, loaded.params[["before[Intercept]", "after[Intercept]"]])


def reserved():
    rows = np.arange(40)
    names = {"yield": np.exp(table().y), "class": rows % 2 + 1, "lambda": rows % 5, "in": rows % 3}
    return table().assign(**names)


def test_reserved_names_stand_in_backticks(tmp_path):
    data = reserved()
    outcome = "log(`yield`) ~ `lambda` + I(`lambda`**2) + C(`in`)"
    fit = stated_fit(js.Treatment(outcome, "`class` ~ x", data, selected=2))
    assert "outcome[I(`class` == 2)]" in fit.kinds
    loaded = reopened(fit, tmp_path)
    pd.testing.assert_series_equal(loaded.predict(data), fit.predict())
    assert {"lambda", "in=1"} <= set(loaded.margins().params.index)
    smooth = js.Heckman("`yield` ~ s(`lambda`) + s(end - '2020-01-01')", "I(`in` > 0) ~ x", data)
    points = [term.points for term in smooth.design.smooths]
    assert points[0].tolist() == [0, 1, 2, 3, 4]
    assert points[1].tolist() == np.unique((ELAPSED + SPELLS)[data["in"] > 0]).tolist()
    for name in ("class", "`class`"):
        assert js.Hierarchical("`yield` ~ x", data, group=name).nobs == 40


@pytest.mark.parametrize("formula", ["y ~ C(class)", "log(yield) ~ x", "y ~ I(lambda**2)"])
def test_a_reserved_name_without_backticks_is_named(formula):
    with pytest.raises(FormulaError, match="write it in backticks"):
        parse_formula(formula)


def test_a_missing_date_drops_only_a_row_that_needs_it():
    data = table().assign(s=np.arange(40) % 3 > 0)
    data["end"] = data["end"].where(data.s & (data.index != 1))
    with pytest.warns(js.DataWarning, match="end: 1"):
        model = js.Heckman("end - start ~ I(end > '2020-03-04')", "s ~ x", data)
    assert model.nobs == 39
    fit = stated_fit(model)
    early, late = fit.predict({"end": ["2020-03-04", "2020-03-05"]})
    assert late - early == pytest.approx(fit.params.iloc[1])
