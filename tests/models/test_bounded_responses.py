"""Censoring limits by row, and interval responses, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsel as js
from jaxsel.exceptions import (
    DataError,
    DataWarning,
    IdentificationWarning,
    JaxselError,
    OptionError,
)

EDGES = [-np.inf, -1, 1, 2.5, np.inf]


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x, w, u, e = rng.normal(size=(4, 400))
    y = 1 + x + 2 * (0.5 * u + 0.8 * e)
    columns = {"x": x, "w": w, "y": y, "s": 1 * (0.3 + 0.5 * x + w + u > 0)}
    limits = {"low": np.resize([-np.inf, -1, 0], 400), "top": np.resize([np.inf, 2, 3, 1], 400)}
    return pd.DataFrame(columns | limits | {"band": np.searchsorted(EDGES[1:-1], y)})


@pytest.fixture(scope="module")
def tobit(table):
    return js.Tobit("y ~ x", table, lower="low", upper="top").fit()


def latent_law(fit, table):
    intercept, slope, sigma = fit.params[:3]
    shape = (fit.params["nu"],) if "nu" in fit.params else ()
    return (stats.t if shape else stats.norm)(*shape, intercept + slope * table.x, sigma)


def bands(table, formula="band ~ x", errors="normal", **options):
    equation = js.interval(formula, **{"edges": EDGES} | options)
    return js.System({"outcome": equation}, table, errors=errors)


def test_each_row_is_censored_at_its_own_limits(table, tobit):
    law = latent_law(tobit, table)
    cases = [table.y <= table.low, table.y >= table.top]
    rows = np.select(cases, [law.logcdf(table.low), law.logsf(table.top)], law.logpdf(table.y))
    assert tobit.loglik == pytest.approx(rows.sum(), abs=1e-8)
    assert f"censored on {np.sum(cases)}" in str(tobit.summary())


def test_predictions_take_each_rows_limits(table, tobit, tmp_path):
    tobit.save(tmp_path / "fit.nc")
    fit, new = js.load(tmp_path / "fit.nc"), table[:12]
    law = latent_law(fit, new)
    mean, sigma = law.mean(), fit.params["sigma"]
    inside = law.cdf(new.top) - law.cdf(new.low)
    given = stats.truncnorm.mean((new.low - mean) / sigma, (new.top - mean) / sigma, mean, sigma)
    low, top = (np.nan_to_num(limit, posinf=0, neginf=0) for limit in (new.low, new.top))
    clipped = inside * given + low * law.cdf(new.low) + top * law.sf(new.top)
    for kind, expected in {"probability": inside, "conditional": given, "mean": clipped}.items():
        assert_allclose(fit.predict(new, kind=kind), expected, atol=1e-9)
    with pytest.warns(DataWarning, match="12 rows have no prediction"):
        assert fit.predict(new.assign(top=np.nan), kind="probability").isna().all()
    slope = fit.params["outcome[x]"] * fit.predict(kind="probability").mean()
    assert fit.margins().params.to_dict() == pytest.approx({"x": slope}, abs=1e-6)


def test_simulated_responses_keep_within_their_limits(table, tobit):
    y = next(iter(tobit.model.prior_predictive(1))).y
    assert y.between(table.low, table.top).all() and y.isin([-1, 0, 1, 2, 3]).any()


def test_bad_limits_are_refused(table):
    with pytest.raises(DataError, match=r"upper='top' is missing.*fillna\(np.inf\)"):
        js.Tobit("y ~ x", table.assign(top=table.top.mask(table.y < 0)), upper="top")
    with pytest.raises(DataError, match="not less than upper='top - 1'"):
        js.Tobit("y ~ x", table, upper="top - 1")
    with pytest.raises(DataError, match="column of numbers"):
        js.Tobit("y ~ x", table.assign(top="high"), upper="top")
    with pytest.warns(DataWarning, match="censors no row"):
        js.Tobit("y ~ x", table, upper="top + 50")


def test_a_limit_may_be_missing_where_its_equation_is_not_observed(table):
    equations = {"y": js.censored("y ~ x", upper="top", observed_if="s"), "s": js.binary("s ~ w")}
    model = js.System(equations, table.assign(top=table.top.where(table.s == 1)))
    sides = model.design.arrays.sides[1][:400]
    assert_allclose(sides, (table.y >= table.top) & (table.s == 1))


@pytest.mark.parametrize("errors", ["normal", "t"])
def test_the_likelihood_and_chances_of_bands(table, errors, tmp_path):
    y = table.x + np.random.default_rng(1).standard_t(2, 400)
    table = table.assign(band=np.searchsorted(EDGES[1:-1], y))
    bands(table, errors=errors).fit().save(tmp_path / "fit.nc")
    fit = js.load(tmp_path / "fit.nc")
    law = latent_law(fit, table)
    chances = np.diff([law.cdf(edge) for edge in EDGES], axis=0)
    assert fit.loglik == pytest.approx(np.log(chances[table.band, table.index]).sum(), abs=1e-7)
    assert_allclose(fit.predict(kind="probability", category=3), chances[3], atol=1e-9)
    assert_allclose(fit.predict(), law.median())
    with pytest.raises(OptionError, match="no residuals"):
        fit.residuals()


def test_bands_of_hours_agree_with_survreg():
    """The figures are those of R's survival 3.5.3."""
    mroz, edges = js.datasets.mroz(), [-np.inf, 0, 500, 1000, 1500, 2000, np.inf]
    data = mroz.assign(band=pd.cut(mroz.hours, edges))
    fit = bands(data, "band ~ educ + exper + age + kidslt6", edges=edges).fit()
    labels = ["outcome[educ]", "outcome[kidslt6]", "sigma[outcome]"]
    assert_allclose(fit.params[labels], [80.75868553, -919.121634, 1140.258347], rtol=1e-4)
    assert_allclose(fit.std_errors[labels], [21.04493316, 114.2018898, 47.47866487], rtol=1e-4)
    assert fit.loglik == pytest.approx(-1099.442334, abs=1e-5)


def test_bands_with_selection(table):
    fit = js.Heckman("band ~ x", "s ~ x + w", table, outcome_type="interval", edges=EDGES).fit()
    p, seen = fit.params, (table.s == 1).to_numpy()
    mean = (p["outcome[Intercept]"] + p["outcome[x]"] * table.x).to_numpy()
    index = p["selection[Intercept]"] + p["selection[x]"] * table.x + p["selection[w]"] * table.w
    law = stats.multivariate_normal(cov=[[1, -p["rho"]], [-p["rho"], 1]])
    ends = [(np.clip(EDGES, -50, 50)[table.band + k] - mean) / p["sigma"] for k in (0, 1)]
    below, up_to = (law.cdf(np.column_stack([end, index])[seen]) for end in ends)
    expected = np.log(up_to - below).sum() + stats.norm.logsf(index[~seen]).sum()
    assert fit.loglik == pytest.approx(expected, abs=1e-5)
    mills = stats.norm.pdf(index) / stats.norm.cdf(index)
    assert_allclose(fit.predict(kind="conditional"), mean + p["rho"] * p["sigma"] * mills)


def test_how_bands_are_named(table):
    from_one, words = table.assign(band=table.band + 1), list("dcba")
    lettered = table.assign(band=np.array(words)[table.band])
    for model in bands(from_one, levels=[1, 2, 3, 4]), bands(lettered, levels=words):
        assert_allclose(model.design.equations["outcome"].values, table.band)
    gap = table[table.band != 1]
    cut = bands(gap.assign(band=pd.cut(gap.y, EDGES)), edges=[None, -1, 1, 2.5, None])
    assert_allclose(cut.design.equations["outcome"].values, gap.band)
    for data in from_one, lettered:
        with pytest.raises(DataError, match="levels="):
            bands(data)
    with pytest.warns(DataWarning, match="numbered from 1"):
        bands(from_one[from_one.band < 4])
    with pytest.raises(DataError, match="fewer than 3 bands"):
        bands(table[table.band < 2])


@pytest.mark.parametrize("edges", [None, 3, "0123", [0, 1, 2], [0, 2, 1, 3], [0, np.nan, 2, 3]])
def test_bad_edges_are_refused(edges):
    with pytest.raises(OptionError, match="edges="):
        js.interval("band ~ x", edges=edges)


def test_bands_that_are_predicted_perfectly(table):
    with pytest.warns(IdentificationWarning, match="flat"):
        bands(table, "band ~ y").fit()
    with pytest.raises(JaxselError, match="perfectly"):
        bands(table, "band ~ x + I(y > 4)").fit(strict=True)


def test_a_study_fits_as_a_table_does(tmp_path):
    equations = {
        "clipped": js.censored("y ~ x + offset(t)", upper="where(t > 0.5, 1 + t, 1e999)"),
        "banded": js.interval("band ~ x + offset(t)", edges=[-np.inf, 0, 1, 2, np.inf]),
    }
    terms = {"Intercept": 0.5, "x": 1.0, "t": 1.0}
    simulated = {
        "y": {"response": "y", "coefficients": terms},
        "band": {"response": "band", "coefficients": terms, "kind": "ordered", "cutpoints": [1, 2]},
    }
    covariates = {"x": {"law": "normal"}, "t": {"law": "uniform"}}
    config = {
        "replications": 2,
        "simulator": {"n": 300, "covariates": covariates, "equations": simulated},
        "estimators": {
            name: {"model": "System", "equations": {"outcome": equation}}
            for name, equation in equations.items()
        },
    }
    summary = js.run(config, tmp_path).table.set_index(["estimator", "parameter"])
    for name, equation in equations.items():
        tables = [js.replication_data(config, number) for number in range(2)]
        expected = sum(js.System({"outcome": equation}, d).fit().params for d in tables) / 2
        found = summary.loc[name].loc[expected.index]
        assert_allclose(found["truth"], [0.5, 1, 1])
        assert_allclose(found["truth"] + found["bias"], expected, atol=1e-3)
