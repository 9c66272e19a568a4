"""Laplace errors: the law against SciPy's, the joint law of the sweep, and the likelihood."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxsel as js
from jaxsel.latent.laws.laplace import Laplace
from jaxsel.mcmc.gibbs import Gibbs
from jaxsel.mcmc.joint_test import system_joint_check
from jaxsel.mcmc.laws.laplace import LaplaceErrors
from jaxsel.numerics.draws import make_key

from stated import stated_fit, stated_posterior
from systems import assert_passes, proper_prior, template

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=300)}).assign(
    y=lambda d: 0.3 + d.x + RNG.laplace(size=300)
)


@pytest.mark.long
@pytest.mark.usefixtures("x64")
def test_the_sweep_keeps_the_joint_law():
    data = template("tobit")
    data = data._replace(layout=replace(data.layout, law=Laplace()))
    prior = proper_prior(data.layout)
    assert_passes(system_joint_check(make_key(1), Gibbs(LaplaceErrors()), data, prior))


@pytest.mark.usefixtures("x64")
def test_truncated_means_are_those_of_the_law():
    lower, upper = np.array([[-3, -1], [-1, 0.5], [-0.2, 2], [0, 1], [2, 5.0]]).T
    chance, mean = jax.jit(Laplace().between)(lower, upper, ())
    law, ends = stats.laplace, zip(lower, upper, strict=True)
    np.testing.assert_allclose(chance, law.cdf(upper) - law.cdf(lower))
    np.testing.assert_allclose(mean, [law.expect(lb=a, ub=b, conditional=True) for a, b in ends])
    above = [law.expect(lb=-x, conditional=True) for x in lower]
    np.testing.assert_allclose(jax.jit(Laplace().mills_ratio)(lower, ()), above, rtol=1e-6)


def test_a_binary_fit_matches_a_plain_optimiser():
    fit, signs = js.Probit("y > 0 ~ x", DATA, errors="laplace").fit(), np.sign(DATA.y)
    peer = optimize.minimize(
        lambda b: -stats.laplace.logcdf(signs * (b[0] + b[1] * DATA.x)).sum(), [0, 1]
    )
    np.testing.assert_allclose([*fit.params, fit.loglik], [*peer.x, -peer.fun], atol=1e-4)
    np.testing.assert_allclose(fit.predict(), stats.laplace.cdf(fit.predict(kind="latent")))


def test_a_saved_tobit_has_the_censored_likelihood(tmp_path):
    model = js.Tobit("y ~ x", DATA, lower=0, errors="laplace")
    stated_posterior(stated_fit(model)).save(tmp_path / "laplace.nc")
    loaded = js.load(tmp_path / "laplace.nc")
    level, slope, sigma = np.split(loaded.values, 3, axis=-1)
    law = stats.laplace(level + slope * DATA.x.to_numpy(), sigma)
    expected = np.where(DATA.y > 0, law.logpdf(DATA.y), law.logcdf(0))
    np.testing.assert_allclose(loaded.model.pointwise_log_likelihood(loaded), expected)
    assert "Laplace" in str(loaded.summary())


def test_what_the_law_cannot_do_is_refused():
    tobit = js.Tobit("y ~ x", DATA, errors="laplace")
    with pytest.raises(js.OptionError, match="Use sample"):
        tobit.fit()
    with pytest.raises(js.OptionError, match="gibbs"):
        tobit.sample(method="nuts")
    with pytest.raises(js.OptionError, match="bridge"):
        stated_posterior(stated_fit(tobit)).log_marginal_likelihood("chib")
    with pytest.raises(js.OptionError, match="one equation"):
        js.Heckman("y ~ 1", "y > 0 ~ x", DATA, errors="laplace")
