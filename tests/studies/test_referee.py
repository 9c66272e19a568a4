"""The report for a referee: each figure beside the call that should give it."""

import re

import numpy as np
import pytest
from scipy import stats

import jaxsel as js
from jaxsel.cli import main
from jaxsel.studies.referee import run

from references import OUTCOME, SELECTION, assert_matches, mroz, simulated

CLAYTON = js.Copula("clayton"), js.Copula("clayton", rotation=90)
EXCLUDED = ("nwifeinc", "age", "kidslt6", "kidsge6")


@pytest.fixture(scope="module")
def report():
    model = js.Heckman(OUTCOME, SELECTION, mroz(), errors="t", nu=4)
    return js.referee(model, ["educ", "exper"], rho=[-0.6, 0, 0.6], copulas=CLAYTON)


def test_each_row_is_its_own_method(report):
    assert list(report.fits) == [
        "least squares",
        "two-step",
        "normal",
        "t",
        "Clayton",
        "Clayton 90",
    ]
    assert_matches(report.fits["normal"], "mroz_normal")
    assert_matches(report.fits["t"], "mroz_t")
    assert_matches(report.fits["two-step"], "mroz_twostep")
    turned = js.Heckman(OUTCOME, SELECTION, mroz(), errors=CLAYTON[1]).fit()
    table, methods = report.table().loc["outcome[educ]"], report.methods()
    np.testing.assert_array_equal(table.loc["Clayton 90"], turned.table().loc["outcome[educ]"])
    assert methods.aic["Clayton 90"] == turned.aic and methods.tau["Clayton 90"] <= 0
    workers = mroz().query("inlf == 1")
    x = np.column_stack([workers.inlf, workers[["educ", "exper", "expersq"]]])
    assert table.estimate["least squares"] == pytest.approx(np.linalg.lstsq(x, workers.lwage)[0][1])
    assert methods.aic["least squares"] == pytest.approx(2 * 13 + 2 * 832.901165)


def test_the_strength_of_the_exclusion_restriction(report):
    data, found = mroz(), report.exclusion
    probit = js.Probit(SELECTION, data).fit()
    assert found.columns == EXCLUDED
    assert found.statistic == pytest.approx(probit.wald_test(EXCLUDED).statistic, rel=1e-5)
    index, workers = probit.predict(kind="latent")[data.inlf == 1], data[data.inlf == 1]
    mills = stats.norm.pdf(index) / stats.norm.cdf(index)
    columns = np.column_stack([mills, workers[["educ", "exper", "expersq"]]])
    assert found.inflation == pytest.approx(np.linalg.inv(np.corrcoef(columns.T))[0, 0], rel=1e-5)


def test_the_text_and_the_page_hold_the_same_figures(report):
    text, page = repr(report), report.to_html()
    for shown in ("0.1075 (0.0141)", "1693.8", "significantly above 0 throughout", "chi2(4)"):
        assert shown in text and shown in page
    sources = re.findall(r'(?:src|href)="([^"]{0,22})', page)
    assert sources == ["data:image/png;base64,"] * 2 and "<script" not in page
    assert max(map(len, text.splitlines())) <= 100


def test_long_names_do_not_widen_the_text():
    names = {name: f"years_of_{name}_at_interview" for name in ("educ", "exper", "expersq")}
    outcome, selection = (
        re.sub(r"\w+", lambda word: names.get(word[0], word[0]), text)
        for text in (OUTCOME, SELECTION)
    )
    model = js.Heckman(outcome, selection, mroz().rename(columns=names))
    text = repr(js.referee(model, rho=[-0.6, 0, 0.6], copulas=[]))
    tables = text[text.index("\n\n") :]
    assert max(map(len, tables.splitlines())) <= 100
    assert tables.count("0.1075 (0.0141)") == 1 and tables.count("1693.8") == 1


def test_by_default_every_family_but_the_normal_model_is_tried_at_every_rotation():
    assert len(run._copulas(None)) == 3 + 3 * 4


def test_weights_and_clusters_reach_every_fit_and_warnings_come_once():
    data = simulated().assign(village=np.arange(500) // 10).rename(columns={"x": "<x>"})
    weights = {"weights": 1 + np.arange(500) % 3, "weight_type": "sampling"}
    model = js.Heckman("y ~ `<x>`", "s ~ `<x>`", data, **weights)
    with pytest.warns(js.IdentificationWarning, match="no exclusion restriction") as caught:
        report = js.referee(model, rho=[-0.1, 0, 0.1], copulas=[], cluster="village")
    assert len(caught) == 1 and report.methods().aic.isna().all()
    fits = [*report.fits.values(), *report.sensitivity.fits.values()]
    assert {fit.cov_type for fit in fits} == {"cluster, 50 clusters"}
    assert "No variable is excluded" in repr(report) and "<x>" not in report.to_html()


def test_rows_without_a_cluster_are_not_blamed_on_one_method():
    data = mroz().assign(town=lambda frame: frame.age.where(frame.index > 4))
    model = js.Heckman(OUTCOME, SELECTION, data)
    with pytest.warns(js.DataWarning, match="Dropped 5 rows"):
        text = str(js.referee(model, ["educ"], rho=[0, 0.3], copulas=[], cluster="town"))
    assert text.count("Dropped 5 rows") == text.count("Warning: Dropped 5 rows") == 1


def test_a_regressor_of_the_outcome_under_another_name_is_not_counted_as_excluded():
    model = js.Heckman("y ~ x", "s ~ score + w", simulated().assign(score=lambda d: 10 + 2 * d.x))
    assert js.referee(model, rho=[-0.1, 0, 0.1], copulas=[]).exclusion.columns == ("w",)


def test_the_command_prints_the_table_and_writes_the_page(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(run, "_copulas", lambda stated: {})
    flags = ["--outcome", OUTCOME, "--selection", SELECTION, "--parameter", "educ"]
    with pytest.raises(SystemExit) as ended:
        main(["referee", "mroz", *flags, "--rho", "-0.2", "0.3", "--out", str(tmp_path / "a.html")])
    printed = capsys.readouterr().out
    assert not ended.value.code and "fixed at values from -0.2 to 0.3" in printed
    assert "outcome[educ]" in printed and "outcome[exper]" not in printed
    assert "fixed at values from -0.2 to 0.3" in (tmp_path / "a.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": "edcu"}, "'educ'"),
        ({"copulas": ["frank"]}, "js.Copula"),
        ({"cov": "bootstrap"}, "'robust'"),
        ({"page": "no/such/folder.html"}, "a folder that exists"),
        ({"model": js.Heckman(OUTCOME, SELECTION, mroz(), rho="~ age")}, "constant sigma and rho"),
        ({"model": "lwage ~ educ"}, "Heckman or Treatment"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(js.JaxselError, match=message):
        js.referee(**{"model": js.Heckman(OUTCOME, SELECTION, mroz())} | options)
