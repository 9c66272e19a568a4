"""Replications without an estimate, truths on a normalised scale, and badly scaled regressors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsel as js
from jaxsel.mle.status import Status
from jaxsel.studies.config.reading import parse_config
from jaxsel.studies.running.study import Batch, Study

HECKMAN = {"outcome": "y ~ x", "selection": "s ~ x + w"}


def heckman_study(n, covariates, selection, estimators):
    equations = {
        "outcome": {"response": "y", "coefficients": {"x": 1.0}, "observed_if": "selection"},
        "selection": {"response": "s", "kind": "binary", "coefficients": selection},
    }
    simulator = {"n": n, "covariates": covariates, "equations": equations, "errors": {"rho": 0.3}}
    return {"simulator": simulator, "estimators": estimators}


@pytest.mark.long
def test_separated_replications_fail_just_where_fit_refuses_them():
    from jaxsel.data.identification import separating_columns

    estimators = {"ml": HECKMAN, "twostep": HECKMAN | {"method": "twostep"}}
    selection = {"Intercept": 1.0, "x": 3.0, "w": 3.0}
    study = Study(parse_config(heckman_study(30, {"x": {}, "w": {}}, selection, estimators)))
    result, columns = study.run_batch(Batch(0, 0, 100)), study.simulate(Batch(0, 0, 100))[1]
    separated = np.array(
        [
            bool(separating_columns(np.stack([x**0, x, w]), 2 * s - 1, np.eye(3), "1xw"))
            for x, w, s in zip(*(np.asarray(columns[name]) for name in "xws"), strict=True)
        ]
    )
    assert 10 < separated.sum() < 90
    np.testing.assert_array_equal(result["ml"]["status"] == Status.FAILED, separated)
    for rows in result.values():
        assert np.isnan(rows["estimate"][separated]).all()
        assert (rows["status"][separated] == Status.FAILED).all()
    # Close to separation the Mills ratio is almost zero on every row, and lambda has no estimate.
    for number in np.flatnonzero((result["twostep"]["status"] == Status.FAILED) & ~separated):
        with pytest.raises(js.EstimationError, match="Mills"):
            js.Heckman(data=study.data_set(0, int(number)), **HECKMAN).fit("twostep")
    with pytest.raises(js.EstimationError, match="perfectly"):
        js.Heckman(data=study.data_set(0, int(separated.argmax())), **HECKMAN).fit()


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_durations_fail_where_no_spell_of_a_group_ends(precision):
    def simulator(key, cell):
        u, v = jax.random.uniform(key, (2, 40))
        return {"t": -jnp.log(u), "d": 1.0 * (jnp.arange(40) < 2), "event": 1.0 * (v < 0.5)}

    estimators = {"ml": {"model": "Duration", "formula": "t ~ d", "event": "event"}}
    study = Study(parse_config({"precision": precision, "estimators": estimators}), simulator)
    events = np.asarray(study.simulate(Batch(0, 0, 100))[1]["event"])
    expected = np.where(events[:, :2].any(axis=1), Status.CONVERGED, Status.FAILED)
    assert set(expected) == {Status.CONVERGED, Status.FAILED}
    np.testing.assert_array_equal(study.run_batch(Batch(0, 0, 100))["ml"]["status"], expected)


def test_a_mixture_has_the_truth_of_an_ordered_equation_in_units_of_the_errors_sd():
    equation = {"response": "y", "kind": "ordered", "coefficients": {"x": 1.0}, "cutpoints": [3.0]}
    errors = {"law": "contaminated", "share": 0.25, "inflation": 13}  # A variance of four.
    simulator = {"n": 50, "covariates": {"x": {}}, "equations": {"y": equation}, "errors": errors}
    estimator = {"model": "System", "method": "bayes", "errors": {"kind": "Mixture"}}
    estimator["equations"] = {"y": {"kind": "ordered", "formula": "y ~ x"}}
    study = Study(parse_config({"simulator": simulator, "estimators": {"mixture": estimator}}))
    truth = study.truths[0]["mixture"]
    assert truth["y[x]"] == pytest.approx(0.5)
    assert [value for label, value in truth.items() if "cut" in label] == [pytest.approx(1.5)]


YEARS = {"x": {}, "w": {}, "year": {"law": "uniform", "lower": 1990, "upper": 2020, "points": 31}}
TREND = "x + year + I(year**2)"


@pytest.mark.long
@pytest.mark.parametrize(
    "estimator",
    [
        {"outcome": f"y ~ {TREND}", "selection": f"s ~ w + {TREND}"},
        {"outcome": f"y ~ {TREND}", "selection": f"s ~ w + {TREND}", "method": "twostep"},
        {"model": "Linear", "formula": f"w ~ {TREND}"},
    ],
    ids=["ml", "twostep", "linear"],
)
def test_single_precision_copes_with_a_year_and_its_square(estimator):
    config = heckman_study(500, YEARS, {"Intercept": 0.3, "x": 0.5, "w": 1.0}, {"own": estimator})
    double, single = (
        Study(parse_config(config | {"precision": name})).run_batch(Batch(0, 0, 50))["own"]
        for name in ("float64", "float32")
    )
    assert single["estimate"].dtype == np.float32 and (single["status"] == Status.CONVERGED).all()
    # Rounding stops a climb about 0.03 standard errors short, where its curvature is taken.
    assert np.nanmax(np.abs(single["estimate"] - double["estimate"]) / double["std_error"]) < 0.03
    np.testing.assert_allclose(single["std_error"], double["std_error"], rtol=0.03)


@pytest.mark.parametrize(
    "estimator",
    [
        {"model": "Linear", "formula": "y ~ x", "variance": "~ x"},
        {"model": "Duration", "formula": "y ~ x", "event": "d", "breaks": [1.0]},
        {"model": "Hierarchical", "formula": "y ~ x", "group": "g"},
    ],
    ids=lambda estimator: estimator["model"],
)
def test_whitening_leaves_a_posterior_with_a_stated_prior_as_it_is(estimator, x64):
    prior = {"coefficients": {"kind": "Normal", "mean": 0.5, "sd": 0.2}}
    rng, place = np.random.default_rng(0), np.arange(30.0)
    columns = {"y": rng.exponential(size=30), "x": place / 9, "d": place % 2, "g": place % 5}
    config = {"estimators": {"own": estimator | {"method": "bayes", "prior": prior}}}
    own = Study(parse_config(config), lambda key, cell: columns).estimators["own"]

    @jax.jit
    def differences(columns):
        plain, white = own.prepare(columns).problem, own.prepare(columns, whiten=True).problem

        def difference(step):
            point = plain.family.start(white.data) + step
            values = white.report.values(plain.family.natural(point, white.data))
            same = plain.family.point_at(plain.report.to_engine(values), plain.data)
            density = plain.family.log_density
            return density(point, white.data, white.sampler.prior) - density(
                same, plain.data, plain.sampler.prior
            )

        return jax.lax.map(difference, jnp.array([0.0, 0.1, -0.3]))

    # The densities differ by a constant, the Jacobian of the change.
    assert np.ptp(np.asarray(differences(columns))) < 1e-8


@pytest.mark.long
def test_a_t_fit_without_a_variance_has_not_failed():
    config = heckman_study(
        500, {"x": {}, "w": {}}, {"x": 1.0, "w": 1.0}, {"t": HECKMAN | {"errors": "t"}}
    )
    config["simulator"]["errors"] |= {"law": "t", "nu": 2.1}
    rows = Study(parse_config(config)).run_batch(Batch(0, 0, 20))["t"]
    assert np.isnan(rows["estimate"][:, -1]).any() and np.isfinite(rows["estimate"][:, :-1]).all()
    assert (rows["status"] == Status.CONVERGED).all()
