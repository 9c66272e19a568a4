"""Predictions in levels, against the mean of exp(y) in simulation from stated parameters."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsel as js
from jaxsel.exceptions import IdentificationWarning, OptionError

from stated import stated_fit, stated_posterior
from systems import critical_z

DRAWS = 400_000
ROW = {"x": 0.7, "w": -0.4}


def table():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(200, 3)), columns=["x", "w", "y"])
    hours = np.maximum(rng.normal(size=200), 0)
    return data.assign(hours=hours, s=(hours > 0) * 1, group=np.arange(200) % 20)


def index(fit, equation):
    return fit.predict(ROW, "latent", equation=equation).item()


def errors(rho):
    return np.random.default_rng(2).multivariate_normal([0, 0], [[1, rho], [rho, 1]], DRAWS).T


def assert_mean(sample, expected):
    assert abs(np.mean(sample) - expected) < critical_z(40) * stats.sem(sample)


def assert_selected_kinds(result, y, chosen, **options):
    levels = np.exp(y)
    samples = {"mean": levels, "conditional": levels[chosen], "unselected": levels[~chosen]}
    for kind, sample in (samples | {"unconditional": levels * chosen}).items():
        assert_mean(sample, result.predict(ROW, kind, exp=True, **options).item())


def test_heckman_with_tobit_selection():
    model = js.Heckman("y ~ x", "hours ~ x + w", table(), selection_type="tobit")
    fit = stated_fit(model)
    outcome, selection = fit.params[[label for label in fit.kinds if label.startswith("sigma")]]
    own, other = errors(fit.params["rho"])
    y = index(fit, "outcome") + outcome * own
    assert_selected_kinds(fit, y, index(fit, "selection") + selection * other > 0)


def test_the_untreated_regime_of_roy():
    fit = stated_fit(js.Roy("y ~ x", "s ~ x + w", table()), {"rho[untreated]": -0.6})
    own, other = errors(-0.6)
    y = index(fit, "untreated") + fit.params["sigma[untreated]"] * own
    assert_selected_kinds(fit, y, index(fit, "selection") + other < 0, equation="untreated")


def test_two_parts():
    fit = stated_fit(js.TwoPart("y ~ x", "s ~ x + w", table()))
    own, other = errors(0)
    y = index(fit, "outcome") + fit.params["sigma"] * own
    assert_selected_kinds(fit, y, index(fit, "selection") + other > 0)


def mixture_posterior(weights, means, covariances):
    """Every draw is the same. The errors are the selection's and then the outcome's."""
    fit = stated_fit(js.Heckman("y ~ x", "s ~ x + w", table()))
    model = js.Heckman("y ~ x", "s ~ x + w", table(), errors=js.Mixture(3))
    assert list(model.design.structure.order) == ["selection", "outcome"]
    fields = {"weights": weights, "means": means, "covariances": covariances}
    extras = {
        f"component_{name}": np.tile(own, (2, 35) + (1,) * np.ndim(own)).astype(float)
        for name, own in fields.items()
    }
    values = np.tile(fit.estimates, (2, 35, 1))
    return replace(stated_posterior(fit), model=model, values=values, extras=extras)


MEANS = [[0.3, -0.3], [-0.7, 0.7], [0, 0]]
COVARIANCES = [[[0.6, 0.3], [0.3, 0.4]], [[1.2, -0.5], [-0.5, 0.7]], [[1, 0], [0, 1e4]]]


def test_a_mixture():
    posterior, rng = mixture_posterior([0.7, 0.3, 0], MEANS, COVARIANCES), np.random.default_rng(3)
    first, second = (rng.multivariate_normal(MEANS[k], COVARIANCES[k], DRAWS) for k in (0, 1))
    other, own = np.where(rng.random((DRAWS, 1)) < 0.7, first, second).T
    chosen = index(posterior, "selection") + other > 0
    assert_selected_kinds(posterior, index(posterior, "outcome") + own, chosen)


def test_a_mean_that_rests_on_a_few_draws_is_warned_of():
    posterior = mixture_posterior([0.7, 0.3, 0], MEANS, COVARIANCES)
    posterior.extras["component_covariances"][0, 0, 1, 1, 1] = 40
    with pytest.warns(IdentificationWarning, match="median"):
        posterior.average(exp=True)


@pytest.mark.parametrize("upper", [None, 1.0])
def test_a_censored_logarithm(upper):
    data = table().assign(y=lambda d: d.y.clip(-0.5, upper))
    fit = stated_fit(js.Tobit("y ~ x", data, lower=-0.5, upper=upper))
    latent = index(fit, "outcome") + fit.params["sigma"] * errors(0)[0]
    y = latent.clip(-0.5, upper)
    for kind, sample in {"latent": latent, "mean": y, "conditional": y[y == latent]}.items():
        assert_mean(np.exp(sample), fit.predict(ROW, kind, exp=True).item())


def test_linear_models():
    noise, data = errors(0)[0], table()
    for options in ({}, {"variance": "~ w"}):
        fit = stated_fit(js.Linear("y ~ x", data, **options))
        y = fit.predict(ROW).item() + fit.predict(ROW, "sigma").item() * noise
        assert_mean(np.exp(y), fit.predict(ROW, exp=True).item())
    fit = stated_fit(js.Changepoint("y ~ x", data, time="w"))
    y = fit.predict(ROW).item() + fit.params["sigma"] * noise
    assert_mean(np.exp(y), fit.predict(ROW, exp=True).item())


def test_group_effects_are_averaged_out():
    model = js.Hierarchical("y ~ x", table(), group="group", random="~ w")
    fit = stated_fit(model, {"sigma": 0.3, "sigma[Intercept]": 0.5, "sigma[w]": 0.9})
    level, slope = errors(fit.params["rho[Intercept,w]"])
    y = fit.predict(ROW).item() + 0.5 * level + 0.9 * slope * ROW["w"]
    y += 0.3 * np.random.default_rng(3).normal(size=DRAWS)
    assert_mean(np.exp(y), fit.predict(ROW, exp=True).item())


def test_effects_in_levels_are_slopes_of_the_average():
    data = table()
    fit = stated_fit(js.Heckman("y ~ x", "s ~ x + w", data))
    low, high = (
        fit.predict(data.assign(x=data.x + step), "unconditional", exp=True).mean()
        for step in (-1e-5, 1e-5)
    )
    effect = fit.margins("unconditional", exp=True).params["x"]
    assert effect == pytest.approx((high - low) / 2e-5)
    average = fit.average("unconditional", exp=True).params.item()
    assert average == pytest.approx((low + high) / 2)


@pytest.mark.parametrize(
    ("make", "kind", "words"),
    [
        (lambda d: js.Heckman("y ~ x", "s ~ w", d, errors="t"), None, "does not exist"),
        (lambda d: js.TwoPart("y ~ x", "s ~ w", d, errors="t"), "conditional", "does not exist"),
        (lambda d: js.Linear("y ~ x", d, errors="t"), None, "does not exist"),
        (lambda d: js.Linear("log1p(hours) ~ x", d), None, "natural logarithm"),
        (lambda d: js.Probit("s ~ x", d), None, "logarithm"),
        (lambda d: js.Heckman("y ~ x", "s ~ w", d), "probability", "exp=True"),
    ],
)
def test_refusals(make, kind, words):
    with pytest.raises(OptionError, match=words):
        stated_fit(make(table())).average(kind, exp=True)
