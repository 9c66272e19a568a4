"""Multinomial and multivariate probits, against likelihoods by quadrature, bayesm and the sweep."""

from dataclasses import replace
from functools import cache, partial

import jax
import numpy as np
import pytest
from scipy import special, stats
from statsmodels.tools import numdiff

import jaxsel as js
from jaxsel.families.approximation import Simulation
from jaxsel.latent.parameters import natural, position_of
from jaxsel.mcmc import posterior
from jaxsel.mcmc.laws.normal import NormalErrors

import peers
from references import mroz
from systems import critical_z

WOMEN = mroz().assign(young=lambda d: 1 * (d.kidslt6 > 0))
RESPONSES = ["inlf", "city", "young"]
COMMUTERS, VARYING = peers.modes(), {"cost": "cost.{}", "time": "time.{}"}
BELOW = np.tril_indices(3, -1)


def log_trivariate(limits, covariance):
    """By row. The normal CDF's derivatives in the correlations, integrated from zero."""
    sigmas = np.sqrt(np.einsum("njj->jn", covariance))
    h, rho = limits / sigmas, covariance.T / (sigmas * sigmas[:, None])
    nodes, weights = np.polynomial.legendre.leggauss(24)
    total = special.ndtr(h).prod(axis=0)
    for i, j, k in [(0, 1, 2), (0, 2, 1), (1, 2, 0)]:
        r, s, t = (np.outer((nodes + 1) / 2, own) for own in (rho[i, j], rho[i, k], rho[j, k]))
        left = 1 - r**2
        density = np.exp(-(h[i] ** 2 - 2 * r * h[i] * h[j] + h[j] ** 2) / (2 * left)) / left**0.5
        a, b = (s - r * t) / left, (t - r * s) / left
        third = special.ndtr((h[k] - a * h[i] - b * h[j]) / np.sqrt(1 - a * s - b * t))
        total += rho[i, j] * (weights @ (density * third)) / (4 * np.pi)
    return np.log(np.maximum(total, 1e-300))


def matrix(sigmas, rhos):
    below = np.zeros((3, 3))
    below[BELOW] = rhos
    return (below + below.T + np.eye(3)) * np.outer(sigmas, sigmas)


SIGNS = 2.0 * WOMEN[RESPONSES].to_numpy().T - 1
REGRESSORS = np.stack([np.ones(len(WOMEN)), WOMEN.educ, WOMEN.age])
CHOSEN = np.array([peers.MODES.index(mode) for mode in COMMUTERS.choice])
CONTRASTS = np.stack([np.eye(4)[j] - np.delete(np.eye(4), j, axis=0) for j in CHOSEN])
ATTRIBUTES = np.array([[COMMUTERS[f"{x}.{mode}"] for mode in peers.MODES] for x in VARYING])


def probit_orthants(values):
    covariance = matrix(np.ones(3), values[9:]) * SIGNS.T[:, None] * SIGNS.T[..., None]
    return SIGNS * (values[:9].reshape(3, 3) @ REGRESSORS), covariance


def choice_orthants(values):
    utilities = np.append(0, values[:3])[:, None] + np.tensordot(values[3:5], ATTRIBUTES, 1)
    covariance, own = matrix([1, *values[5:7]], values[7:]), CONTRASTS[..., 1:]
    return np.einsum("naj,jn->an", CONTRASTS, utilities), own @ covariance @ own.swapaxes(1, 2)


def loglik(orthants, values):
    return log_trivariate(*orthants(np.asarray(values))).sum()


@cache
def probits():
    return js.MultivariateProbit([f"{y} ~ educ + age" for y in RESPONSES], WOMEN)


@cache
def choices():
    prior = js.Prior(
        coefficients=js.priors.Normal(0, 10), covariance=js.priors.InverseWishart(6, 6)
    )
    return js.MultinomialProbit(
        "choice ~ 1", COMMUTERS, by_alternative=VARYING, levels=peers.MODES, prior=prior
    )


@cache
def sampled(model, method="auto"):
    return model().sample(method=method, thin=4 if method == "gibbs" else 1)


@pytest.mark.parametrize(
    ("model", "orthants"), [(probits, probit_orthants), (choices, choice_orthants)]
)
def test_fit_is_the_maximum_of_the_exact_likelihood(model, orthants):
    fit = model().fit()
    assert fit.status == "converged" and any("simulated" in note for note in fit.notes)
    values, errors = fit.params.to_numpy(), fit.std_errors.to_numpy()
    limits, covariances = orthants(values)
    scipys = [
        stats.multivariate_normal(cov=covariances[k], seed=0).cdf(limits[:, k]) for k in (0, 9)
    ]
    np.testing.assert_allclose(
        np.exp(log_trivariate(limits, covariances))[[0, 9]], scipys, atol=1e-4
    )

    def exact(steps):
        return loglik(orthants, values + steps * errors)

    origin = np.zeros(len(values))
    covariance = np.linalg.inv(-numdiff.approx_hess(origin, exact, epsilon=1e-3))
    distance = covariance @ numdiff.approx_fprime(origin, exact, epsilon=1e-4, centered=True)
    # What fit() promises: a twentieth of a standard error, and an error of 0.01 in the height.
    assert np.max(np.abs(distance)) < 0.05
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), 1, atol=0.05)
    assert fit.loglik == pytest.approx(exact(origin), abs=critical_z(2) * 0.01)


def test_the_test_of_no_correlation_is_against_separate_probits():
    fit = probits().fit(start="twostep")
    apart = sum(js.Probit(f"{y} ~ educ + age", WOMEN).fit().loglik for y in RESPONSES)
    assert fit.tests.statistic["lr"] == pytest.approx(2 * (fit.loglik - apart), abs=1e-5)


def test_options_reach_the_simulated_likelihood():
    fixed = {"rho[carpool,rail]": -0.2, "outcome[cost]": -0.3}
    fit = choices().fit(fixed=fixed, cov="opg")
    free = ~fit.params.index.isin(list(fixed))
    assert fit.params[~free].to_dict() == fixed and fit.parameter_count == free.sum()
    assert fit.loglik == pytest.approx(
        loglik(choice_orthants, fit.params), abs=critical_z(1) * 0.01
    )

    def rows(values):
        return log_trivariate(*choice_orthants(values))

    scores = numdiff.approx_fprime(fit.params.to_numpy(), rows, centered=True)[:, free]
    expected = np.sqrt(np.diag(np.linalg.inv(scores.T @ scores)))
    np.testing.assert_allclose(fit.std_errors[free], expected, rtol=0.05)


def test_estimates_that_have_not_settled_get_a_warning(monkeypatch):
    monkeypatch.setattr(Simulation, "settled", 1e-9)
    monkeypatch.setattr(Simulation, "most_climbed", 1)
    with pytest.warns(js.ConvergenceWarning, match="not settled at 64 paths"):
        assert choices().fit().status == "simulation"


@pytest.mark.long
def test_multinomial_posterior_matches_bayesm_and_probabilities_match_scipy():
    post = sampled(choices)
    peers.assert_same_posterior(post, "multinomial")
    post = replace(post, values=post.values[:, :10])
    chances = post.predict(COMMUTERS[:2])
    np.testing.assert_allclose(chances.sum(axis=1), 1, atol=2e-3)
    assert list(chances.columns) == peers.MODES
    exact = np.mean([np.exp(log_trivariate(*choice_orthants(x))[0]) for x in post.draws.values])
    assert chances.iloc[0, CHOSEN[0]] == pytest.approx(exact, abs=1e-3)
    assert post.margins(category="bus", variables="cost.bus", at="mean").params.item() < 0


@pytest.mark.long
def test_the_posterior_of_probits_is_the_sweeps():
    new, old = sampled(probits).table(), sampled(probits, "gibbs").table()
    z = (new["mean"] - old["mean"]) / np.hypot(new.nse, old.nse)
    assert z.abs().max() < critical_z(len(z))
    assert new.ess.min() > old.ess.min()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxsel.exceptions.ConvergenceWarning")  # The runs are short.
def test_chains_continue_also_from_the_sweep_that_was_the_default():
    old = sampled(probits, "gibbs")
    expected = probits().sample(10, 0, seed=1, method="gibbs", start=old)
    found = probits().sample(10, 0, seed=1, start=replace(old, method="auto"))
    np.testing.assert_array_equal(found.values, expected.values)
    own = sampled(probits)
    swapped = replace(own, last_states=tuple(x[::-1] for x in own.last_states))
    first, second = (probits().sample(10, 0, seed=1, start=x).values for x in (own, swapped))
    assert not np.allclose(first[:, 0], second[:, 0])


def assert_is_integral(evidence, log_density, draws):
    """Against importance sampling from a t law with the moments of the draws."""
    law = stats.multivariate_t(draws.mean(axis=0), np.cov(draws.T), df=8, seed=0)
    points = law.rvs(1500)
    logs = log_density(points) - law.logpdf(points)
    weights = np.exp(logs - logs.max())
    error = np.hypot(stats.sem(weights) / weights.mean(), evidence.std_error)
    assert error < 0.15
    assert abs(evidence.value - logs.max() - np.log(weights.mean())) < critical_z(2) * error


@pytest.mark.long
def test_marginal_likelihood_of_the_multinomial_probit():
    """A point is the scaled coefficients, a root's rows over its diagonal, and the log of that."""
    post = sampled(choices)

    def point_at(values, scale):
        root = np.linalg.cholesky(matrix([1, *values[5:7]], values[7:]))
        ratios, logs = (root.T / root.diagonal()).T[BELOW], np.log(scale * root.diagonal())
        return np.concatenate([values[:5] / np.linalg.norm(root), ratios, logs])

    def log_density(point):
        root = np.eye(3)
        root[BELOW] = point[5:8]
        root *= np.exp(point[8:, None])
        covariance, coefficients = root @ root.T, point[:5] * np.linalg.norm(root)
        sigmas = np.sqrt(covariance.diagonal())
        rhos = (covariance / np.outer(sigmas, sigmas))[BELOW]
        values = np.concatenate([coefficients / sigmas[0], sigmas[1:] / sigmas[0], rhos])
        jacobian = 5 * np.log(np.linalg.norm(root)) + 3 * np.log(2) + 4 * point[8:].sum()
        prior = stats.norm.logpdf(coefficients, 0, 10).sum()
        prior += stats.invwishart.logpdf(covariance, 6, 6 * np.eye(3))
        return loglik(choice_orthants, values) + prior + jacobian

    draws = np.array(list(map(point_at, post.draws.values, post.extras["free_scale"].ravel())))
    found = post.log_marginal_likelihood()
    assert_is_integral(found, partial(np.apply_along_axis, log_density, 1), draws)
    with pytest.raises(js.OptionError, match="draws of the utilities' scale"):
        replace(post, extras={}).log_marginal_likelihood()


@pytest.mark.long
@pytest.mark.usefixtures("x64")
def test_marginal_and_pointwise_likelihoods_of_probits():
    post, report, layout = sampled(probits), probits().posed.report, probits().design.layout
    prior, law = probits().engine_prior(), NormalErrors()

    @jax.jit
    @jax.vmap
    def values_and_prior(point):
        own = posterior.log_prior(law, layout, point, prior)
        return natural(layout, point), own + posterior.log_prior_constant(law, layout, prior)

    def log_density(points):
        values, priors = jax.device_get(values_and_prior(points))
        return priors + [loglik(probit_orthants, own) for own in report.values(values)]

    draws = jax.jit(jax.vmap(partial(position_of, layout)))(report.to_engine(post.draws.values))
    assert_is_integral(post.log_marginal_likelihood(), log_density, np.asarray(draws))
    rows = probits().pointwise_log_likelihood(replace(post, values=post.values[:1, :1]))[0, 0]
    gaps = rows - log_trivariate(*probit_orthants(post.values[0, 0]))
    assert abs(gaps.mean()) < critical_z(1) * stats.sem(gaps) and gaps.std() < 0.01
