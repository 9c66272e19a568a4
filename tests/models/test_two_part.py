"""The parts of a two-part model are independent under every error law."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsel as js
from jaxsel.latent.laws.student import Student
from jaxsel.latent.system import Layout
from jaxsel.mcmc.gibbs import Gibbs
from jaxsel.mcmc.laws.student import StudentErrors
from jaxsel.models.system.simulation import _errors
from jaxsel.numerics.draws import make_key

from references import mroz
from systems import EQUATIONS, critical_z, proper_prior, template

pytestmark = pytest.mark.filterwarnings("ignore::jaxsel.ConvergenceWarning")

OUTCOME, SELECTION = "lwage ~ educ", "inlf ~ kidslt6"


def two_part(errors):
    return js.TwoPart(OUTCOME, SELECTION, mroz(), errors=errors)


def indices(values):
    frame = mroz()
    outcome = values["outcome[Intercept]"] + values["outcome[educ]"] * frame.educ
    return outcome, values["selection[Intercept]"] + values["selection[kidslt6]"] * frame.kidslt6


def t_rows(values):
    """The log-likelihood of a probit times that of a t regression."""
    frame, (outcome, selection) = mroz(), indices(values)
    wage = stats.t.logpdf(frame.lwage, values["nu"], outcome, values["sigma"])
    return stats.norm.logcdf((2 * frame.inlf - 1) * selection) + np.where(frame.inlf, wage, 0)


@pytest.fixture(scope="module")
def t_fit():
    return two_part("t").fit()


@pytest.fixture(scope="module")
def t_posterior():
    return two_part("t").sample(20, method="gibbs")


def test_t_fit_is_a_probit_and_a_t_regression(t_fit):
    frame = mroz()
    assert t_fit.loglik == pytest.approx(t_rows(t_fit.params).sum(), rel=1e-9)
    parts = {
        "selection[kidslt6]": js.Probit(SELECTION, frame).fit(),
        "outcome[educ]": js.Linear(OUTCOME, frame[frame.inlf == 1], errors="t").fit(),
    }
    assert t_fit.loglik == pytest.approx(sum(part.loglik for part in parts.values()), rel=1e-9)
    for label, part in parts.items():
        assert t_fit.params[label] == pytest.approx(part.params.iloc[1], rel=1e-4)
        assert t_fit.std_errors[label] == pytest.approx(part.std_errors.iloc[1], rel=1e-4)


@pytest.mark.long
def test_t_pointwise_likelihood_matches_scipy(t_posterior):
    found = t_posterior.model.pointwise_log_likelihood(t_posterior)[0, 0]
    np.testing.assert_allclose(found, t_rows(t_posterior.draws.iloc[0]), rtol=1e-8)


def test_simulated_t_errors_are_independent():
    layout = Layout(EQUATIONS["two_part"], Student(), independent=True)
    with jax.enable_x64(True):
        values = jnp.array([0.0, 0.0, 0.0, 0.0, 2.0, 3.0])
        selection, outcome = np.asarray(_errors(make_key(0), layout, values, 20_000))
    assert stats.kstest(selection, "norm").pvalue > 1e-3
    assert stats.kstest(outcome / 2, "t", (3,)).pvalue > 1e-3
    sizes = stats.spearmanr(np.abs(selection), np.abs(outcome)).statistic
    assert abs(sizes) * len(outcome) ** 0.5 < critical_z(1)


@pytest.mark.long
def test_mixture_is_the_law_of_the_outcome_alone():
    result, frame = two_part(js.DirichletProcess(8)).sample(20), mroz()
    law = result.error_distribution()
    assert law.equations == ("outcome", "selection")
    np.testing.assert_allclose(law.means[..., 1], 0, atol=1e-12)
    np.testing.assert_allclose(law.covariances[..., 1, :] - [0, 1], 0, atol=1e-12)

    outcome, selection = indices(result.draws.iloc[0])
    errors = (frame.lwage - outcome).to_numpy()[:, None]
    densities = stats.norm.pdf(errors, law.means[0, :, 0], np.sqrt(law.covariances[0, :, 0, 0]))
    expected = stats.norm.logcdf((2 * frame.inlf - 1) * selection)
    expected += np.where(frame.inlf, np.log(densities @ law.weights[0]), 0)
    found = result.model.pointwise_log_likelihood(result)[0, 0]
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_result_with_a_shared_law_keeps_its_own_likelihood(t_posterior):
    """As one that an earlier version saved: it lacks the note on the probit."""
    earlier = replace(t_posterior, notes=())
    draw, out = earlier.draws.iloc[0], mroz().inlf == 0
    found = earlier.model.pointwise_log_likelihood(earlier)[0, 0]
    expected = stats.t.logcdf(-indices(draw)[1], draw["nu"])
    np.testing.assert_allclose(found[out], expected[out], rtol=1e-8)
    with pytest.raises(js.OptionError, match="not independent"):
        earlier.model.sample(20, seed=1, method="gibbs", start=earlier)


def test_sweep_refuses_a_law_that_would_join_the_parts(x64):
    data = template("two_part", student=True)
    with pytest.raises(ValueError, match="probits"):
        Gibbs(StudentErrors()).prepare(data, proper_prior(data.layout))


def test_t_predictions_use_the_probit(t_fit):
    outcome, selection = indices(t_fit.params)
    chance = stats.norm.cdf(selection)
    np.testing.assert_allclose(t_fit.predict(kind="probability"), chance)
    np.testing.assert_allclose(t_fit.predict(kind="unconditional"), chance * outcome)
    earlier = replace(t_fit, notes=())
    shared = stats.t.cdf(selection, t_fit.params["nu"])
    np.testing.assert_allclose(earlier.predict(kind="probability"), shared)
