"""Samplers through the front end: against each other, against quadrature, and on known truths."""

from functools import cache
from itertools import combinations

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxsel as js
from jaxsel.results import diagnostics

from references import OUTCOME, SELECTION, heckman, mroz
from systems import critical_z

LONG = {"draws": 4000, "warmup": 500}


@cache
def posterior(case, method):
    # Collapsed Gibbs needs over a hundred sweeps for an effective draw on MEPS.
    thin = {"gibbs": 8 if "meps" in case else 2}.get(method, 1)
    return heckman(case).sample(method=method, thin=thin, **LONG)


def numpyro_draws(model):
    from numpyro.infer import MCMC, NUTS

    with jax.enable_x64(True):
        kernel = NUTS(model.to_numpyro(), dense_mass=True)
        sampler = MCMC(kernel, num_warmup=600, num_samples=4000, progress_bar=False)
        sampler.run(jax.random.key(0))
        return np.stack(
            [sampler.get_samples()[label] for label in model.posed.report.kinds], axis=-1
        )[None]


def assert_agree(*samples):
    """Means and mean squared deviations agree within their Monte Carlo errors."""
    centre = samples[0].mean(axis=(0, 1))
    features = [np.concatenate([x, (x - centre) ** 2], axis=-1) for x in samples]
    summaries = [(f.mean(axis=(0, 1)), diagnostics.squared_error_of_mean(f)) for f in features]
    z = np.array([(a[0] - b[0]) / np.sqrt(a[1] + b[1]) for a, b in combinations(summaries, 2)])
    assert np.max(np.abs(z)) < critical_z(z.size)


@pytest.mark.long
@pytest.mark.parametrize("case", ["mroz_normal", "meps_normal"])
def test_gibbs_auto_nuts_and_numpyro_agree(case):
    ours = [posterior(case, method).values for method in ("auto", "gibbs", "nuts")]
    assert_agree(*ours, numpyro_draws(heckman(case)))


@pytest.mark.long
def test_van_hasselt_table_1():
    """The paper does not state its prior, so a quarter of a posterior sd is allowed."""
    published = {
        "van_hasselt_2": [(0.108, 0.015), (0.042, 0.015)],
        "van_hasselt_3": [(0.107, 0.014), (0.042, 0.013)],
        "van_hasselt_1": [(0.108, 0.015), (0.042, 0.015)],  # "Largely similar" to Algorithm 2.
    }
    for method, rows in published.items():
        table = heckman("mroz_normal").sample(method=method, thin=4, **LONG).table()
        for label, (mean, sd) in zip(("outcome[educ]", "outcome[exper]"), rows, strict=True):
            assert table.loc[label, "mean"] == pytest.approx(mean, abs=sd / 4)
            assert table.loc[label, "sd"] == pytest.approx(sd, abs=0.001)
        assert ("rho" in table.index) == (method != "van_hasselt_3")


def test_result_is_reproducible_labelled_and_readable_by_arviz():
    result, model = posterior("mroz_normal", "gibbs"), heckman("mroz_normal")
    again, other = (model.sample(method="gibbs", thin=2, seed=seed, **LONG) for seed in (0, 1))
    np.testing.assert_array_equal(again.values, result.values)
    assert not np.array_equal(other.values, result.values)
    assert list(result.params.index) == list(model.fit().params.index)
    ess = diagnostics.import_arviz().ess(result.to_arviz(log_likelihood=False))
    assert float(ess["rho"]) == pytest.approx(result.table().ess["rho"])
    assert "rho uniform" in result.summary() and not result.extras


def test_short_chains_warn_and_say_what_to_try():
    with pytest.warns(js.ConvergenceWarning, match="method='auto'"):
        result = heckman("mroz_normal").sample(20, 0, method="gibbs", keep_latent=True)
    assert not result.converged and "not_mixed" in result.status
    latent = result.extras["latent[selection]"]
    assert np.all((latent > 0) == mroz().inlf.to_numpy())


def test_default_prior_leaves_rho_uniform():
    from jaxsel.mcmc.laws.normal import NormalErrors
    from jaxsel.mcmc.parameters import draw_prior, identified

    model, law = heckman("mroz_normal"), NormalErrors()
    with jax.enable_x64(True):
        data, prior = jax.device_put(model.design.arrays), model.engine_prior()
        draw = jax.jit(
            jax.vmap(lambda key: identified(law, draw_prior(key, law, data.layout, prior), data))
        )
        rho = np.asarray(draw(jax.random.split(jax.random.key(0), 20_000)))[:, -1]
    assert stats.kstest(rho, stats.uniform(-1, 2).cdf).pvalue > 1e-3


def test_auto_visits_both_modes_in_proportion():
    """Mirror-image outcomes make the likelihood symmetric in rho, and a tilted prior then fixes
    the odds between each draw and its mirror image."""
    rng = np.random.default_rng(0)
    w = rng.normal(size=500)
    mills = stats.norm.pdf(1.5 * w) / stats.norm.cdf(1.5 * w)
    y = rng.normal(size=500) * np.sqrt(1 - 0.8 * mills * (mills + 1.5 * w))
    y[1.5 * w + rng.normal(size=500) < 0] = np.nan
    frame = {"y": np.r_[y, -y], "w": np.r_[w, w]}
    prior = js.Prior(covariance=js.priors.VanHasselt(1, 0.3, mean=0.3, spread=2.0))
    with pytest.warns(js.IdentificationWarning):
        result = js.Heckman("y ~ w + I(w**2)", "~ w", frame, prior=prior).sample(**LONG)
    rho, sigma = (result.draws[name].to_numpy().reshape(4, -1, 1) for name in ("rho", "sigma"))
    assert np.mean(np.abs(rho) < 0.3) < 0.02  # The modes are well apart.
    odds = np.exp(-2 * 0.3 * rho * sigma / (2.0 * sigma**2 * (1 - rho**2)))
    balance = np.where(rho < 0, 1, -odds)
    assert abs(balance.mean()) < critical_z(1) * diagnostics.squared_error_of_mean(balance) ** 0.5
    assert np.all(np.mean(rho < 0, axis=1) > 0.1)


def test_stated_priors_give_the_posterior_found_by_quadrature():
    rng = np.random.default_rng(0)
    x = rng.normal(50, 10, 15)
    frame = pd.DataFrame({"x": x, "y": np.maximum(4 * x + rng.normal(0, 60, 15) - 150, 0)})
    prior = js.Prior(
        coefficients=js.priors.Normal(0.3, 0.5), covariance=js.priors.InverseGamma(3, 5000)
    )
    result = js.Tobit("y ~ 0 + x", frame, prior=prior).sample(method="gibbs", **LONG)
    slope, sigma = np.meshgrid(np.linspace(-1.5, 3.5, 300), np.linspace(10, 300, 300))
    law, y = stats.norm(slope * x[:, None, None], sigma), frame.y.to_numpy()[:, None, None]
    log_density = np.where(y > 0, law.logpdf(y), law.logcdf(0)).sum(0) + stats.norm.logpdf(
        slope, 0.3, 0.5
    )
    weights = special.softmax(
        log_density + stats.invgamma.logpdf(sigma**2, 3, scale=5000) + np.log(sigma)
    )
    table = result.table()
    z = (table["mean"] - [np.sum(weights * slope), np.sum(weights * sigma)]) / table.nse
    assert np.max(np.abs(z)) < critical_z(2)


def test_cutpoints_mix_well():
    frame = mroz().assign(level=lambda d: np.digitize(d.hours, [1, 800, 1600, 2100]))
    table = js.OrderedProbit("level ~ educ + exper", frame).sample(method="gibbs").table()
    # Drawn given the latent data, cutpoints have inefficiency factors in the hundreds.
    assert table.filter(like="cutpoint", axis=0).inefficiency.max() < 10


def assert_recovers(result, truth):
    z = (result.params[list(truth)] - list(truth.values())) / result.std_errors[list(truth)]
    assert np.max(np.abs(z)) < critical_z(len(truth))


@pytest.mark.long
def test_two_selections_and_two_outcomes_recover_the_truth():
    rng, rows = np.random.default_rng(0), 1500
    x, w, v = rng.normal(size=(3, rows))
    e = rng.multivariate_normal(np.zeros(4), 0.6 * np.eye(4) + 0.4, rows).T
    a, b = 0.5 + x + w + e[0] > 0, 0.5 - x + v + e[1] > 0
    frame = {"x": x, "w": w, "v": v, "a": a, "b": b, "y": np.where(a, 1 + x + 2 * e[2], np.nan)}
    frame["z"] = np.where(a & b, -1 + 0.5 * x + e[3], np.nan)
    frame["q"] = np.where(a & b, rng.normal(size=rows), np.nan)
    equations = {
        "y": js.continuous("y ~ x", observed_if="a"),
        "z": js.continuous("z ~ x + q", observed_if=["a", "b"]),
        "a": js.binary("a ~ x + w"),
        "b": js.binary("b ~ x + v"),
    }
    result = js.System(equations, frame).sample(method="gibbs", thin=5)
    truth = {
        "y[Intercept]": 1,
        "y[x]": 1,
        "z[Intercept]": -1,
        "z[x]": 0.5,
        "z[q]": 0,
        "sigma[y]": 2,
    }
    truth |= {"a[w]": 1, "b[v]": 1, "b[x]": -1, "sigma[z]": 1}
    assert_recovers(result, truth | {f"rho[{j},{k}]": 0.4 for j, k in combinations("yzab", 2)})


@pytest.mark.long
def test_weak_instruments_warn_and_leave_the_answer_to_the_prior():
    """Li and Tobias, section 2.5.3 and Table 6."""
    rng = np.random.default_rng(0)
    z, u, v = rng.normal(size=(3, 200))

    def effect(strength, prior_mean):
        x = -1 + strength * z + u
        frame = {"z": z, "x": x, "y": 2 + 0.75 * x + 0.5 * u + 0.75**0.5 * v}
        prior = js.Prior(
            coefficients=js.priors.Normal({"outcome[x]": prior_mean}, 1.0),
            covariance=js.priors.InverseWishart(3, 3.0),
        )
        return js.IV("y ~ x", "x ~ z", frame, prior=prior).sample(**LONG)

    strong = [effect(1.0, mean) for mean in (0.0, -3.0)]
    with pytest.warns(js.IdentificationWarning, match="weak"):
        weak = [effect(0.01, mean) for mean in (0.0, -3.0)]
    assert_recovers(strong[0], {"outcome[x]": 0.75, "rho[outcome,x]": 0.5})
    shift = [pair[0].params["outcome[x]"] - pair[1].params["outcome[x]"] for pair in (strong, weak)]
    assert 0 < 10 * shift[0] < shift[1]  # On the chapter's data sets, 0.018 and 1.06.


@pytest.mark.parametrize("nu", [None, 5])
def test_roy_effects_equal_those_of_the_simulated_population(nu):
    rng, rows = np.random.default_rng(1), 40_000
    x, z = rng.normal(size=rows), rng.integers(0, 2, rows)
    e = rng.multivariate_normal([0, 0, 0], [[1, 0.9, -0.3], [0.9, 2.25, 0], [-0.3, 0, 1]], rows).T
    e = e * (np.sqrt(nu / rng.chisquare(nu, rows)) if nu else 1)
    treated, untreated = 2 + x + e[1], 1 + 0.5 * x + e[2]
    chooses = [-0.5 + 0.5 * x + value + e[0] > 0 for value in (z, 0, 1)]
    frame = {"x": x, "z": z, "d": chooses[0], "y": np.where(chooses[0], treated, untreated)}
    fit = js.Roy("y ~ x", "d ~ x + z", frame, errors="t" if nu else "normal").fit(start="twostep")
    effects = fit.treatment_effects({"z": (0, 1)}, quantiles=[0.2])
    gain, resistance = treated - untreated, (stats.t(nu) if nu else stats.norm).ppf(0.2)
    groups = {
        "ATE": slice(None),
        "TT": chooses[0],
        "TUT": ~chooses[0],
        "LATE": chooses[2] & ~chooses[1],
    }
    truth = {name: gain[group].mean() for name, group in groups.items()}
    truth |= {"MTE[0.2]": 1 - 1.2 * resistance, "rho_upper_bound": -0.18 + 0.8 * 0.91**0.5}
    assert_recovers(effects, truth)
    assert not any("treated,untreated" in label for label in fit.params.index)


def test_predictive_data_sets_resemble_the_data_only_after_seeing_them():
    result, model = posterior("mroz_normal", "auto"), heckman("mroz_normal")

    def share(frame):
        return frame.inlf.mean()

    after, before = result.posterior_predictive(100), model.prior_predictive(100)
    assert after.statistic(share).std() < 0.04 < before.statistic(share).std()
    assert 0.2 < after.p_value(share) < 0.8
    assert all((frame.lwage.notna() == (frame.inlf == 1)).all() for frame in after)
    assert after.plot(share, "share working").get_xlabel() == "share working"


def test_endogenous_regressors_are_simulated_before_their_use():
    frame = mroz().dropna(subset="lwage")
    model = js.IV("lwage ~ educ", "educ ~ motheduc", frame)
    simulated = model.sample(method="gibbs", thin=5).posterior_predictive(50)
    assert 0.05 < simulated.p_value(lambda data: data.lwage.corr(data.educ)) < 0.95
    assert not next(iter(simulated)).educ.equals(frame.educ)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda d: js.System(
                {"a": js.continuous("educ ~ exper"), "b": js.continuous("exper ~ educ")}, d
            ),
            "cycle",
        ),
        (
            lambda d: js.System({"a": js.continuous("lwage ~ educ", observed_if="work")}, d),
            "not an equation",
        ),
        (
            lambda d: js.Heckman(OUTCOME, SELECTION, d).sample(method="hmc"),
            "'auto', 'gibbs', 'nuts'",
        ),
        (lambda d: js.Heckman(OUTCOME, SELECTION, d, errors="t").fit("twostep"), "'ml'"),
        (
            lambda d: js.Heckman(
                OUTCOME, SELECTION, d, prior={"nu": js.priors.Gamma(1, 1)}
            ).sample(),
            "no nu",
        ),
        (
            lambda d: js.Probit(
                SELECTION, d, prior={"coefficients": js.priors.Normal({"outcome[edu]": 1})}
            ).sample(),
            "educ",
        ),
        (lambda d: js.Probit(SELECTION, d).sample(draws=10**9), "limit"),
        (
            lambda d: js.MultivariateProbit(
                ["inlf ~ educ", "city ~ age", "kids ~ age"], d, errors="t"
            ).fit(),
            "sample",
        ),
    ],
)
def test_unsupported_requests_say_what_is_supported(build, message):
    with pytest.raises(js.JaxselError, match=message):
        build(mroz())
