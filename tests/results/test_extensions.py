"""What follows a fit compiles once, and serves laws, models and estimators written by a user."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxsel as js
from jaxsel.latent.system import JointLaw

from stated import stated_fit, stated_posterior


def table(rows, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, 4)), columns=["x", "z", "v", "y"])
    chosen = (frame.z + rng.normal(size=rows) > 0).astype(int)
    return frame.assign(s=chosen, g=rng.choice(list("abc"), rows), t=rng.exponential(size=rows))


DATA = table(90)


def analyse(right, frame, draws):
    fits = [
        stated_fit(js.Heckman(f"y ~ {right}", f"s ~ z + {right}", frame)),
        stated_fit(js.Roy(f"y ~ {right}", f"s ~ z + {right}", frame)),
        stated_fit(js.Duration(f"t ~ {right}", frame, breaks=2)),
    ]
    for heckman, roy, duration in (fits, [stated_posterior(fit, draws) for fit in fits]):
        heckman.margins("conditional")
        heckman.predict(frame[: draws // 5], "conditional", level=0.95)
        heckman.residuals()
        heckman.derive(lambda p: {"ratio": jnp.exp(p["outcome[x]"]) / p["sigma"]})
        heckman.wald_test(["outcome[x]", "rho"])
        roy.treatment_effects()
        duration.survival_curve(times=np.arange(draws // 5))


def test_another_formula_and_other_rows_compile_nothing(jax_events):
    analyse("x + g", DATA, 10)
    jax_events.clear()
    analyse("x * g + I(v**2)", table(300, seed=1), 45)
    assert not [event for event in jax_events if "backend_compile" in event]
    jax.jit(lambda x: x + 1)(1.0)
    assert [event for event in jax_events if "backend_compile" in event]


@dataclass(frozen=True)
class LogisticMargins(JointLaw):
    def log_rows(self, indices, errors, data):
        raise NotImplementedError

    def log_cdf(self, x, own):
        return jax.nn.log_sigmoid(x)


@dataclass(frozen=True)
class Lopsided(LogisticMargins):
    """E(e | u) = rho (3 F(u)^2 - 1), which is not odd in u."""

    def selected_mean(self, chosen, rho, own):
        left_out = jax.nn.sigmoid(-chosen)
        return rho * left_out * (1 + left_out)


def test_a_law_of_ones_own_predicts_and_gives_margins():
    fit = stated_fit(js.Heckman("y ~ x", "s ~ z", DATA, errors=Lopsided()))
    row, (sigma, rho) = DATA[:1], fit.params[["sigma", "rho"]]
    chance = special.expit(fit.predict(row, "latent", equation="selection").item())
    assert fit.predict(row, "probability").item() == pytest.approx(chance)
    for kind, (low, high) in {
        "conditional": (1 - chance, 1),
        "unselected": (0, 1 - chance),
    }.items():
        shift = integrate.quad(lambda p: rho * (3 * p**2 - 1), low, high)[0] / (high - low)
        assert fit.predict(row, kind).item() == pytest.approx(fit.predict(row)[0] + sigma * shift)
    below, above = (fit.predict(DATA.assign(z=DATA.z + h), "conditional") for h in (-1e-5, 1e-5))
    assert fit.margins("conditional").params["z"] == pytest.approx((above - below).mean() / 2e-5)


def test_a_method_that_a_law_lacks_is_named():
    fit = stated_fit(js.Heckman("y ~ x", "s ~ z", DATA, errors=LogisticMargins()))
    with pytest.raises(js.OptionError, match=r"selected_mean\(\).*LogisticMargins"):
        fit.margins("conditional")


class Squashed(js.Linear):
    def predictors(self, result, category):
        count = len(result.kinds) - 1
        make = self.reading("mean", ["outcome"])
        mean = make(
            lambda vector, inputs: inputs[0] @ vector[:count], lambda _, x: 1 / (1 + jnp.exp(-x))
        )
        return {"mean": replace(mean, bounds=(0, 1))}


def test_a_model_may_predict_by_any_jax_functions():
    own = stated_fit(Squashed("y ~ x * g", DATA))
    logit = stated_fit(js.Logit("s ~ x * g", DATA))
    np.testing.assert_allclose(own.predict(level=0.9), logit.predict(level=0.9))
    for at in (None, "mean"):
        tables = [fit.margins(at=at).table()[["estimate", "std_error"]] for fit in (own, logit)]
        np.testing.assert_allclose(*tables)
    draws = stated_posterior(own)
    twin = replace(stated_posterior(logit), values=draws.values[..., :-1])
    np.testing.assert_allclose(draws.margins().values, twin.margins().values, 1e-7)


def test_an_estimator_with_its_own_labels_and_no_likelihood_is_shown():
    kinds = {"lower": "bound", "upper": "bound", "outcome[x]": "coefficient"}
    fit = js.Fit(
        model=js.Linear("y ~ x", DATA),
        method="trimming",
        kinds=kinds,
        nobs=len(DATA),
        estimates=np.array([-1.0, 2.0, 0.5]),
        covariance=np.diag([0.04, np.nan, 0.01]),
        cov_type="bootstrap",
    )
    for text in (fit.summary(), js.side_by_side([fit]).to_text(), fit._repr_html_()):
        assert "trimming" in text and "upper" in text and "likelihood" not in text.lower()
    assert fit.table().loc["lower", "upper"] == pytest.approx(-1 + 0.2 * stats.norm.ppf(0.975))
    assert [ax.get_title() for ax in fit.plot_coefficients()] == ["outcome[x]", "lower", "upper"]
    assert fit.wald_test("lower").statistic == pytest.approx(25)
    assert fit.derive(lambda p: {"twice": 2 * p["lower"]}).std_errors.item() == pytest.approx(0.4)
    assert np.isnan(fit.derive(lambda p: {"gap": p["upper"] - p["lower"]}).std_errors.item())
    with pytest.raises(js.OptionError, match=r"outcome\[Intercept\]"):
        fit.predict()
    with pytest.raises(js.OptionError, match="no likelihood"):
        js.compare(fit, fit)


def test_two_step_parameters_are_found_by_label():
    fit = js.Heckman("y ~ x", "s ~ x + z", DATA).fit("twostep")
    backwards = replace(
        fit,
        kinds=dict(reversed(fit.kinds.items())),
        estimates=fit.estimates[::-1],
        covariance=fit.covariance[::-1, ::-1],
    )
    tables = [own.predict(kind="conditional", level=0.95) for own in (fit, backwards)]
    assert tables[0].notna().all(axis=None)
    np.testing.assert_allclose(*tables)
