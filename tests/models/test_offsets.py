"""Offsets. One of c x is the same model as one without it, with x's coefficient less c."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxsel as js
from jaxsel.data.formulas import parse_formula
from jaxsel.exceptions import DataError, DataWarning, FormulaError, OptionError
from jaxsel.mcmc.padding import stretched
from jaxsel.mle.twostep import rough_fit


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x, w, u, e = rng.normal(size=(4, 400))
    t = rng.uniform(0.5, 3, 400)
    y = 1 + x + np.log(t) + 2 * (0.5 * u + e)
    s = 1 * (0.3 + 0.5 * x + w + u > 0)
    columns = {"x": x, "w": w, "t": t, "y": y, "s": s, "high": 1 * (y > 1)}
    return pd.DataFrame(columns | {"g": np.arange(400) // 8, "time": np.exp(-y / 3)})


def assert_shifted(moved, plain, shifts):
    expected = plain.params - pd.Series(shifts).reindex(plain.params.index, fill_value=0)
    assert_allclose(moved.params, expected, atol=1e-4)
    assert_allclose(moved.std_errors, plain.std_errors, rtol=1e-3)


def test_a_formula_keeps_its_offsets_apart():
    formula = parse_formula("y ~ offset(log(`a b`)) + x + offset(-2 * t) + offset")
    assert [offset.variables for offset in formula.offsets] == [("a b",), ("t",)]
    assert [factor.text for factor in formula.factors] == ["x", "offset"]


@pytest.mark.parametrize(
    "right",
    [
        "x - offset(t)",
        "x * offset(t)",
        "x:offset(t)",
        "offset(t) + offset(t)",
        "I(offset(t))",
        "offset(2)",
        "offset()",
        "offset(scale(t))",
        "offset(t, x)",
        "0 + offset(t)",
    ],
)
def test_an_offset_is_a_term_of_its_own(right):
    with pytest.raises(FormulaError):
        parse_formula(f"y ~ {right}")


def test_an_offset_is_checked_like_a_regressor(table):
    with pytest.warns(DataWarning, match="Dropped 8 rows"):
        js.Probit("s ~ x + offset(t)", table.assign(t=table.t.mask(table.g == 0)))
    with pytest.raises(DataError, match="infinite or undefined"):
        js.Probit("s ~ x + offset(log(g))", table)


def test_a_probit_agrees_with_statsmodels(table):
    fit = js.Probit("s ~ x + offset(log(t))", table).fit()
    peer = sm.Probit(table.s, sm.add_constant(table.x), offset=np.log(table.t.to_numpy())).fit(
        disp=0
    )
    assert_allclose(fit.params, peer.params, atol=1e-4)
    assert_allclose(fit.std_errors, peer.bse, rtol=1e-4)
    assert_allclose(fit.predict(), peer.predict(), atol=1e-4)
    density = np.exp(-((peer.predict(which="linear")) ** 2) / 2) / np.sqrt(2 * np.pi)
    slopes = [density.mean() * peer.params["x"], (density / table.t).mean()]
    assert_allclose(fit.margins().params, slopes, atol=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"method": "twostep"}, {"method": "twostep", "cov": "robust"}]
)
def test_both_equations_of_a_selection_model(table, options, tmp_path):
    table = table.assign(y=table.y.where(table.s == 1))
    plain = js.Heckman("y ~ x", "s ~ x + w", table).fit(**options)
    model = js.Heckman("y ~ x + offset(3 * x + 5)", "s ~ x + w + offset(2 * w)", table)
    model.fit(**options).save(tmp_path / "fit.jaxsel")
    moved = js.load(tmp_path / "fit.jaxsel")
    assert_shifted(moved, plain, {"outcome[x]": 3, "outcome[Intercept]": 5, "selection[w]": 2})
    assert_allclose(moved.residuals(), plain.residuals(), atol=1e-3)
    margins = [fit.margins(kind="conditional").params for fit in (moved, plain)]
    assert_allclose(*margins, atol=1e-3)


def test_the_default_prior_follows_an_offset(table):
    plain, moved = (js.Probit(f"s ~ x{more}", table) for more in ("", " + offset(40 + 0 * x)"))
    centres = [
        model.design.to_user @ model.engine_prior().coefficients.mean for model in (plain, moved)
    ]
    assert_allclose(centres[1], centres[0] - [40, 0], atol=1e-8)


def test_a_skew_probits_default_prior_follows_an_offset_as_the_probits_does(table):
    """Otherwise the Bayes factor between the two would depend on the offset."""
    formula = "s ~ x + offset(3 * x + 30)"
    probit, skewed = js.Probit(formula, table), js.SkewProbit(formula, table)
    centre = skewed.setup.to_user @ skewed.prior_arrays().coefficients.mean
    assert_allclose(centre, [-30, -3])
    assert_allclose(centre, probit.design.to_user @ probit.engine_prior().coefficients.mean)


@pytest.mark.usefixtures("x64")
def test_a_chains_start_follows_an_offset(table):
    starts = []
    for more in "", " + offset(40 + 0 * x)":
        design = js.Probit(f"s ~ x{more}", table).design
        start = stretched(design.arrays, 0, rough_fit(design.arrays, 0)[0], 1.5)
        starts.append(design.to_user @ start)
    assert_allclose(starts[1], starts[0] - np.array([40, 0]), atol=1e-8)


def test_a_sweep_refuses_an_offset_that_it_would_rescale(table):
    model = js.Heckman("high ~ x + offset(t)", "s ~ x + w", table, outcome_type="binary")
    with pytest.raises(OptionError, match="cannot use an offset"):
        model.sample(method="gibbs")


FAMILIES = {
    "linear": lambda more, d: js.Linear(f"y ~ x{more}", d),
    "hierarchical": lambda more, d: js.Hierarchical(
        f"y ~ x{more}", d.assign(y=d.y + d.g % 3), group="g"
    ),
    "duration": lambda more, d: js.Duration(f"time ~ x{more}", d, event="s", breaks=[1.0]),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family(table, family):
    plain, moved = (FAMILIES[family](more, table).fit() for more in ("", " + offset(3 * x + 30)"))
    levels = dict.fromkeys(["outcome[Intercept]", "baseline[1]", "baseline[2]"], 30)
    assert_shifted(moved, plain, {"outcome[x]": 3} | levels)
    assert_allclose(moved.predict(), plain.predict(), atol=1e-3)
    assert js.compare({"plain": plain, "moved": moved}).loglik.std() < 1e-5
    if family != "duration":
        assert_allclose(moved.residuals(), plain.residuals(), atol=1e-3)


def test_a_simulated_response_has_its_offset(table):
    plain = js.Linear("y ~ x", table)
    moved = js.Linear("y ~ x + offset(t)", table.assign(y=table.y + table.t))
    first, second = (next(iter(model.prior_predictive(1))).y for model in (plain, moved))
    assert_allclose(second, first + table.t)


def test_an_offset_that_cannot_be_honoured_is_refused(table):
    for make in (
        lambda: js.Linear("y ~ x", table, variance="~ x + offset(t)"),
        lambda: js.Hierarchical("y ~ x", table, group="g", random="~ 1 + offset(t)"),
        lambda: js.Changepoint("y ~ x + offset(t)", table, time="g"),
        lambda: js.MultinomialProbit("s ~ x + offset(t)", table.assign(s=table.g % 3)),
    ):
        with pytest.raises(FormulaError, match="takes none"):
            make()


def test_an_offset_does_not_pass_for_a_strong_instrument(table):
    data = table.assign(v=table.x + 3 * table.w)
    assert not js.IV("y ~ v", "v ~ w", data).design_cautions()
    (caution,) = js.IV("y ~ v", "v ~ w + offset(3 * w)", data).design_cautions()
    statistic = sm.OLS(data.x, sm.add_constant(data.w)).fit().fvalue
    assert f"F = {statistic:.2f}" in caution.message
