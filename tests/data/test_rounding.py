"""Columns that are collinear but for single precision are omitted, and no others."""

import numpy as np
import pandas as pd
import pytest

import jaxsel as js
from jaxsel.data.frames import SAVED_UNCHECKED

from stated import stated_fit

pytestmark = pytest.mark.filterwarnings("ignore::jaxsel.IdentificationWarning")


def table():
    """As Stata's generate leaves it."""
    rng = np.random.default_rng(0)
    a, b, c = rng.lognormal(size=(3, 400)).astype(np.float32)
    year, whole = rng.integers(2000, 2012, 400), a + b + c
    columns = {"a": a, "b": b, "total": a + b, "score": (a - 1.6) / 2, "square": a**2}
    columns |= {"pa": a / whole, "pb": b / whole, "pc": c / whole, "product": a * b}
    columns |= {"time": year + c / 10, "born": year + c / 10 - a, "prices": np.exp(year % 5)}
    singles = pd.DataFrame(columns).astype(np.float32)
    y, d = a + rng.normal(size=400), rng.integers(2, size=400)
    return singles.assign(y=y, d=d, year=year, near=a + 1e-7 * rng.normal(size=400))


DATA = table()
CUBIC = "{0} + I({0}**2) + I({0}**3)".format


def omitted(terms, data=DATA):
    return [x.name for x in js.Linear(f"y ~ {terms}", data).omissions().get("outcome", ())]


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("a + b + total", ["total"]),
        ("pa + pb + pc", ["pc"]),
        ("a + score", ["score"]),
        ("a + I(a**2) + square", ["square"]),
        ("log(a) + log(b) + log(product)", ["log(product)"]),
        ("time + born + a", ["a"]),
        ("d * (a + b + total)", ["total", "d:total"]),
        (CUBIC("year") + " + a + b + total", ["total"]),
        (CUBIC("year") + " + prices", []),
        (f"a + d * ({CUBIC('time')})", []),
    ],
)
@pytest.mark.parametrize("stored", [np.float32, float])
def test_what_is_omitted(terms, expected, stored):
    singles = DATA.select_dtypes(np.float32).columns
    assert omitted(terms, DATA.astype(dict.fromkeys(singles, stored))) == expected


@pytest.mark.parametrize("stored", [np.float32, float])
def test_a_date_in_years_keeps_a_square_that_is_a_column_of_its_own(stored):
    months = (2000 + np.arange(400) % 36 / 12).astype(np.float32).astype(stored)
    assert omitted("month + square", DATA.assign(month=months, square=months**2)) == []


def test_columns_in_double_precision_may_be_as_near():
    assert omitted("a + near", DATA[["y", "a", "near"]].astype(float) * np.pi) == []


def test_a_result_of_format_1_keeps_the_columns_that_it_has_estimates_for():
    stored = DATA.copy()
    stored.attrs[SAVED_UNCHECKED] = True
    assert omitted("a + b + total", stored) == []


def test_the_fit_is_that_without_the_column():
    fit, plain = (js.Linear(f"y ~ d + a + b {x}", DATA).fit() for x in ("+ total", ""))
    np.testing.assert_allclose(fit.table(), plain.table())
    np.testing.assert_allclose(fit.predict(), plain.predict())
    new = {"d": 0, "a": 1.0, "b": 2.0, "total": [3.0, 3.001]}
    assert fit.predict(new).isna().tolist() == [False, True]


@pytest.mark.parametrize("exact", [False, True])
def test_a_slope_that_breaks_a_collinearity_has_no_estimate_however_small_its_part(exact):
    data = DATA.assign(a=DATA.d + DATA.year % 3, time=DATA.year) if exact else DATA
    data = data.assign(born=data.time - data.a)
    effects = stated_fit(js.Linear("y ~ b + time + born + a", data)).margins().params
    assert effects.isna().to_dict() == {"b": False, "time": True, "born": True, "a": True}
