"""Estimates on the edge of their range, and models that quietly assume too much."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsel as js
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.laws.student import Student
from jaxsel.latent.parameters import COUNT_RHO_LIMIT, natural, position_of
from jaxsel.latent.responses import Binary, Continuous, Ordered
from jaxsel.latent.system import Equation, Layout


def random_layout(rng):
    equations = []
    for j in range(rng.integers(3, 7)):
        rule = [Binary(), Continuous(), Ordered(4)][rng.integers(3)]
        equations.append(Equation(rule, 1, links=tuple(k for k in range(j) if rng.random() < 0.7)))
    return Layout(tuple(equations), [Normal(), Student()][rng.integers(2)])


def test_position_of_inverts_natural_on_any_layout(x64):
    rng = np.random.default_rng(0)
    roy = [(), (0,), (0,), (0, 1, 2), (0, 1, 2, 3)]
    linked_to_both = Layout(
        tuple(Equation(Continuous(), 1, links=links) for links in roy), Normal()
    )
    with jax.disable_jit():
        for layout in [linked_to_both, *(random_layout(rng) for _ in range(12))]:
            position = jnp.asarray(rng.uniform(0.2, 0.9, layout.size))
            back = position_of(layout, natural(layout, position))
            np.testing.assert_allclose(back, position, atol=1e-10)


def grouped(effects):
    """Thirty groups whose errors are orthogonal to 1, x and z, so that they vary by `effects`."""
    rng, rows = np.random.default_rng(1), []
    for group, own in enumerate(effects(rng.normal(size=(2, 30))).T):
        design = np.column_stack([np.ones(12), rng.normal(size=(12, 2))])
        noise = rng.normal(size=12)
        noise -= design @ np.linalg.lstsq(design, noise)[0]
        columns = {"x": design[:, 1], "z": design[:, 2], "y": design @ (1 + own) + noise}
        rows.append(pd.DataFrame(columns).assign(g=group))
    return pd.concat(rows, ignore_index=True)


def test_a_variance_of_zero_is_reported_as_zero():
    data = grouped(lambda u: np.zeros((3, 30)))
    with pytest.warns(js.BoundaryWarning, match=r"sigma\[Intercept\] is zero"):
        fit = js.Hierarchical("y ~ x + z", data, group="g").fit()
    assert fit.params["sigma[Intercept]"] == 0 and np.isnan(fit.std_errors["sigma[Intercept]"])
    np.testing.assert_allclose(fit.params[:3], 1, atol=1e-8)


def test_a_singular_covariance_names_the_term_that_depends_on_others():
    data = grouped(lambda u: np.stack([u[0], u[1], u[0] + u[1]]))
    with pytest.warns(
        js.BoundaryWarning, match="'z' is an exact linear function.*'Intercept', 'x'"
    ):
        fit = js.Hierarchical("y ~ x + z", data, group="g", random="~ x + z").fit()
    matrix, terms = np.eye(3), ["Intercept", "x", "z"]
    for j, k in itertools.combinations(range(3), 2):
        matrix[j, k] = matrix[k, j] = fit.params[f"rho[{terms[j]},{terms[k]}]"]
    assert abs(np.linalg.det(matrix)) < 1e-12


def test_no_frailty_is_reported_as_zero_and_predicts_as_none():
    data = pd.DataFrame({"t": np.tile([0.8, 1.0, 1.3], 20), "x": np.arange(60) % 4})
    with pytest.warns(js.BoundaryWarning, match="no frailty"):
        fit = js.Duration("t ~ x", data, frailty=True).fit()
    assert fit.params["frailty_variance"] == 0
    expected = np.exp(
        -data.t * np.exp(fit.params["baseline[1]"] + fit.params["outcome[x]"] * data.x)
    )
    table = fit.predict(level=0.95)
    np.testing.assert_allclose(table.estimate, expected)
    assert np.isfinite(table.std_error).all()


def test_the_profile_of_a_count_stops_at_the_limit_of_its_quadrature():
    rng = np.random.default_rng(0)
    x, w, u, v = rng.normal(size=(4, 150))
    data = {"x": x, "w": w, "s": w + u > -0.5, "y": rng.poisson(np.exp(1 + 0.3 * x + 0.7 * v))}
    profile = js.Heckman("y ~ x", "s ~ w", data, outcome_type="count").fit("ml", start="twostep")
    assert np.abs(profile.profile().index).max() == pytest.approx(COUNT_RHO_LIMIT)


def test_a_first_stage_that_lacks_an_exogenous_regressor_warns():
    z, w, u, v = np.random.default_rng(0).normal(size=(4, 200))
    data = pd.DataFrame({"z": z + w, "w": w, "p": 2 * w + z + u})
    data["y"] = data.p + data.z + u + v
    (doubt,) = js.IV("y ~ p + z", "p ~ w", data).design_cautions()
    assert doubt.category is js.IdentificationWarning and "lacks 'z'" in doubt.message
    assert not js.IV("y ~ p + z", "p ~ w + I(2 * z)", data).design_cautions()


def test_unknown_options_and_too_many_chains_are_refused():
    data = js.datasets.mroz()
    with pytest.raises(js.OptionError, match=r"no weights=.*repeat"):
        js.Changepoint("hours ~ educ", data, time="age", weights="educ")
    with pytest.raises(js.OptionError, match="Did you mean 'errors'"):
        js.Probit("inlf ~ educ", data, error="t")
    with pytest.raises(js.OptionError, match="limit of 1,000"):
        js.Probit("inlf ~ educ", data).sample(10, chains=200_000)
