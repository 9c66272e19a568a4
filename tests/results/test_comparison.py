"""Only likelihoods of the same thing are compared."""

import numpy as np
import pytest

import jaxsel as js

from references import mroz
from stated import stated_fit

DATA = mroz().assign(
    years=lambda d: d.exper + 1, start=lambda d: d.exper // 2, unit=lambda d: d.index % 30
)
COUNT = {"kids": js.count("kidsge6 ~ educ")}


def compared(*models):
    return js.compare([stated_fit(model) for model in models])


def duration(**options):
    return js.Duration("years ~ educ", DATA, event="city", **options)


REFUSED = {
    "tobit": lambda: (js.Tobit("hours ~ educ", DATA), js.Linear("hours ~ educ", DATA)),
    "probit": lambda: (js.Linear("inlf ~ educ", DATA), js.Probit("inlf ~ educ", DATA)),
    "count": lambda: (js.System(COUNT, DATA), js.Linear("kidsge6 ~ educ", DATA)),
    "ordered": lambda: (js.OrderedProbit("kidslt6 ~ educ", DATA), js.SUR("kidslt6 ~ educ", DATA)),
    "choice": lambda: (js.MultinomialProbit("city ~ educ", DATA), js.Linear("city ~ educ", DATA)),
    "top": lambda: (js.Tobit("educ ~ age", DATA, lower=5, upper=x) for x in (17, None)),
    "periods": lambda: (duration(), duration(discrete=True)),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_density_is_not_compared_with_a_probability(case):
    with pytest.raises(js.DataError, match=r"a density and .* a probability"):
        compared(*REFUSED[case]())


def test_other_limits_entries_and_weights_are_refused():
    with pytest.raises(js.DataError, match="different limits"):
        compared(*(js.Tobit("hours ~ educ", DATA, lower=limit) for limit in (0, 5)))
    with pytest.raises(js.DataError, match="times of entry"):
        compared(duration(), duration(entry="start"))
    for make in (js.Linear, js.Probit):
        models = [
            make(f"inlf ~ {x}", DATA, weights="age", weight_type="sampling") for x in ["1", "educ"]
        ]
        with pytest.raises(js.OptionError, match="sampling weights"):
            compared(*models)


def test_likelihoods_of_the_same_thing_are_compared_across_classes():
    counted = {"weights": "age", "weight_type": "frequency"}
    formulas = "lwage ~ educ", "inlf ~ educ + age"
    for models in (
        (js.Probit("inlf ~ educ", DATA, **counted), js.Logit("inlf ~ age", DATA, **counted)),
        (js.System(COUNT, DATA), js.OrderedProbit("kidsge6 ~ educ", DATA)),
        (js.Heckman(*formulas, DATA), js.TwoPart(*formulas, DATA)),
        (js.Roy("age ~ educ", "inlf ~ exper", DATA), js.Treatment("age ~ 1", "inlf ~ exper", DATA)),
        (js.Linear("age ~ educ", DATA), js.Hierarchical("age ~ educ", DATA, group="unit")),
        (js.MultinomialProbit("city ~ educ", DATA), js.Probit("city ~ educ", DATA)),
        (duration(), duration(breaks=3)),
    ):
        assert list(compared(*models).index) == ["model 1", "model 2"]


@pytest.mark.long
def test_grouped_and_plain_posteriors_share_marginal_likelihoods_but_not_loo():
    grouped = js.Hierarchical("age ~ exper", DATA, group="unit").sample()
    plain, empty = (js.Linear(formula, DATA).sample() for formula in ("age ~ exper", "age ~ 1"))
    pair = js.compare(grouped=grouped, plain=plain)
    expected = [result.log_marginal_likelihood().value for result in (grouped, plain)]
    np.testing.assert_allclose(pair.log_marginal_likelihood, expected)
    assert pair.elpd_loo.isna().all()
    three = js.compare(grouped=grouped, plain=plain, empty=empty)
    assert three.elpd_loo.isna().tolist() == [True, False, False]
    assert three.elpd_difference["empty"] < three.elpd_difference["plain"] == 0
