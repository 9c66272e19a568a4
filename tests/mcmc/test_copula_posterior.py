"""The posterior under a copula: the joint-distribution test, and the prior's constant."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsel as js
from jaxsel.latent.indices import linear_indices
from jaxsel.latent.layout import heckman_layout, system_data
from jaxsel.latent.parameters import error_parameters
from jaxsel.mcmc.joint_test import joint_test
from jaxsel.mcmc.prior import NuPrior
from jaxsel.models.system.error_kinds import as_error_model
from jaxsel.numerics import draws
from jaxsel.numerics.arrays import choose

from systems import critical_z, proper_prior

pytestmark = pytest.mark.usefixtures("x64")


def posed(copula):
    layout = replace(heckman_layout(2, 2), law=copula)
    prior = proper_prior(layout)._replace(law=NuPrior(*jnp.array([2.0, 2.0, 0.5])))
    return layout, prior, as_error_model(copula).posterior()


@pytest.mark.long
def test_metropolis_on_the_density_keeps_the_joint_law():
    """The marginal kernels know a posterior by this density alone, and have tests of their own."""
    copula = js.Copula("gumbel", 270)
    layout, prior, target = posed(copula)
    designs = [jnp.array([np.ones(12), x]) for x in np.random.default_rng(0).normal(size=(2, 12))]
    template = system_data(layout, designs, [jnp.ones(12)] * 2)

    def simulate(key, point):
        position = target.position_at(point, layout, prior)
        errors = copula.draw(key, layout, error_parameters(layout, position[4:]), 12)
        selection, outcome = jnp.stack(linear_indices(position[:4], template)) + errors
        return point, system_data(layout, designs, [selection > 0, outcome])

    def walk(key, point, data):
        def step(state, key):
            first, second = jax.random.split(key)
            trial = state[0] + draws.normal(first, (6,)) * jnp.array([0.3] * 4 + [0.15, 0.8])
            height = target.log_density(trial, data, prior)
            accepted = jnp.log(draws.uniform(second)) < height - state[1]
            return choose(accepted, (trial, height), state), None

        start = point, target.log_density(point, data, prior)
        return jax.lax.scan(step, start, jax.random.split(key, 20))[0][0]

    def statistics(point, data):
        return jnp.concatenate([point, jnp.array([data.responses[1].mean(), data.sides[0].mean()])])

    draw = partial(target.draw_prior, layout=layout, prior=prior)
    z = joint_test(draws.make_key(0), draw, simulate, walk, statistics, chains=1000, steps=8)
    assert np.max(np.abs(z)) < critical_z(len(z))


def test_the_prior_density_is_the_stated_one():
    """Clayton's tau is tanh(entry / 2), and the entry is the softplus of the point's."""
    layout, prior, target = posed(js.Copula("clayton", margin="t"))
    point = np.array([0.1, 0.2, -0.3, 0.4, -0.2, 0.7, 1.1])
    found = jax.jit(
        lambda: (
            target.log_prior(jnp.asarray(point), layout, prior)
            + target.log_prior_constant(layout, prior)
        )
    )()
    mean, precision = prior.coefficients
    variance, excess, entry = np.exp(2 * point[4]), np.exp(point[6]), np.logaddexp(point[5], 0)
    expected = stats.multivariate_normal(mean, np.linalg.inv(precision)).logpdf(point[:4])
    expected += stats.invgamma(4, scale=3).logpdf(variance) + np.log(2 * variance)
    expected += np.log(stats.logistic.cdf(point[5]) / 2 / np.cosh(entry / 2) ** 2)
    expected += stats.gamma(2, scale=2).logpdf(excess) + np.log(excess)
    assert found == pytest.approx(expected)
