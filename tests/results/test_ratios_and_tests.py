"""Odds and hazard ratios, tests of whole terms, and likelihood-ratio tests."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import jaxsel as js
from jaxsel.results.terms import labels_of_term

from stated import stated_fit


@pytest.fixture(scope="module")
def women():
    return js.datasets.mroz().assign(band=lambda d: d.age // 10)


def test_an_odds_ratio_is_that_of_the_two_by_two_table(women):
    counts = women.groupby([women.kidslt6 > 0, "inlf"]).size().to_numpy()
    ratio, error = counts[0] * counts[3] / (counts[1] * counts[2]), np.sqrt(np.sum(1 / counts))
    ratios = (
        js.Logit("inlf ~ young", women.assign(young=1 * (women.kidslt6 > 0))).fit().odds_ratios()
    )
    (row,) = ratios.table().itertuples()
    assert (row.estimate, row.std_error) == pytest.approx((ratio, ratio * error))
    assert row.z == pytest.approx(np.log(ratio) / error)
    assert row.lower == pytest.approx(ratio * np.exp(-stats.norm.ppf(0.975) * error))
    assert "Odds ratios" in str(ratios)
    with pytest.raises(js.OptionError, match="derived"):
        ratios.predict()


def test_a_hazard_ratio_is_that_of_the_crude_rates(women):
    spells = women.assign(old=1 * (women.age > 45))
    rates = spells.groupby("old").inlf.sum() / spells.groupby("old").educ.sum()
    fit = js.Duration("educ ~ old", spells, event="inlf").fit()
    assert fit.hazard_ratios().params.to_dict() == {
        "outcome[old]": pytest.approx(rates[1] / rates[0])
    }
    with pytest.raises(js.OptionError, match="Logit"):
        fit.odds_ratios()


def test_a_rate_ratio_is_that_of_the_predicted_counts(women):
    fit = stated_fit(js.System({"kids": js.count("kidsge6 ~ city + age")}, women))
    rural, urban = fit.average(at={"city": [0, 1]}).params
    assert fit.rate_ratios().params["kids[city]"] == pytest.approx(urban / rural)


COLUMNS = ["x", "x2", "C(g)[T.(0, 5]]", "C(g)[T.b:c]", "C(g)[T.b:c]:x", "h[T.1]:C(g, 2)[T.a]"]


@pytest.mark.parametrize(
    "name, expected",
    [
        ("a[x]", ["a[x]"]),
        ("x", ["a[x]", "b[x]"]),
        ("a[g]", ["a[C(g)[T.(0, 5]]]", "a[C(g)[T.b:c]]"]),
        ("b[C(g)]", ["b[C(g)[T.(0, 5]]]", "b[C(g)[T.b:c]]"]),
        ("a[x:g]", ["a[C(g)[T.b:c]:x]"]),
        ("a[g : h]", ["a[h[T.1]:C(g, 2)[T.a]]"]),
        ("a[h]", []),
    ],
)
def test_a_term_stands_for_its_own_columns_alone(name, expected):
    kinds = {f"{equation}[{column}]": "coefficient" for equation in "ab" for column in COLUMNS}
    assert labels_of_term(name, kinds) == expected


def test_tests_of_a_factor_agree_with_least_squares(women):
    small, large = (
        js.Linear(text, women).fit() for text in ("educ ~ exper", "educ ~ exper + C(band)")
    )
    dummies = np.eye(7)[women.band][:, 3:]
    squares = [
        np.linalg.lstsq(np.column_stack([part, women.exper]), women.educ, rcond=None)[1][0]
        for part in (dummies.sum(axis=1), dummies)
    ]
    wald, ratio = large.wald_test("band"), js.lr_test(large, small)
    assert wald.df == ratio.df == 3
    assert wald.statistic == pytest.approx(len(women) * (squares[0] / squares[1] - 1))
    assert ratio.statistic == pytest.approx(len(women) * np.log(squares[0] / squares[1]))
    assert ratio.p_value == pytest.approx(stats.chi2.sf(ratio.statistic, 3))
    with pytest.raises(js.OptionError, match="no parameter 'bnad'"):
        large.wald_test("bnad")


def test_normal_against_t_errors_is_a_test_on_the_edge(women):
    with pytest.warns(js.BoundaryWarning, match="look normal"):
        normal, t = (js.Linear("age ~ exper", women, errors=law).fit() for law in ("normal", "t"))
    assert js.lr_test(normal, t).p_value == 1
    normal, t = (js.Linear("nwifeinc ~ educ", women, errors=law).fit() for law in ("normal", "t"))
    test = js.lr_test(normal, t)
    # The fit's own test holds nu at a very large value, which is not quite the normal law.
    assert test.statistic == pytest.approx(t.tests.statistic["normality"], rel=1e-4)
    assert test.p_value / stats.chi2.sf(test.statistic, 1) == pytest.approx(0.5)


@pytest.mark.parametrize("errors", ["normal", js.Copula("clayton")], ids=["normal", "clayton"])
def test_that_two_regimes_share_their_errors_is_no_test_on_the_edge(women, errors):
    works = "inlf ~ educ + kidslt6"
    shared = stated_fit(js.Treatment("faminc ~ educ + inlf", works, women, errors=errors))
    apart = stated_fit(js.Roy("faminc ~ educ", works, women, errors=errors))
    with pytest.warns(js.IdentificationWarning, match="still a special case") as caught:
        test = js.lr_test(
            replace(shared, loglik=-5.0, parameter_count=8), replace(apart, parameter_count=11)
        )
    assert test.tolist() == pytest.approx([8, 3, stats.chi2.sf(8, 3)])
    assert len(caught) == 1 and "lambda" not in str(caught[0].message)


def test_a_likelihood_ratio_test_refuses_what_it_cannot_judge(women):
    def fit(terms, rows=women, **options):
        return js.Linear(f"educ ~ {terms}", rows).fit(**options)

    with pytest.raises(js.DataError, match="different rows"):
        js.lr_test(fit("exper"), fit("exper + age", women[1:]))
    with pytest.raises(js.OptionError, match="wald_test"):
        js.lr_test(fit("exper"), fit("exper + age", cov="robust"))
    with pytest.raises(js.OptionError, match="special case"):
        js.lr_test(fit("exper"), fit("age"))
    with pytest.warns(js.IdentificationWarning, match=r"outcome\[exper\]"):
        js.lr_test(fit("exper"), fit("age + nwifeinc"))
