"""Errors beyond the normal: mixtures against exact enumeration and the paper, and Bayesian t."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxsel as js
from jaxsel.models.system.mixtures import truncation_cautions
from jaxsel.results import diagnostics

from references import OUTCOME, SELECTION, heckman, mroz
from systems import critical_z


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for place in range(len(rest)):
            yield [*rest[:place], [items[0], *rest[place]], *rest[place + 1 :]]


def log_cluster_evidence(points, factor, df=4.0, scale=0.5, spread=6.0):
    """Of points from one normal, under van Hasselt's prior with c_u = `factor`."""
    count, mean = len(points), points.mean(axis=0)
    scatter = (points - mean).T @ (points - mean) + count / (1 + spread * count) * np.outer(
        mean, mean
    )
    before = factor[:, None, None] * scale * np.eye(2)
    total = special.multigammaln((df + count) / 2, 2) - special.multigammaln(df / 2, 2)
    total += (
        df / 2 * np.linalg.slogdet(before)[1]
        - (df + count) / 2 * np.linalg.slogdet(before + scatter)[1]
    )
    return total - count * np.log(np.pi) - np.log1p(spread * count)


@pytest.mark.long
def test_number_of_components_and_marginal_likelihood_match_exact_enumeration():
    points = np.array([[-1.6, -1.0], [-1.2, -1.3], [0.1, 0.4], [1.4, 1.1], [1.0, 1.7], [0.9, -1.5]])
    grid = (np.arange(4000) + 0.5) / 4000
    alpha, factor = stats.gamma(2, scale=1 / 2).ppf(grid), stats.invgamma(3, scale=2).ppf(grid)
    exact = np.zeros(7)
    for partition in partitions(list(range(6))):
        urn = len(partition) * np.log(alpha) + special.gammaln(alpha) - special.gammaln(alpha + 6)
        fits = sum(
            log_cluster_evidence(points[part], factor) + special.gammaln(len(part))
            for part in partition
        )
        exact[len(partition)] += np.exp(urn).mean() * np.exp(fits).mean()
    log_evidence, exact = np.log(exact.sum()), exact[1:] / exact.sum()

    prior = js.Prior(
        coefficients=js.priors.Normal(0.0, 1e-6),
        components=js.priors.Components(4.0, 0.5, 6.0, 3.0, 2.0),
        concentration=js.priors.Gamma(2.0, 2.0),
    )
    frame = pd.DataFrame(points, columns=["a", "b"])
    model = js.SUR(["a ~ 1", "b ~ 1"], frame, errors=js.DirichletProcess(60), prior=prior)
    posterior = model.sample(5000)
    counts = posterior.draws["components"].to_numpy().reshape(4, -1, 1)
    hits = (counts == np.arange(1, 7)).astype(float)
    z = (hits.mean(axis=(0, 1)) - exact) / np.sqrt(diagnostics.squared_error_of_mean(hits))
    assert np.max(np.abs(z)) < critical_z(6)
    value, error, _ = posterior.log_marginal_likelihood()
    assert abs(value - log_evidence) < critical_z(1) * error < 0.2
    with pytest.warns(js.ConvergenceWarning, match="limit of 3 components"):
        js.SUR(["a ~ 1", "b ~ 1"], frame, errors=js.DirichletProcess(3), prior=prior).sample()


@pytest.mark.parametrize(("count", "flags"), [(0, []), (1, []), (4, []), (5, ["truncated"])])
def test_the_limit_on_components_may_be_reached_in_one_draw_in_a_thousand(count, flags):
    record = {"truncated": (np.arange(4000) < count).reshape(4, 1000)}
    assert [caution.flag for caution in truncation_cautions(record, 30)] == flags


@pytest.fixture(scope="module")
def posteriors():
    laws = {"mixture": js.Mixture(2), "dirichlet": js.DirichletProcess()}
    found = {name: heckman("mroz_normal", errors=law).sample() for name, law in laws.items()}
    return found | {"normal": heckman("mroz_normal").sample(method="gibbs", thin=5)}


@pytest.mark.long
def test_van_hasselt_table_2(posteriors):
    """The paper does not state its prior, so a quarter of a posterior sd is allowed.

    Its return to education is lower than ours by more than that; see docs/replications.
    """
    for name, (mean, sd) in {"mixture": (0.025, 0.013), "dirichlet": (0.024, 0.012)}.items():
        assert posteriors[name].params["outcome[exper]"] == pytest.approx(mean, abs=sd / 4)
    shares = posteriors["dirichlet"].error_distribution().components()
    assert shares[1] < 0.01 and shares.sum() == pytest.approx(1)
    assert "normal errors are rejected" in " ".join(posteriors["dirichlet"].notes)


@pytest.mark.long
def test_the_defaults_converge(posteriors):
    assert posteriors["mixture"].status == posteriors["dirichlet"].status == "converged"


@pytest.mark.long
def test_predictive_errors_are_normalised_and_match_their_density(posteriors):
    result = posteriors["mixture"]
    law = result.error_distribution()
    errors = law.sample(200_000)
    for values, expected in ((errors.outcome, 0), (errors.selection, 0), (errors.selection**2, 1)):
        assert abs(values.mean() - expected) < critical_z(3) * values.sem()
    assert law.dependence().pearson.item() == pytest.approx(result.params["rho"], abs=0.02)
    x, y = np.meshgrid(*[(np.arange(60) + 0.5) / 30 - 1] * 2)
    inside = (errors.abs() < 1).all(axis=1).mean()
    assert law.density(x, y).mean() * 4 == pytest.approx(inside, abs=0.01)
    assert law.plot().get_xlabel() == "error of selection"


@pytest.mark.long
def test_leave_one_out_and_bayes_factors_prefer_the_mixtures(posteriors, recwarn):
    table = js.compare(posteriors)
    assert table.elpd_difference["normal"] < -2 * table.difference_se["normal"]
    assert table.probability["normal"] < 0.01 and table.std_error.max(skipna=False) < 0.2
    assert all(
        "Pareto" in str(w.message) for w in recwarn if issubclass(w.category, js.JaxselWarning)
    )


@pytest.mark.long
def test_mixture_likelihood_matches_scipy(posteriors):
    result, frame = posteriors["mixture"], mroz()
    draw, law = result.draws.iloc[0], result.error_distribution()
    index = {
        name: draw[f"{name}[Intercept]"]
        + sum(draw[f"{name}[{x}]"] * frame[x] for x in text.split(" ~ ")[1].split(" + "))
        for name, text in (("outcome", OUTCOME), ("selection", SELECTION))
    }
    total = 0
    for weight, mean, matrix in zip(law.weights[0], law.means[0], law.covariances[0], strict=True):
        error, centre = frame.lwage - index["outcome"] - mean[0], index["selection"] + mean[1]
        slope = matrix[0, 1] / matrix[0, 0]
        seen = stats.norm.cdf(
            centre + slope * error, scale=np.sqrt(matrix[1, 1] - slope * matrix[0, 1])
        )
        seen *= stats.norm.pdf(error, scale=np.sqrt(matrix[0, 0]))
        total += weight * np.where(
            frame.inlf == 1, seen, stats.norm.cdf(-centre, scale=np.sqrt(matrix[1, 1]))
        )
    np.testing.assert_allclose(
        result.model.pointwise_log_likelihood(result)[0, 0], np.log(total), rtol=1e-8
    )
    shares = result.posterior_predictive(40).statistic(lambda data: data.inlf.mean())
    assert abs(shares.mean() - 428 / 753) < shares.std()


def test_mixtures_refuse_what_they_cannot_do():
    for call, message in (
        (lambda: heckman("mroz_normal", errors=js.Mixture(2)).fit(), "sample"),
        (lambda: heckman("mroz_normal", errors=js.Mixture(2)).sample(method="nuts"), "gibbs"),
        (
            lambda: js.Heckman(
                "lwage ~ 0 + educ", SELECTION, mroz(), errors=js.Mixture(2)
            ).sample(),
            "intercept",
        ),
        (lambda: js.Mixture(1), "from 2"),
    ):
        with pytest.raises(js.JaxselError, match=message):
            call()


def test_bayesian_t_sits_on_maximum_likelihood():
    model = heckman("meps_t")
    fit, result = model.fit(), model.sample()
    table = result.table()
    # The posterior's skew and prior move a median by O(1 / sqrt(n)) standard errors.
    assert np.max(np.abs(table["median"] - fit.params) / fit.std_errors) < 0.35
    assert table.inefficiency["nu"] < 10
