"""The marginal moves under a copula: the joint-distribution test, and the prior's constant."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsel as js
from jaxsel.latent.layout import heckman_layout, system_data
from jaxsel.latent.parameters import error_parameters
from jaxsel.latent.system import linear_indices
from jaxsel.mcmc.joint_test import kernel_check
from jaxsel.mcmc.marginal import Auto
from jaxsel.mcmc.prior import NuPrior
from jaxsel.models.system.errors import as_errors
from jaxsel.numerics.draws import make_key

from systems import assert_passes, joint_sizes, proper_prior

pytestmark = pytest.mark.usefixtures("x64")


def posed(copula):
    layout = replace(heckman_layout(2, 2), law=copula)
    prior = proper_prior(layout)._replace(law=NuPrior(*jnp.array([2.0, 2.0, 0.5])))
    return layout, prior, as_errors(copula).posterior()


def joint_check(copula):
    layout, prior, target = posed(copula)
    designs = [jnp.array([np.ones(12), x]) for x in np.random.default_rng(0).normal(size=(2, 12))]
    template = system_data(layout, designs, [jnp.ones(12)] * 2)

    def simulate(key, point):
        position = target.position_at(point, layout, prior)
        errors = copula.draw(key, layout, error_parameters(layout, position[4:]), 12)
        selection, outcome = jnp.stack(linear_indices(position[:4], template)) + errors
        return (point, ()), system_data(layout, designs, [selection > 0, outcome])

    def statistics(point, data):
        return jnp.concatenate([point, jnp.array([data.responses[1].mean(), data.sides[0].mean()])])

    kernel, draw = Auto(target), partial(target.draw_prior, layout=layout, prior=prior)
    return kernel_check(
        make_key(0), kernel, prior, draw, simulate, statistics, **joint_sizes(kernel)
    )


def test_auto_keeps_the_joint_law_under_a_rotated_one_sided_copula():
    assert_passes(joint_check(js.Copula("gumbel", 270)))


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
