"""What a Treatment model predicts of each arm, and its effects, against simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsel as js
from jaxsel.exceptions import OptionError

from stated import stated_fit, stated_posterior
from systems import critical_z

ROWS, COPIES, RHO = 200, 2000, 0.6


def table():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(ROWS, 3)), columns=["x", "w", "y"])
    return data.assign(
        d=rng.integers(2, size=ROWS), b=rng.integers(2, size=ROWS), n=rng.poisson(1, ROWS)
    )


def stated(response="y", **options):
    model = js.Treatment(f"{response} ~ x * d", "d ~ x + w", table(), **options)
    values = {"outcome[d]": 0.7, "outcome[x:d]": 0.4, "selection[x]": 0.8, "selection[w]": 0.5}
    return stated_fit(model, values | {"rho": RHO})


def assert_mean(sample, expected):
    assert abs(np.mean(sample) - expected) < critical_z(30) * stats.sem(sample)


@pytest.mark.parametrize(
    ("response", "kind", "mean"),
    [
        ("y", "continuous", np.asarray),
        ("b", "binary", lambda y: 1.0 * (y > 0)),
        ("n", "count", np.exp),
    ],
)
def test_effects_match_simulation(response, kind, mean):
    fit, rng = stated(response, outcome_type=kind), np.random.default_rng(2)
    rows, p = table().sample(ROWS * COPIES, replace=True, random_state=0), fit.params
    other, rest = rng.normal(size=(2, len(rows)))
    x = rows.x.to_numpy()

    def gain(other):
        error = p.get("sigma", 1) * (RHO * other + np.sqrt(1 - RHO**2) * rest)
        untreated = p["outcome[Intercept]"] + p["outcome[x]"] * x + error
        return mean(untreated + 0.7 + 0.4 * x) - mean(untreated)

    def treated(w):
        return p["selection[Intercept]"] + 0.8 * x + 0.5 * w + other > 0

    chosen, gains = treated(rows.w.to_numpy()), gain(other)
    samples = {"ATE": gains, "TT": gains[chosen], "TUT": gains[~chosen]}
    samples["LATE"] = gains[treated(1) & ~treated(-1)]
    samples["MTE[0.2]"] = gain(-stats.norm.ppf(0.2))
    effects = fit.treatment_effects({"w": (1, -1)}, [0.2]).params
    assert list(effects.index) == list(samples)
    for label, sample in samples.items():
        assert_mean(sample, effects[label])


def test_the_mean_of_each_arm_matches_simulation():
    fit, row = stated(), {"x": 0.5, "w": -0.3}
    own, other = (
        np.random.default_rng(2).multivariate_normal([0, 0], [[1, RHO], [RHO, 1]], 400_000).T
    )
    chosen = fit.predict(row, "latent", equation="selection").item() + other > 0
    for kind, d in {"conditional": 1, "unselected": 0}.items():
        y = fit.predict(row | {"d": d}).item() + fit.params["sigma"] * own[chosen == d]
        assert_mean(y, fit.predict(row, kind).item())
        assert_mean(np.exp(y), fit.predict(row, kind, exp=True).item())
    assert list(fit.margins("conditional").params.index) == ["x", "w"]


def test_a_constant_effect_is_its_coefficient_in_every_draw():
    data = table().assign(arm=lambda d: np.where(d.d, "drug", "placebo"))
    model = js.Treatment("y ~ x", "arm ~ x + w", data, selected="drug")
    posterior = stated_posterior(stated_fit(model))
    coefficient = posterior.draws.filter(like="arm").to_numpy()
    effects = posterior.treatment_effects(quantiles=[0.5]).draws
    np.testing.assert_allclose(effects, np.tile(coefficient, 4))


def test_an_ordered_outcome_has_an_effect_for_each_category():
    fit = stated("minimum(n, 2)", outcome_type="ordered")
    np.testing.assert_allclose(fit.treatment_effects().params, fit.margins(variables="d").params)
    with pytest.raises(OptionError, match="ordered"):
        fit.predict(kind="conditional")
