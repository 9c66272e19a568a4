"""Columns of awkward types, factors and their levels, and the limits on formulas."""

import datetime
import json
import pickle

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxsel as js
from jaxsel.data.encoding import encode
from jaxsel.data.formulas import parse_formula
from jaxsel.data.frames import as_frame, select_columns
from jaxsel.results.packing import Packer, unpack
from jaxsel.studies.config.schema import FitConfig
from jaxsel.studies.fits import build_models

from storages import STORAGES, table


def encoded(right, data):
    formula = parse_formula(f"~ {right}")
    return encode(formula, select_columns(as_frame(data), formula.variables))


def values(term, data):
    return encoded(f"0 + {term}", data)[1][:, 0]


def through_json(value):
    packer = Packer()
    return unpack(json.loads(json.dumps(packer.pack(value))), packer.arrays)


@pytest.fixture
def stata(tmp_path):
    """`sector` has the codes 10, 20 and 30, and `union` the labels no and yes."""
    return STORAGES["stata"](table(), tmp_path)


def test_the_columns_of_a_config_do_not_overflow(tmp_path):
    STORAGES["parquet"](table(), tmp_path)
    config = {
        "data": "table.parquet",
        "columns": {"square": "exper**2", "both": "works + union"},
        "models": {"one": {"model": "Linear", "formula": "y ~ square + both"}},
    }
    frame = build_models(FitConfig.model_validate(config), tmp_path)["one"].stored_data()
    assert frame.square.tolist() == (table().exper ** 2).tolist()
    assert frame.both.tolist() == (table().works + table().union).tolist()


def test_long_identifiers_keep_their_last_digit():
    ids = 2**60 + np.arange(40) % 4
    for stored in (ids, pd.array(ids, "Int64"), ids.astype(object), ids.astype("uint64")):
        assert values("I(id % 2)", {"id": stored}).tolist() == (ids % 2).tolist()
        assert values(f"I(id == {2**60 + 1})", {"id": stored}).sum() == 10
        np.testing.assert_array_equal(values("id:I(id)", {"id": stored}), ids.astype(float) ** 2)
    gapped = [*ids.tolist(), None]
    for data in ({"id": pd.array(gapped, "Int64")}, pl.DataFrame({"id": gapped})):
        assert through_json(select_columns(as_frame(data), ["id"])).id.nunique() == 4


def test_a_limit_meets_a_float32_column_and_one_that_censors_no_row_warns():
    frame = table().assign(y=lambda d: d.y.clip(0.1, 2.1))
    expected = (frame.y == 2.1) * 1 - (frame.y == 0.1)
    narrow = frame.astype({"y": "float32"})
    for lower, upper in ((0.1, 2.1), (narrow.y.min(), narrow.y.max())):
        sides = js.Tobit("y ~ x", narrow, lower=lower, upper=upper).design.arrays.sides[0]
        assert sides[: len(frame)].tolist() == expected.tolist()
    with pytest.warns(js.DataWarning, match=r"upper=2\.2 censors no row.*2\.1"):
        js.Tobit("y ~ x", frame, lower=0.1, upper=2.2)


def test_levels_computed_from_whole_numbers_or_truth_values_keep_their_names():
    for term, level in (
        ("exper // 30", "1"),
        ("(x > 0) * (w > 0)", "True"),
        ("kids / 3 > 0", "True"),
    ):
        assert encoded(f"C({term})", table())[0].columns[1] == f"C({term})[T.{level}]"


def test_a_categorical_of_numbers_is_a_factor_in_new_rows_too():
    encoding, matrix = encoded("region", table().astype({"region": "category"}))
    np.testing.assert_array_equal(matrix, encoded("C(region)", table())[1])
    for new in ([1, 2, 3], [1.0, 2.0, 3.0], pd.Categorical([1, 2, 3], [3, 2, 1])):
        found = encoding.matrix(pd.DataFrame({"region": new}))
        assert found.tolist() == [[1, 0, 0], [1, 1, 0], [1, 0, 1]]
    truths = encoded("C(union)", table().astype({"union": bool}))[0]
    assert truths.matrix(pd.DataFrame({"union": [0, 1]}))[:, 1].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("right", "new", "message"),
    [
        ("sector", {"sector": [1, 2]}, "1, 2 of 'sector' was not seen"),
        ("sector", {"sector": ["bank"]}, "'bank' of 'sector' was not seen"),
        ("I(sector == 'farm')", {"sector": ["Farm"]}, "'Farm' of 'sector' was not seen"),
        ("C(region)", {"region": [4]}, "4 of 'region' was not seen"),
        ("C(region // 2)", {"region": [4]}, "was not seen"),
        ("x", {"x": ["1.5"]}, "'x' held numbers"),
        ("I(region == 1)", {"region": ["north"]}, "'region' held numbers"),
    ],
)
def test_new_values_of_the_wrong_kind_are_refused(right, new, message):
    with pytest.raises(js.DataError, match=message):
        encoded(right, table())[0].matrix(pd.DataFrame(new))


def test_an_undefined_level_is_not_the_base():
    with pytest.raises(js.DataError, match="undefined"):
        encoded("C(sign(sqrt(x)))", table())
    encoding = encoded("C(sign(sqrt(kids)))", table())[0]
    assert np.isnan(encoding.matrix(pd.DataFrame({"kids": [-1, 1]}))[:, 1]).tolist() == [
        True,
        False,
    ]


def test_labelled_variables_compare_by_code_or_label_wherever_they_go(stata):
    sector, union = table().sector, table().union
    terms = {
        "I(sector != 10)": sector != "farm",
        "I(sector != 'farm')": sector != "farm",
        "I(15 < sector)": sector != "farm",
        "I(sector >= 'shop')": sector == "shop",
        "I(union == 'yes')": union == 1,
    }
    kept = stata.assign(other=1)[stata.index >= 0]
    for frame in (stata, kept, through_json(kept), pickle.loads(pickle.dumps(kept)), dict(kept)):
        for term, expected in terms.items():
            assert values(term, frame).tolist() == expected.tolist()
    merged = stata.merge(pd.DataFrame({"group": range(12)})).rename(columns={"sector": "trade"})
    assert values("I(trade == 20)", merged).sum() == (sector == "mill").sum()


def test_new_rows_give_a_labelled_variable_by_code_or_label(stata):
    right = "0 + I(sector != 10) + C(sector, Treatment(30)) + I(union == 'yes')"
    encoding = encoded(right, stata)[0]
    for new in (
        {"sector": [20, 30], "union": [1, 0]},
        {"sector": ["mill", "shop"], "union": ["yes", "no"]},
    ):
        assert encoding.matrix(pd.DataFrame(new)).tolist() == [[1, 0, 1, 0, 1], [1, 0, 0, 1, 0]]
    columns = encoded("C(sector, Treatment(30))", stata)[0].columns
    assert [name.rpartition(".")[2] for name in columns[1:]] == ["farm]", "mill]"]


def test_arguments_name_a_level_by_code_or_label(stata):
    def coded(model, equation="outcome"):
        return model.design.equations[equation].values.tolist()

    two = stata[stata.sector != "shop"]
    for level in (10, "10", "farm"):
        expected = (two.sector == "farm").tolist()
        assert coded(js.Probit("sector ~ x", two, positive=level)) == expected
        assert (
            coded(js.Heckman("y ~ x", "sector ~ w", two, selected=level), "selection") == expected
        )
    assert coded(js.Probit("union ~ x", stata, positive="no")) == (stata.union == 0).tolist()
    expected = table().sector.map({"shop": 0, "farm": 1, "mill": 2}).tolist()
    for levels in ([30, 10, 20], ["shop", "farm", "mill"]):
        assert coded(js.OrderedProbit("sector ~ x", stata, levels=levels)) == expected
        choice = js.MultinomialProbit("sector ~ x", stata, levels=levels).setup.data.response
        assert choice.tolist() == expected


@pytest.mark.parametrize("test", ["sector != 1", "sector == 'Farm'", "'bank' == sector"])
def test_comparing_a_factor_with_a_value_that_it_never_takes_is_refused(test, stata):
    for frame in (table(), stata):
        for make in (
            lambda d: js.Probit(f"works ~ I(x * ({test}))", d),
            lambda d: js.Probit(f"I(({test}) & (w > 0)) ~ x", d),
            lambda d: js.Duration("time ~ x", d, event=test),
        ):
            with pytest.raises(js.DataError, match="never takes"):
                make(frame)
    with pytest.raises(js.DataError, match="compared with the text"):
        encoded("I(region == '1')", table())


def test_a_table_of_format_1_is_read_as_its_model_read_it():
    arrays = {"x": np.float32([2.1, 3]), "codes": np.array([0, 1]), "rows": np.array([0, 1])}
    words = {"$codes": {"$array": "codes", "dtype": "int8"}, "levels": ["a", "b"], "ordered": None}
    columns = [["x", {"$array": "x", "dtype": "float32"}], ["g", words]]
    rows = {"$array": "rows", "dtype": "int64"}
    frame = unpack({"$table": columns, "index": rows, "index_name": None}, arrays)
    for stored in (frame, through_json(frame)):
        assert values("I(x * (g != 'c'))", stored).tolist() == arrays["x"].tolist()


@pytest.mark.parametrize("right", ["x + x**2", "x^2", "w + x:x", "x * w * x"])
def test_a_term_crossed_with_itself_warns(right):
    with pytest.warns(js.DataWarning, match=r"write I\(x\*\*2\)"):
        js.Linear(f"y ~ {right}", table())
    assert encoded("(x + w)**2", table())[0].columns == ("Intercept", "x", "x:w", "w")


def test_quoted_names_are_not_confused_with_others():
    data = {"a b": [1.0], "a_b": [10.0], "a b c": [100.0], "g": [1e3], "class": [1e4], "log": [1.0]}
    assert values("I(`a b` + a_b)", data) == 11
    assert values("I(`a b c` + `a b` + `class`)", data) == 10_101
    assert values("log10(`g`)", data) == 3
    assert values("I(log(log) + log)", data) == 1


def test_polars_and_arrow_keep_the_order_of_levels():
    words, order = ["mid", "low", "high"] * 4, ["low", "mid", "high"]
    enum = pl.Series("g", words, pl.Enum(order))
    arrow = pa.table({"g": pa.array(pd.Categorical(words, order, ordered=True))})
    for data in (enum.to_frame(), {"g": enum}, arrow):
        assert encoded("g", data)[0].columns == ("Intercept", "g[T.mid]", "g[T.high]")
        assert values("I(g > 'low')", data).tolist() == [1, 0, 1] * 4


DAYS = pd.date_range("2020-03-27", periods=4, name="day")


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.tz_localize("Europe/Kyiv"),
        DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=2))),
        DAYS.insert(1, pd.NaT)[:4],
        DAYS.to_period("Q"),
        DAYS - DAYS[0],
        pd.Index(DAYS.date),
        pd.MultiIndex.from_arrays([["a", "a", "b", "b"], DAYS], names=["firm", None]),
        pd.Index(["a", 1, (2, "b"), 2.5]),
        pd.Index(["a", "b", None, "a"]),
        pd.Index([1, None, 3, 4], dtype="Int64"),
        pd.interval_range(0, 4),
        pd.CategoricalIndex(pd.cut([1, 2, 3, 9], [-np.inf, 2.5, np.inf])),
        pd.CategoricalIndex(pd.cut(DAYS, 2)),
    ],
)
def test_a_stored_table_keeps_its_index_and_its_types(index):
    frame = pd.DataFrame({"x": [1.0, 2, 3, 4], "same": index.to_flat_index()}, index)
    pd.testing.assert_frame_equal(through_json(frame), frame, check_freq=False)


def test_a_saved_fit_predicts_with_dated_rows_and_a_cut_factor(tmp_path):
    frame = table().assign(band=lambda d: pd.cut(d.exper, [-1, 10, 30, np.inf]))
    frame.index = pd.MultiIndex.from_product([["a", "b"], pd.date_range("2020", periods=120)])
    fit = js.Linear("y ~ x + band", frame).fit()
    fit.save(tmp_path / "fit.nc")
    loaded = js.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(loaded.predict(), fit.predict())
    pd.testing.assert_series_equal(loaded.predict(frame[:5]), fit.predict()[:5])


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("I(x + I(9)**I(9)**I(9))", "constant is too large"),
        ("I(x + abs(9)**9**9)", "constant is too large"),
        (":".join(f"bs({name}, df=50)" for name in ("x", "w", "y", "time")), "2,000 columns"),
        ("bs(bs(x, df=50), df=50)", "inside another"),
        ("I(poly(x, 1) * w)", "polynomial and a column"),
        ("C(w / 10)", "levels on 240 rows"),
        ("x**0.5", r"inside I\(\)"),
        ("(a + b + c + d + e + f + g + h + i + j + k)**11", "2,000 terms"),
        ("center(x * (sector == 'a\"b'))", "a quotation mark"),
        ("scale(x, _state=1)", "no such argument"),
        ("I(x.sum())", "it calls"),
    ],
)
def test_formulas_past_a_limit_are_refused(right, message):
    with pytest.raises(js.JaxselError, match=message):
        encoded(right, table())


def test_ten_variables_to_the_fourth_are_385_terms():
    assert len(parse_formula(f"y ~ 0 + ({' + '.join('abcdefghij')})**4").terms) == 385


@pytest.mark.parametrize("base", ["a", "b + a", "c + a + d + b", "a * b", "a:b + c + b:d + a"])
def test_powers_give_formulaics_terms_in_its_order(base):
    for power in range(1, 6):
        expected = formulaic.Formula(f"({base})**{power}", _ordering="none")
        assert str(parse_formula(f"~ ({base})**{power}").parsed) == str(expected)
    assert len(parse_formula(f"~ ({base})**999999999").terms) == len(expected)
