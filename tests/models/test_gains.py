"""A Roy model's effects at given covariates, and its distribution of gains."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsel as js

from stated import stated_fit, stated_posterior
from systems import critical_z

RNG = np.random.default_rng(1)
DATA = pd.DataFrame(RNG.normal(size=(100, 3)), columns=["x", "w", "y"]).assign(
    d=RNG.integers(2, size=100), g=RNG.choice(["a", "b"], 100)
)
SIGMAS, RHOS = np.array([1.2, 0.7]), np.array([0.6, -0.3])
FIT = stated_fit(
    js.Roy("y ~ x + g", "d ~ x + w", DATA),
    {"treated[x]": 0.9, "treated[g[T.b]]": 2.0, "selection[x]": 0.8, "selection[w]": 0.5}
    | {"sigma[treated]": SIGMAS[0], "sigma[untreated]": SIGMAS[1]}
    | {"rho[treated]": RHOS[0], "rho[untreated]": RHOS[1]},
)


def index(equation, rows):
    return FIT.predict(rows, "latent", equation=equation).to_numpy()


def test_effects_at_given_covariates_are_equations_170_to_172_of_li_and_tobias():
    person = {"x": 0.5, "g": "b", "w": 0.2}
    effects = FIT.treatment_effects({"w": (-1, 1)}, [], at=person)
    average, slope = index("treated", person) - index("untreated", person), SIGMAS * RHOS @ [1, -1]
    own, low, high = (index("selection", person | {"w": w}) for w in (0.2, -1, 1))
    pdf, cdf = stats.norm.pdf, stats.norm.cdf
    shifts = [0, pdf(own) / cdf(own), (pdf(high) - pdf(low)) / (cdf(high) - cdf(low))]
    expected = [(average + slope * shift).item() for shift in shifts]
    np.testing.assert_allclose(effects.params[["ATE", "TT", "LATE"]], expected)
    assert "x=0.5, g=b" in str(effects.summary())


@pytest.mark.parametrize("model", [js.Roy, js.Treatment])
def test_listed_values_equal_the_effects_on_rows_that_have_them(model):
    formula = "y ~ x + g" if model is js.Roy else "y ~ x + g * d"
    fit = stated_fit(model(formula, "d ~ x + w", DATA))
    effects = fit.treatment_effects(quantiles=[], at={"g": ["a", "b"]})
    plain, share = fit.treatment_effects().params["ATE"], np.mean(DATA.g == "b")
    ends = effects.params[["ATE | g=a", "ATE | g=b"]]
    assert ends @ [1 - share, share] == pytest.approx(plain)
    assert ends.nunique() == 2
    assert list(effects.grid) == ["effect", "g"]


@pytest.mark.parametrize(("among", "partial"), [("all", 1), ("treated", -0.4), ("untreated", 1)])
def test_gains_match_simulation(among, partial):
    rows, rng = DATA.loc[DATA.index.repeat(3000)], np.random.default_rng(2)
    between = RHOS.prod() + partial * np.sqrt(np.prod(1 - RHOS**2))
    matrix = [[1, between, RHOS[0]], [between, 1, RHOS[1]], [*RHOS, 1]]
    errors = rng.multivariate_normal(np.zeros(3), matrix, len(rows))
    gains = index("treated", rows) - index("untreated", rows) + errors[:, :2] @ (SIGMAS * [1, -1])
    chosen = index("selection", rows) + errors[:, 2] > 0
    gains = {"all": gains, "treated": gains[chosen], "untreated": gains[~chosen]}[among]
    found = FIT.gain_distribution(among, above=0.5, quantiles=[0.2], partial_rho=partial)
    mean, sd, above, quantile = found.params
    samples = [gains, (gains - mean) ** 2, gains > 0.5, gains < quantile]
    for sample, expected in zip(samples, [mean, sd**2, above, 0.2], strict=True):
        assert abs(sample.mean() - expected) < critical_z(12) * stats.sem(sample)


def test_errors_by_the_delta_method_are_those_of_numerical_derivatives():
    def figures(result):
        return result.gain_distribution("treated", quantiles=[0.7], partial_rho=0.3)

    steps = 1e-3 * np.eye(len(FIT.kinds))
    shifted = replace(stated_posterior(FIT), values=FIT.estimates + np.stack([steps, -steps]))
    slopes = np.subtract(*figures(shifted).values) / 2e-3
    np.testing.assert_allclose(figures(FIT).cov, slopes.T @ FIT.covariance @ slopes, rtol=1e-3)


def test_a_uniform_prior_stays_between_the_bounds_and_is_saved(tmp_path):
    posterior = stated_posterior(FIT)
    ends = posterior.gain_distribution(above=[], partial_rho=[1, -1]).draws
    uniform = posterior.gain_distribution(above=[], partial_rho="uniform")
    least, most = ends["sd | partial_rho=1"] ** 2, ends["sd | partial_rho=-1"] ** 2
    assert stats.kstest((uniform.draws.sd**2 - least) / (most - least), "uniform").pvalue > 1e-3
    uniform.save(tmp_path / "gains.nc")
    pd.testing.assert_frame_equal(js.load(tmp_path / "gains.nc").draws, uniform.draws)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"d": 1}}, "not a covariate"),
        ({"at": "mean"}, "dict of values"),
        ({"at": {"x": np.nan}}, "need the regressors"),
        ({"partial_rho": 2}, "from -1 to 1"),
        ({"partial_rho": "uniform"}, "needs sample"),
        ({"quantiles": [1]}, "between 0 and 1"),
        ({"among": "compliers"}, "untreated"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(js.JaxselError, match=message):
        FIT.gain_distribution(**options)
