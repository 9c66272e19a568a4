"""Means given endogenous regressors, against closed forms and data simulated from the model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsel as js

from stated import kinds_of, stated_fit
from systems import critical_z

ROWS, RHO = 20_000, 0.6


def draws(nu=np.inf):
    """Two regressors, and three errors with equal correlations."""
    rng = np.random.default_rng(0)
    errors = stats.multivariate_t(np.zeros(3), RHO + (1 - RHO) * np.eye(3), nu, seed=rng).rvs(ROWS)
    return rng, *rng.normal(size=(2, ROWS)), *errors.T


def true_fit(model):
    """Every slope is a half, every intercept zero, and every scale one."""
    truth = {"coefficient": 0.5, "sigma": 1.0, "rho": RHO, "nu": 5.0, "derived": RHO}
    kinds = kinds_of(model).items()
    return stated_fit(model, {k: 0.0 if "Intercept" in k else truth[kind] for k, kind in kinds})


def assert_zero_means(residuals, *splits):
    for split in splits:
        for _, part in residuals.groupby(split):
            assert abs(part.mean()) < critical_z(50) * part.sem()


@pytest.mark.parametrize(
    ("kind", "nu"),
    [
        ("continuous", np.inf),
        ("continuous", 5),
        ("binary", np.inf),
        ("binary", 5),
        ("count", np.inf),
    ],
)
def test_residuals_of_a_treatment_model_average_zero_in_each_arm(kind, nu):
    rng, x, z, e, u, _ = draws(nu)
    treated = (z / 2 + u > 0).astype(int)
    latent = (x + treated) / 2 + e
    y = rng.poisson(np.exp(latent)) if kind == "count" else latent
    frame = pd.DataFrame({"x": x, "z": z, "t": treated, "y": y > 0 if kind == "binary" else y})
    errors = "normal" if nu == np.inf else "t"
    model = js.Treatment("y ~ x", "t ~ z", frame, outcome_type=kind, errors=errors)
    assert_zero_means(true_fit(model).residuals(), treated, z > 0)


@pytest.mark.parametrize(("kind", "errors"), [("continuous", "t"), ("count", "normal")])
def test_the_mean_given_treatment_is_the_mean_given_selection(kind, errors):
    rng, x, z, *_ = (part if not hasattr(part, "shape") else part[:200] for part in draws())
    frame = pd.DataFrame({"x": x, "z": 3 * z, "t": rng.choice(["no", "yes"], 200)})
    frame["y"], options = rng.poisson(2, 200), {"outcome_type": kind, "errors": errors}
    given = true_fit(js.Treatment("y ~ x + t", "t ~ z", frame, **options))
    selected = true_fit(js.Heckman("y ~ x", "t ~ z", frame, **options))
    for arm, shift, twin in (("yes", 1, "conditional"), ("no", 0, "unselected")):
        np.testing.assert_allclose(
            given.predict(frame.assign(t=arm), "given"),
            selected.predict(frame.assign(x=x + shift), twin),
            atol=1e-6,
        )


def test_residuals_with_a_continuous_or_censored_endogenous_regressor():
    _, _, z, e, u, _ = draws()
    p = z / 2 + u
    frame = pd.DataFrame({"z": z, "p": p, "h": np.maximum(p, 0)})
    frame = frame.assign(yes=p / 2 + e > 0, y=frame.h / 2 + e, linear=p / 2 + e)
    probit = {"y": js.binary("yes ~ p"), "p": js.continuous("p ~ z")}
    tobit = {"y": js.censored("y ~ h", lower=0), "h": js.censored("h ~ z", lower=0)}
    frame["y"] = np.maximum(frame.y, 0)
    for equations in (probit, tobit):
        assert_zero_means(true_fit(js.System(equations, frame)).residuals(), p > 0, z > 0)
    np.testing.assert_allclose(true_fit(js.IV("linear ~ p", "p ~ z", frame)).residuals(), e)


def test_residuals_with_both_selection_and_a_treatment():
    _, x, z, e, u, v = draws()
    treated, seen = (z / 2 + u > 0).astype(int), x / 2 + v > 0
    frame = pd.DataFrame({"x": x, "z": z, "t": treated, "s": seen, "y": treated / 2 + e})
    equations = {
        "y": js.continuous("y ~ t", observed_if="s"),
        "t": js.binary("t ~ z"),
        "s": js.binary("s ~ x"),
    }
    residuals = true_fit(js.System(equations, frame)).residuals()
    assert residuals.count() == seen.sum()
    assert_zero_means(residuals, treated, x > 0)


def test_residuals_warn_where_there_is_no_mean_given_the_regressor():
    rng, x, z, *_ = draws()
    frame = pd.DataFrame({"y": x, "z": z, "visits": rng.poisson(2, ROWS)})[:200]
    model = js.System({"y": js.continuous("y ~ visits"), "v": js.count("visits ~ z")}, frame)
    with pytest.warns(js.IdentificationWarning, match="need not average zero"):
        assert stated_fit(model).residuals().notna().all()
