"""Multiple imputation of unselected outcomes, and Rubin's rules."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsel as js
from jaxsel.models.system import unselected

from references import heckman, mroz, simulated
from systems import critical_z

FORMULAS = "y ~ x", "s ~ x + w"


def known(fit):
    """The fit, as if its parameters had no error."""
    return replace(fit, covariance=0 * fit.covariance)


def assert_means(draws, expected):
    """Each column's mean is as expected, within its Monte Carlo error."""
    draws = np.asarray(draws, float)
    z = (draws.mean(axis=0) - expected) / stats.sem(draws)
    assert np.max(np.abs(z)) < critical_z(np.size(z))


def assert_same_law(first, second):
    assert stats.ks_2samp(first, second).pvalue > 1e-4


@pytest.fixture(scope="module")
def fit():
    data = simulated(rho=0.8).assign(name=lambda d: d.index.map(str), y=lambda d: d.y.fillna(-99))
    return js.Heckman(*FORMULAS, data.set_axis(data.index // 2)).fit()


def test_the_figures_of_meps():
    """Closed forms at the maximum; the means agree with R's sampleSelection."""
    fit = heckman("meps_normal").fit()
    hidden = fit.model.rows_in_use().dambexp.to_numpy() == 0
    means = fit.predict(kind="unselected").to_numpy()[hidden]
    drawn = np.array([table.lnambx for table in known(fit).impute(300)])
    figures = drawn.mean(1), drawn[:, hidden].mean(1), ((drawn[:, hidden] - means) ** 2).mean(1)
    assert_means(np.transpose(figures), [6.514393157, 6.297731643, 1.262980704**2])
    # Proper imputations also carry the standard error of the missing mean.
    proper = np.array([table.lnambx[hidden].mean() for table in fit.impute(300)])
    assert_means((proper - 6.297731643) ** 2, 0.317242021**2 + 1.262980704**2 / hidden.sum())


@pytest.mark.parametrize("edge", [-1.5, 0.7])
@pytest.mark.parametrize("law", ["normal", "t", "mixture"])
def test_errors_have_the_law_of_those_that_selection_hides(law, edge):
    rng, edges = np.random.default_rng(0), np.full(20_000, edge)
    pairs = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 400_000)
    if law == "normal":
        drawn = unselected.normal_errors(rng, edges, 0.8)
    elif law == "t":
        pairs *= np.sqrt(2.5 / rng.chisquare(2.5, (len(pairs), 1)))
        drawn = unselected.student_errors(rng, edges, 0.8, 2.5)
    else:
        other = [[0.5, -0.6], [-0.6, 4]]
        pairs[:120_000] = rng.multivariate_normal([-1, 2], other, 120_000)
        parts = (
            [0.7, 0.3, 0],
            [[0, 0], [-1, 2], [0, 0]],
            [[[1, 0.8], [0.8, 1]], other, 0 * np.eye(2)],
        )
        drawn = unselected.mixture_errors(rng, edges, list(map(np.array, parts)))
    assert_same_law(drawn, pairs[pairs[:, 0] < edge, 1])


def test_a_row_that_was_all_but_sure_to_be_selected():
    rng, edges = np.random.default_rng(0), np.full(1000, -60.0)
    assert_means(unselected.normal_errors(rng, edges, 0.5), 0.5 * -60.017)
    assert np.all(np.abs(unselected.student_errors(rng, edges, 0.5, 1e5) + 30) < 6)


def test_tables_keep_all_but_the_hidden_outcomes(fit, tmp_path):
    data, (first, second) = fit.model.rows.table, fit.impute(2, seed=3)
    seen = (data.s == 1).to_numpy()
    pd.testing.assert_frame_equal(first[seen], data[seen])
    pd.testing.assert_frame_equal(first.drop(columns="y"), data.drop(columns="y"))
    assert first.y.min() > -20 and (first.y != second.y)[~seen].all() and data.y.min() == -99
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(js.load(tmp_path / "fit.nc").impute(2, seed=3)[1].y, second.y)


def test_rubins_rules_give_back_the_fit_that_imputed(fit):
    """The imputed outcomes add nothing to what the fit knew of its coefficients."""
    count, lines = 400, []
    for table in fit.impute(count):
        line = stats.linregress(table.x, table.y)
        lines.append(([line.intercept, line.slope], [line.intercept_stderr, line.stderr]))
    pooled, own = js.pool(lines), fit.table().iloc[:2]
    gaps = (pooled.estimate - own.estimate.to_numpy()) / pooled.imputation_error
    assert gaps.abs().max() < critical_z(2)
    # The variance between imputations, which is less than all, has relative error sqrt(2 / count).
    np.testing.assert_allclose(pooled.std_error, own.std_error, rtol=3 / np.sqrt(2 * count))


def test_a_posterior_imputes_from_its_draws(fit):
    posterior = js.Posterior(
        model=fit.model,
        method="gibbs",
        kinds=fit.kinds,
        nobs=fit.nobs,
        values=np.tile(fit.estimates, (2, 50, 1)),
        settings={},
    )
    posterior.values[1, :, 0] += 1000
    hidden = fit.model.rows_in_use().s.to_numpy() == 0
    means = np.array([table.y[hidden].mean() for table in posterior.impute(40)])
    assert np.sum(means > 500) == 20
    assert_means(means - 1000 * (means > 500), fit.predict(kind="unselected")[hidden].mean())
    with pytest.raises(js.OptionError, match="has 100"):
        posterior.impute(101)


def test_a_copula_imputes_around_its_own_unselected_mean():
    fit = js.Heckman(*FORMULAS, simulated(rho=-0.7), errors=js.Copula("clayton", 90)).fit()
    hidden = fit.model.rows_in_use().s == 0
    means = [table.y[hidden].mean() for table in known(fit).impute(100)]
    assert_means(means, fit.predict(kind="unselected")[hidden].mean())


def test_each_row_has_its_own_sigma_and_rho():
    parts = [simulated(rho=rho, seed=g).assign(g=g) for g, rho in enumerate((0.8, -0.5))]
    data = pd.concat(parts, ignore_index=True).eval("y = y + g * 2 * (y - 0.5 - 1.5 * x)")
    fit = js.Heckman(*FORMULAS, data, sigma="~ g", rho="~ g").fit()
    drawn = np.array([table.y for table in known(fit).impute(100)])
    index = fit.predict(kind="latent", equation="selection")
    mills = stats.norm.pdf(index) / stats.norm.sf(index)
    sigma, rho = fit.predict(kind="sigma"), fit.predict(kind="rho")
    spread = sigma * np.sqrt(1 - rho**2 * mills * (mills - index))
    scores = (drawn - (fit.predict() - rho * sigma * mills).to_numpy()) / spread.to_numpy()
    for g in (0, 1):
        own = scores[:, (data.s == 0) & (data.g == g)].ravel()
        assert_means(np.column_stack([own, own**2]), [0, 1])


def test_a_binary_outcome_keeps_its_levels():
    data = simulated(rho=0.7)
    data["y"] = pd.Categorical(np.where(data.y > 0, "yes", "no"))
    fit = js.Heckman(*FORMULAS, data, outcome_type="binary").fit()
    tables, hidden = known(fit).impute(100), data.s == 0
    assert tables[0].y.dtype == data.y.dtype
    shares = [(table.y[hidden] == "yes").mean() for table in tables]
    assert_means(shares, fit.predict(kind="unselected")[hidden].mean())


def test_a_logarithm_is_undone_and_rows_without_covariates_stay_missing():
    data = mroz().assign(wage=lambda d: d.wage.fillna(0))
    data.loc[data.index[-3:], "exper"] = np.nan
    selection = "inlf ~ educ + kidslt6"
    with pytest.warns(js.DataWarning, match="3 of the 325 unselected rows"):
        (level,) = js.Heckman("log(wage) ~ exper", selection, data).fit().impute(1)
    with pytest.warns(js.DataWarning):
        (log,) = js.Heckman("lwage ~ exper", selection, data).fit().impute(1)
    np.testing.assert_allclose(np.log(level.wage), log.lwage, atol=1e-3)
    assert level.wage.isna().sum() == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.impute(0), "m must be"),
        (lambda fit: fit.model.fit("twostep").impute(2), "maximum likelihood"),
        (lambda fit: fit.derive(lambda p: {"a": p["rho"]}).impute(2), "derived"),
        (lambda _: js.Probit("s ~ x", simulated()).fit().impute(2), "one equation selects"),
        (lambda _: js.Heckman("I(2*y) ~ x", FORMULAS[1], simulated()).fit().impute(2), "a column"),
        (lambda fit: js.pool([fit]), "two or more"),
        (lambda fit: js.pool(fit.impute(2)), "DataFrame"),
        (lambda fit: js.pool([fit, (1.0, 0.5)]), "Only some"),
    ],
)
def test_bad_input_is_refused(fit, call, message):
    with pytest.raises(js.OptionError, match=message):
        call(fit)


def test_rubins_rules_by_hand():
    pairs = [(1.0, 1.0), (2.0, 2.0), (6.0, 1.0)]
    within, between = 2.0, 4 / 3 * 7.0
    share = between / (within + between)
    plain, observed = 2 / share**2, 11 / 13 * 10 * (1 - share)
    for df, expected in ((np.inf, plain), (10, 1 / (1 / plain + 1 / observed))):
        row, law = js.pool(pairs, 0.9, df=df).iloc[0], stats.t(expected, 3, np.sqrt(34 / 3))
        assert row.df == pytest.approx(expected) and row.p_value == pytest.approx(2 * law.cdf(0))
        np.testing.assert_allclose(row[["lower", "upper"]], law.interval(0.9))


def test_pooling_equal_fits_gives_their_table(fit):
    columns = ["estimate", "std_error", "p_value", "lower", "upper"]
    pd.testing.assert_frame_equal(js.pool([fit] * 4)[columns], fit.table()[columns], atol=1e-8)
