"""What users of Stata and R type at first gets an answer that says what to write."""

import re
from pathlib import Path

import pytest

import jaxsel as js
from jaxsel.data.formulas import parse_formula

from references import OUTCOME, SELECTION, mroz


@pytest.mark.parametrize(
    ("right", "advice"),
    [
        ("i.city", "write C(city)."),
        ("ib1.kidslt6", "write C(kidslt6)."),
        ("factor(city)", "write C(city)."),
        ("as.factor(city)", "write C(city)."),
        ("c.age", "write age."),
        ("city##c.age", "a * b"),
        ("I(age^2)", "I(x**2)"),
        ("ln(age)", "log()"),
        ("ifelse(age > 40, 1, 0)", "where("),
        ("kids* + age", "no wildcards"),
        ("age + kids*", "no wildcards"),
        (". - age", "no wildcards"),
    ],
)
def test_another_programs_formula_is_refused_with_ours(right, advice):
    with pytest.raises(js.JaxselError, match=re.escape(advice)):
        js.Probit(f"inlf ~ {right}", mroz())


def test_a_column_may_still_have_such_a_name():
    data = mroz().rename(columns={"age": "i.age", "educ": "years #"})
    assert "outcome[i.age]" in js.Probit("inlf ~ i.age + `years #`", data).fit().params


@pytest.mark.parametrize("right", ["kidslt6-kidsge6", "-kidsge6 + age", "age - age:kidsge6"])
def test_subtracting_what_was_never_added_warns(right):
    with pytest.warns(js.DataWarning, match="'- kidsge6' has no effect"):
        js.Probit(f"inlf ~ {right}", mroz())


@pytest.mark.parametrize(
    "right", ["a - 1", "0 + a", "a * b - a:b", "a + log( b) - log(b)", "I(a - b)", "a + `b` - b"]
)
def test_other_minus_signs_do_not_warn(right):
    assert parse_formula(f"y ~ {right}").doubts == ()


@pytest.mark.parametrize("name", ["wages.dta", Path("wages.dta")])
def test_a_files_name_is_not_a_table(name):
    with pytest.raises(js.DataError, match=re.escape("js.read_data('wages.dta')")):
        js.Probit("inlf ~ age", name)


def test_the_comparison_suggested_for_a_factor_of_three_levels_works():
    data = mroz().assign(work=lambda d: (d.inlf + (d.hours > 1500)).map({0: "a", 1: "b", 2: "c"}))
    with pytest.raises(js.DataError, match="two values") as refused:
        js.Probit("work ~ age", data)
    (suggested,) = re.findall(r"I\(.*\)", str(refused.value))
    assert js.Probit(f"{suggested} ~ age", data).fit().converged


def test_a_summary_says_whose_probability_it_gives():
    fit = js.Heckman(OUTCOME, SELECTION, mroz()).fit()
    assert "the probability that 'outcome' is observed" in fit.margins("probability").notes[0]
    assert "the probability that 'outcome' is observed" in fit.average("probability").notes[0]
