"""Data files as people save them, and the formulas and configs that come with them."""

import numpy as np
import pandas as pd
import pytest

import jaxsel as js
from jaxsel.studies.config.reading import read_toml

from references import OUTCOME, SELECTION, mroz, simulated

CLEAN = "wage,années d'école,town\n1.5,12,Malmö\n,9,Köln\n1234.25,16,Malmö\n"
EXPECTED = {
    "wage": [1.5, np.nan, 1234.25],
    "années d'école": [12, 9, 16],
    "town": ["Malmö", "Köln", "Malmö"],
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "plain": CLEAN.encode(),
    "byte_order_mark": CLEAN.encode("utf-8-sig"),
    "utf16_tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16_unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "decimal_commas": EUROPEAN.encode(),
    "grouped_digits": EUROPEAN.replace("1234", "1.234").encode(),
    "excel_hint": f"sep=;\n{EUROPEAN}".encode(),
    "title": f"Survey of wages,,\n\n{CLEAN}".encode(),
    "blank_rows": CLEAN.replace("\n", "\n,,\n\n").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "trailing_separators": CLEAN.replace("\n", ",\n").encode(),
    "stata_missing": CLEAN.replace("\n,9", "\n.,9").encode(),
    "r_missing": CLEAN.replace("\n,9", "\nNA,9").encode(),
}


def assert_clean(frame):
    assert list(frame) == list(EXPECTED) and frame.town.tolist() == EXPECTED["town"]
    np.testing.assert_array_equal(frame.iloc[:, :2], pd.DataFrame(EXPECTED).iloc[:, :2])


@pytest.mark.parametrize("name", VARIANTS)
def test_text_variants_give_the_clean_table(name, tmp_path):
    (tmp_path / "data.csv").write_bytes(VARIANTS[name])
    assert_clean(js.read_data(tmp_path / "data.csv"))


def test_excel_parquet_and_stata(tmp_path):
    frame = pd.DataFrame(EXPECTED)
    frame.to_parquet(tmp_path / "data.parquet")
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        frame.to_excel(book, sheet_name="wages", index=False, startrow=2, na_rep="NA")
        book.sheets["wages"]["A1"] = "Survey of wages"
        frame.to_excel(book, sheet_name="copy", index=False)
    assert_clean(js.read_data(tmp_path / "data.parquet"))
    assert_clean(js.read_data(tmp_path / "data.xlsx", sheet="wages"))
    with pytest.raises(js.DataError, match="sheet="):
        js.read_data(tmp_path / "data.xlsx")

    coded = pd.DataFrame({"works": [0, 1, 1], "health": [3, 1, 2], "age": [30, 99, 41]})
    labels = {
        "works": {0: "home", 1: "job"},
        "health": {1: "poor", 2: "fair", 3: "good"},
        "age": {99: "99+"},
    }
    coded.to_stata(tmp_path / "data.dta", write_index=False, value_labels=labels)
    read = js.read_data(tmp_path / "data.dta")
    assert list(read.health.cat.categories) == ["poor", "fair", "good"] and read.health[0] == "good"
    assert (read.works.tolist(), read.age.tolist()) == ([0, 1, 1], [30, 99, 41])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1.234;2\n5.678;3\n", "decimal="),
        ("a;b\n1.5;2,5\n", "decimal"),
        ("a,b,c\n1,2,3\n4,5\n", "Row 3"),
        ("a,a\n1,2\n", "several columns"),
        ("1,2\n3,4\n", "column names"),
        ("", "empty"),
    ],
)
def test_ambiguous_files_name_the_cause(text, message, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(js.DataError, match=message):
        js.read_data(tmp_path / "data.csv")


def test_a_stray_word_never_makes_a_factor(tmp_path):
    frame = mroz().astype({"educ": object})
    frame.loc[17, "educ"] = "twelve"
    frame.to_csv(tmp_path / "data.csv", index=False)
    with pytest.raises(js.DataError, match="'twelve' in row 17"):
        js.Heckman(OUTCOME, SELECTION, js.read_data(tmp_path / "data.csv"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_configs_saved_on_windows_load(encoding, tmp_path):
    (tmp_path / "a.toml").write_bytes("title = \"Löhne\"\r\ndata = 'x\\y.csv'\r\n".encode(encoding))
    assert read_toml(tmp_path / "a.toml") == {"title": "Löhne", "data": "x\\y.csv"}
    (tmp_path / "b.toml").write_text('data = "C:\\Users\\y.csv"')
    with pytest.raises(js.ConfigError, match="forward slashes"):
        read_toml(tmp_path / "b.toml")


@pytest.mark.parametrize(
    "line", ["title =\u00a0'Wages'", "title = \u201cWages\u201d", "x = \u22121"]
)
def test_a_config_copied_from_a_page_is_told_what_to_type_again(line, tmp_path):
    (tmp_path / "a.toml").write_text(f"seed = 1\n{line}\n", encoding="utf-8")
    with pytest.raises(js.ConfigError, match=r"line 2.* Type it again"):
        read_toml(tmp_path / "a.toml")


def test_a_garbled_config_is_not_sent_to_an_option_that_it_lacks(tmp_path):
    (tmp_path / "a.toml").write_text("title = 'Зарплата'", encoding="cp1251")
    with pytest.warns(js.DataWarning, match=r"save it as UTF-8\.$"):
        read_toml(tmp_path / "a.toml")


def test_tables_of_any_kind_with_any_names_and_in_any_order_agree():
    import polars

    frame, names = simulated(), {"x": "années d'école", "y": "log wage"}
    expected = js.Heckman("y ~ x", "s ~ x + w", frame).fit("twostep").params.to_numpy()
    formulas = "`log wage` ~ `années d'école`", "s ~ `années d'école` + w"
    frame = frame.rename(columns=names)
    arrays = {name: values.to_numpy() for name, values in frame.items()}
    shuffled = [frame.sample(frac=1, random_state=seed).set_axis([0] * 500) for seed in range(3)]
    for data in (
        arrays,
        polars.DataFrame(arrays, nan_to_null=True),
        frame.convert_dtypes(),
        *shuffled,
    ):
        np.testing.assert_allclose(
            js.Heckman(*formulas, data).fit("twostep").params, expected, rtol=1e-9
        )


@pytest.mark.parametrize(
    "term",
    [
        "open('{path}', 'w')",
        "np.save('{path}', educ)",
        "I(educ.to_csv('{path}'))",
        "{{educ.__class__}}",
        "I([open('{path}', 'w') for _ in educ])",
        "I((lambda: open('{path}', 'w'))())",
        "C(educ, open('{path}', 'w'))",
        "I(educ - educ.mean())",
        "I(educ + 9**9**9)",
        "poly(educ, 1000000)",
    ],
)
def test_formulas_cannot_run_code(term, tmp_path):
    term = term.format(path=(tmp_path / "made").as_posix())
    for formula in (f"inlf ~ {term}", f"{term} ~ educ"):
        with pytest.raises(js.FormulaError):
            js.Probit(formula, mroz())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("person", "ID column"),
        ("*".join(f"x{k}" for k in range(30)), "expands to more"),
        ("(" * 50 + "educ" + ")" * 50, "nest"),
        ("educ + " * 5000 + "age", "characters"),
    ],
    ids=["levels", "terms", "nesting", "length"],
)
def test_limits_refuse_and_say_why(right, message):
    with pytest.raises(js.JaxselError, match=message):
        js.Probit(f"inlf ~ {right}", mroz().assign(person=[f"p{k}" for k in range(753)]))


def test_a_code_page_that_looks_wrong_is_mentioned_and_can_be_named(tmp_path):
    path = tmp_path / "data.csv"
    path.write_bytes("town,x\n\u041a\u0438\u0435\u0432,1.5\n".encode("cp1251"))
    with pytest.warns(js.DataWarning, match="Windows-1252"):
        assert js.read_data(path).x.item() == 1.5
    assert js.read_data(path, encoding="cp1251").town.item() == "\u041a\u0438\u0435\u0432"


@pytest.mark.parametrize("source", ["csv", "xlsx", "dta", "parquet", "numpy_nullable", "pyarrow"])
def test_text_is_a_factor_from_every_source(source, tmp_path):
    frame = js.datasets.mroz()[["inlf", "lwage", "educ", "kidslt6", "city"]]
    frame["city"] = frame.city.map({0: "rural", 1: "urban"}).where(frame.index != 1)
    frame["inlf"] = frame.inlf.map({0: "no", 1: "yes"})
    path = tmp_path / f"data.{source}"
    writers = {"csv": frame.to_csv, "xlsx": frame.to_excel, "dta": frame.to_stata}
    if source in ("numpy_nullable", "pyarrow"):
        table = frame.convert_dtypes(dtype_backend=source)
    else:
        writers.get(source, frame.to_parquet)(path)
        table = js.read_data(path)
    formulas = "lwage ~ educ + city", "inlf ~ educ + kidslt6 + I(city == 'urban')"
    with pytest.warns(js.DataWarning, match="city: 1"):
        found, expected = (js.Heckman(*formulas, d).fit("twostep") for d in (table, frame))
    pd.testing.assert_series_equal(found.params, expected.params)
    found.save(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(js.load(tmp_path / "fit.nc").predict(), expected.predict())
