"""The moves given the GHK uniforms leave the joint law of parameters and data invariant."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import jaxsel as js
from jaxsel.families.choice_posterior import ChoicePaths
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.layout import system_data
from jaxsel.latent.responses import Binary, Censored, Ordered
from jaxsel.latent.system import Layout
from jaxsel.mcmc.ghk import Ghk
from jaxsel.mcmc.joint_test import kernel_check, system_joint_check
from jaxsel.mcmc.proposal import normal_mixture
from jaxsel.numerics import draws, ghk

from systems import assert_passes, equation, proper_prior

pytestmark = pytest.mark.usefixtures("x64")

SIZES = {"chains": 1000, "steps": 8}
COLUMNS = np.random.default_rng(0).normal(size=(8, 4))


def exact_uniforms(key, region):
    """By rejection, since their density on each row is proportional to a weight below one."""
    size, rows = len(region.upper), len(region.upper[0])

    def attempt(carry):
        count, found, pending = carry
        u = draws.uniform(jax.random.fold_in(key, count), (16, size, rows))
        passed = jnp.log(u[:, 0]) < jax.vmap(ghk.log_pair_weight, (None, 0))(region, u[:, 1:])
        first = u[jnp.argmax(passed, axis=0), 1:, jnp.arange(rows)].T
        return count + 1, jnp.where(pending, first, found), pending & ~passed.any(axis=0)

    start = 0, jnp.zeros((size - 1, rows)), jnp.ones(rows, bool)
    return lax.while_loop(lambda carry: carry[2].any(), attempt, start)[1]


@dataclass(frozen=True)
class FromExactUniforms(Ghk):
    """With a fixed tuning. A step is a whole period of the kernel's, and one more."""

    size: int = 0

    def prepare(self, data, prior):
        means, precisions = jnp.full((1, self.size), 0.1), 5 * jnp.eye(self.size)[None]
        return self.prepare_with(normal_mixture(jnp.ones(1), means, precisions), data, prior)

    def restart(self, parameters, latent, data, prior):
        return parameters

    def step(self, key, parameters, data, prior):
        point = self.target.point_of(parameters, data.observed, prior)
        region = self.target.split_density(point, data.observed, prior)[1]
        uniforms = exact_uniforms(jax.random.fold_in(key, 0), region)

        def one(clock, state):
            now = data._replace(tuning=data.tuning._replace(clock=clock))
            return Ghk.step(self, jax.random.fold_in(key, clock), state, now, prior)[0]

        start = Ghk.restart(self, parameters, uniforms, data, prior)
        return lax.fori_loop(1, data.tuning.period + 2, one, start), {}


def check_system(kernel=FromExactUniforms):
    """Selection, and responses that are exact on some rows, or have two limits, or are missing."""
    equations = (
        equation(Binary()),
        equation(Ordered(3), (0,), (0,)),
        equation(Censored(0.0), (0, 1)),
    )
    layout, ones = Layout(equations, Normal()), jnp.ones(len(COLUMNS))
    data = system_data(layout, [jnp.stack([ones, x]) for x in COLUMNS.T[:3]], [ones] * 3)
    own = kernel(size=layout.size)
    return system_joint_check(draws.make_key(1), own, data, proper_prior(layout), **SIZES)


@pytest.mark.long
def test_the_moves_of_a_system_keep_the_joint_law():
    assert_passes(check_system())


@pytest.mark.long
def test_the_moves_of_a_multinomial_probit_keep_the_joint_law():
    frame = pd.DataFrame(COLUMNS, columns=[*"abcd"]).assign(pick=[*"abcd"] * 2)
    covariance = js.priors.InverseWishart(9, [[7, 2, 1], [2, 5, -1], [1, -1, 6]])
    stated = js.Prior(coefficients=js.priors.Normal(0.3, 0.6), covariance=covariance)
    model = js.MultinomialProbit("pick ~ 1", frame, by_alternative={"cost": "{}"}, prior=stated)
    family = model.setup.family
    template, prior = jax.tree.map(jnp.asarray, (model.setup.data, model.prior_arrays()))

    def simulate(key, point):
        return (point, None), family.simulate(key, point, template)[1]

    def statistics(point, data):
        return jnp.append(point, jnp.mean(data.response))

    kernel = FromExactUniforms(ChoicePaths(), size=10)
    draw = partial(family.draw_prior, data=template, prior=prior)
    key = draws.make_key(1)
    assert_passes(kernel_check(key, kernel, prior, draw, simulate, statistics, **SIZES))
