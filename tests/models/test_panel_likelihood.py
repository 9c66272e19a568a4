"""Maximum likelihood for a panel: its integrals, their derivatives, and what a fit reports."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2
from statsmodels.tools.numdiff import approx_fprime

import jaxsel as js
from jaxsel.estimators.likelihood import MaximumLikelihood
from jaxsel.families.panel_likelihood import Quadrature
from jaxsel.mle.status import Status
from jaxsel.numerics import probit_products
from jaxsel.numerics.probit_products import Nodes
from jaxsel.runtime import store

from panel_integrals import SPREADS, log_likelihoods
from references import reference_file

FORMULAS = "y ~ x", "s ~ x + w"
COEFFICIENTS = {"outcome[Intercept]": 1.0, "outcome[x]": 1.0, "selection[Intercept]": 0.3}
COEFFICIENTS |= {"selection[x]": 0.5, "selection[w]": 1.0}
USUAL = 1.0, 0.8, 1.5, 0.4, 0.5
QUICK = {"start": "twostep", "tests": []}


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def truth(spreads):
    return pd.Series(COEFFICIENTS | dict(zip(SPREADS, spreads, strict=True)))


def simulated(sizes, spreads=USUAL, seed=0):
    """Groups of these sizes, with their rows shuffled."""
    first, second, sigma, rho_effects, rho = spreads
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    a, c = rng.normal(size=(2, len(sizes)))[:, group]
    x, w, u, e = rng.normal(size=(4, len(group)))
    s = 0.3 + 0.5 * x + w + first * a + u > 0
    y = 1 + x + second * (rho_effects * a + np.sqrt(1 - rho_effects**2) * c)
    y += sigma * (rho * u + np.sqrt(1 - rho**2) * e)
    return pd.DataFrame({"id": group, "s": 1 * s, "y": np.where(s, y, np.nan), "x": x, "w": w})


def model_of(data, formulas=FORMULAS, **options):
    return js.PanelHeckman(*formulas, data, group="id", **options)


def position(problem, params):
    values = params[list(problem.report.kinds)].to_numpy()
    return problem.family.point_at(problem.report.to_engine(values), problem.data)


@pytest.fixture(scope="module")
def data():
    return simulated(np.tile([1, 2, 4, 7], 25))


@pytest.fixture(scope="module")
def fit(data):
    return model_of(data).fit()


@pytest.mark.parametrize(
    ("sizes", "spreads"),
    [
        ([1, 1, 1, 2, 2, 3, 5, 5, 8, 8], USUAL),
        ([1, 1, 2, 2, 3, 3, 4, 4, 6, 6], (0.5, 2.0, 0.7, -0.9, -0.95)),
        ([1, 50, 50, 50, 60, 60, 80], (4.0, 3.0, 1.0, 0.6, 0.7)),
    ],
    ids=["usual", "correlated", "long"],
)
def test_each_group_has_the_likelihood_of_a_fine_grid(sizes, spreads):
    table = simulated(sizes, spreads, seed=1)
    shares = table.groupby("id").s.mean()
    assert {0, 1} < set(shares)
    problem = model_of(table).posed
    data = Quadrature(problem.data).at(3)
    found = problem.family.unit_log_likelihoods(position(problem, truth(spreads)), data)
    found -= np.log(problem.scales[1]) * table.groupby("id").s.sum()
    np.testing.assert_allclose(found, log_likelihoods(truth(spreads), table), atol=1e-6)


@pytest.mark.parametrize("rho", [0.0, -0.8])
def test_derivatives_are_those_of_the_likelihood(data, rho):
    formulas = "y ~ x + offset(0.1 * w)", "s ~ x + w + offset(0.1 * x**2)"
    weights = {"weights": 1 + data.id % 3, "weight_type": "sampling"}
    problem = model_of(data, formulas, **weights).posed
    family, arrays = problem.family, problem.data._replace(nodes=Nodes(32, 12))
    objective, point = family.objective(arrays), position(problem, truth((*USUAL[:4], rho)))
    _, gradient, hessian = objective.derivatives(point)
    scores = approx_fprime(point, family.unit_log_likelihoods, args=(arrays,), centered=True)
    np.testing.assert_allclose(family.scores(point, arrays), scores.T, atol=1e-6)
    np.testing.assert_allclose(gradient, arrays.weight @ scores, atol=1e-5)
    expected = approx_fprime(point, lambda at: objective.derivatives(at).gradient, centered=True)
    np.testing.assert_allclose(hessian, expected, atol=1e-5)


def test_a_huge_group_is_taken_in_pieces(monkeypatch):
    problem = model_of(simulated([6000, *[3] * 20])).posed
    objective = problem.family.objective(problem.data._replace(nodes=Nodes(40, 14)))
    point, found, peaks = position(problem, truth(USUAL)), [], []
    for most in (10**9, 50_000):
        monkeypatch.setattr(probit_products, "_MOST_TERMS", most)
        tracemalloc.start()
        found.append(objective.derivatives(point))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    for whole, in_pieces in zip(*found, strict=True):
        np.testing.assert_allclose(in_pieces, whole, rtol=1e-8, atol=1e-7)
    assert peaks[1] < peaks[0] / 5


def test_the_log_likelihood_is_in_the_units_of_the_data(data, fit):
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(log_likelihoods(fit.params, data, 41).sum(), abs=1e-4)
    assert "adaptive quadrature, on 18 by 6 nodes" in " ".join(fit.notes)


def test_the_test_of_selection_holds_both_correlations(data, fit):
    apart = model_of(data).fit(fixed={"rho": 0, "rho_effects": 0}, tests=[])
    ratio = 2 * (fit.loglik - apart.loglik)
    assert fit.tests.statistic["lr"] == pytest.approx(ratio, abs=1e-5)
    assert fit.tests.p_value["lr"] == pytest.approx(chi2.sf(ratio, 2), rel=1e-4)


def test_the_test_of_group_effects_is_against_the_pooled_model(data, fit):
    pooled, test = js.Heckman(*FORMULAS, data).fit(), fit.tests.loc["effects"]
    assert test.statistic == pytest.approx(2 * (fit.loglik - pooled.loglik), abs=1e-4)
    assert test.p_value == pytest.approx(chi2.sf(test.statistic, [2, 3]).mean())
    assert "LR test of no group effects: chibar2(2,3)" in str(fit.summary())
    one_known = model_of(data).fit(start="twostep", fixed={"sigma_effect[outcome]": 0.8})
    assert list(one_known.tests.index) == ["wald", "lr"]


def test_a_profile_and_vuongs_test_rest_on_the_same_likelihood(data, fit):
    model = model_of(data)
    height = model.profile_likelihood("rho", np.array([-0.6])).item()
    assert height == pytest.approx(model.fit(fixed={"rho": -0.6}, **QUICK).loglik, abs=1e-4)
    other = model_of(data, ("y ~ w", "s ~ w + x")).fit(**QUICK)
    gaps = log_likelihoods(fit.params, data, 41) - log_likelihoods(other.params, data, 41)
    expected = gaps.mean() / gaps.std() * np.sqrt(len(gaps))
    assert js.vuong(fit, other).statistic == pytest.approx(expected, rel=1e-4)


def test_frequency_weights_stand_for_copies_of_groups(data):
    counts = 1 + data.id % 2
    copies = pd.concat([data, data[counts == 2].assign(id=lambda rows: -rows.id)])
    weighted = model_of(data, weights=counts, weight_type="frequency").fit(cov="robust", **QUICK)
    plain = model_of(copies).fit(cov="robust", **QUICK)
    assert weighted.loglik == pytest.approx(plain.loglik, abs=1e-5)
    pd.testing.assert_frame_equal(weighted.table(), plain.table(), atol=1e-4)


def test_a_long_table_is_searched_on_some_of_its_groups(monkeypatch):
    model = model_of(simulated([3] * 500))
    whole = model.fit(**QUICK)
    assert len(model.posed.family.subsample(model.posed.data, 700).weight) < 250
    monkeypatch.setattr("jaxsel.estimators.maxima._SUBSAMPLE_ROWS", 700)
    monkeypatch.setattr("jaxsel.estimators.maxima._ROWS_PER_PARAMETER", 1)
    pd.testing.assert_frame_equal(model.fit(tests=[]).table(), whole.table(), atol=1e-5)


def test_long_groups_with_large_effects_get_enough_nodes():
    table = simulated([50] * 25, (3.0, 2.0, 1.0, 0.5, 0.8))
    model = model_of(table)
    fit, problem = model.fit(**QUICK), model.posed
    finest = problem.family.objective(problem.data._replace(nodes=Nodes(100, 40)))
    value, gradient, hessian = finest.derivatives(position(problem, fit.params))
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(problem.user_loglik(value), abs=Quadrature.loglik_aim)
    assert gradient @ np.linalg.solve(-hessian, gradient) < Quadrature.settled**2


def test_another_formula_and_shape_of_panel_need_no_other_program(data, monkeypatch):
    obtain, keys = store.obtain, []
    monkeypatch.setattr(store, "obtain", lambda key, *rest: keys.append(key) or obtain(key, *rest))
    model_of(data).fit(**QUICK)
    first = set(keys)
    model_of(simulated([20] * 30), ("y ~ x + I(x**2)", "s ~ x * w")).fit(**QUICK)
    assert first and set(keys) == first


def test_an_integral_that_has_not_settled_gets_a_warning(data, monkeypatch):
    monkeypatch.setattr(Quadrature, "settled", 1e-12)
    monkeypatch.setattr(Quadrature, "most_climbed", 1)
    with pytest.warns(js.ConvergenceWarning, match="not settled at 18 by 6 nodes"):
        assert model_of(data).fit(**QUICK).status == "quadrature"


def opposed_pairs():
    """Groups of two rows whose errors are opposite, which no group effect can explain."""
    table = simulated([1] * 300, (0.0, 0.0, 1.0, 0.0, 0.3))
    rng = np.random.default_rng(1)
    u, e = np.concatenate([halves := rng.normal(size=(2, 150)), -halves], axis=1)
    s = 0.3 + 0.5 * table.x + table.w + u > 0
    return table.assign(id=np.arange(300) % 150, s=1 * s, y=(1 + table.x + 0.3 * u + e).where(s))


def test_without_group_effects_the_fit_is_the_pooled_one():
    table = opposed_pairs()
    with pytest.warns(js.BoundaryWarning, match="is at its boundary, zero"):
        fit = model_of(table).fit()
    pooled = js.Heckman(*FORMULAS, table).fit()
    shared = pooled.params.index.drop("lambda")
    pd.testing.assert_frame_equal(fit.table().loc[shared], pooled.table().loc[shared], atol=2e-3)
    effects = fit.params.index.difference(shared)
    assert (fit.params[effects] == 0).all() and fit.std_errors[effects].isna().all()
    assert fit.tests.p_value["effects"] == pytest.approx(1)


def test_panels_without_a_maximum_are_refused(data):
    first = data.groupby("id").s.cumsum() <= 1
    with pytest.raises(js.EstimationError, match="No group has two selected rows"):
        model_of(data[first]).fit()
    with pytest.raises(js.EstimationError, match="on all its rows or on none"):
        model_of(data[data.s == data.id % 2]).fit()
    with pytest.raises(js.EstimationError, match="sigma is zero"):
        model_of(data.assign(y=(data.x + np.sin(data.id)).where(data.s == 1))).fit()
    with pytest.raises(js.OptionError, match=r"continuous outcome. Use sample\(\)"):
        model_of(data.assign(y=(data.y > 1).where(data.s == 1) * 1.0), outcome_type="binary").fit()


@pytest.mark.long
def test_a_study_finds_the_same_maximum_and_checks_its_integral(fit, monkeypatch):
    @jax.jit
    def run(problem, limit):
        monkeypatch.setattr(Quadrature, "loglik_limit", limit)  # Traced, so as to compile once.
        return MaximumLikelihood(**QUICK).run(None, problem)[:3]

    values, covariance, status = run(fit.model.posed, Quadrature.loglik_limit)
    assert status == Status.CONVERGED
    np.testing.assert_allclose(values, fit.params, atol=1e-4)
    np.testing.assert_allclose(covariance, fit.covariance, atol=1e-5)
    assert run(fit.model.posed, 1e-12)[2] == Status.NOT_CONVERGED


def test_the_psid_panel_has_the_estimates_of_another_program():
    """Those of an independent adaptive Gauss-Hermite rule, checked on a dense grid."""
    formulas = "lnw ~ educ + age + agesq", "s ~ educ + age + agesq + children"
    fit = model_of(reference_file("psid_panel.csv"), formulas).fit(**QUICK)
    assert fit.loglik == pytest.approx(-4712.4331, abs=1e-3)
    estimates = [1.80160, 0.420365, 0.345417, 0.282880, -0.070036]
    errors = [0.11065, 0.013971, 0.0033686, 0.053720, 0.043073]
    assert (abs(fit.params[SPREADS] - estimates) / errors).max() < Quadrature.settled
    np.testing.assert_allclose(fit.std_errors[SPREADS], errors, rtol=1e-3)
