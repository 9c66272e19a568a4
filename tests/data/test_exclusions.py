"""A variable excludes nothing if it is omitted, or is the outcome's regressors renamed."""

import numpy as np
import pytest

import jaxsel as js

from references import simulated

DATA = simulated().assign(
    g=np.array(["a", "b", "c"])[np.arange(500) % 3],
    b=lambda d: 1 * (d.g == "b"),
    score=lambda d: (10 + 2 * d.x).astype(np.float32),
    year=lambda d: 2000 + d.w / 1e3,
    choice=lambda d: d.s * (1 + np.arange(500) % 2),
    national=1.5,
)


def doubted(model):
    return "no_exclusion_restriction" in [caution.flag for caution in model.design_cautions()]


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("x + score", True),
        ("score + b", True),
        ("x + national", True),
        ("x + I(x**2)", True),
        ("score + b + w", False),
        ("x + year", False),
    ],
)
def test_only_what_adds_to_the_outcomes_regressors_is_an_exclusion(terms, expected):
    assert doubted(js.Heckman("y ~ x + g", f"s ~ {terms}", DATA)) == expected
    assert doubted(js.MultinomialSelection("y ~ x + g", f"choice ~ {terms}", DATA)) == expected


@pytest.mark.parametrize("term", ["offset(w)", "s(w)"])
def test_an_offset_or_a_smooth_term_is_one_too(term):
    assert not doubted(js.Heckman("y ~ x", f"s ~ x + {term}", DATA.round(1)))
