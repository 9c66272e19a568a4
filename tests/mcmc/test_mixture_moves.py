"""The moves that `auto` adds for mixture errors: their joint law, and the gradient they follow."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jaxsel.latent.smooths import Smooth, smooth_data
from jaxsel.mcmc.gibbs import GibbsState
from jaxsel.mcmc.joint_test import system_joint_check
from jaxsel.mcmc.laws.mixture import DirichletErrors, MixtureErrors, MixturePrior
from jaxsel.mcmc.mixtures.kernel import MixtureSweep
from jaxsel.mcmc.parameters import draw_data, draw_prior
from jaxsel.mcmc.prior import smooth_prior
from jaxsel.numerics.draws import make_key

from systems import assert_passes, critical_z, proper_prior, template

pytestmark = pytest.mark.usefixtures("x64")


def mixture_case(name, rows=12):
    data = template(name, rows=rows)
    law = MixturePrior(*jnp.array([1.5, 4.0, 3.0, 1.5, 2.0, 2.0]))
    return data, proper_prior(data.layout, link_df=np.inf)._replace(law=law)


def check(kernel, data, prior, chains=1000, steps=8):
    return system_joint_check(make_key(1), kernel, data, prior, chains=chains, steps=steps)


@pytest.mark.long
def test_whole_step_keeps_the_joint_law():
    """With two leading components, many rows are among the rest."""
    kernel = MixtureSweep(DirichletErrors(size=20), leading=2)
    assert_passes(check(kernel, *mixture_case("heckman")))


@dataclass(frozen=True)
class HamiltonianAlone(MixtureSweep):
    """No later draw hides an error of this move."""

    def step(self, key, state, data, prior):
        return self.update_leading(key, state, data, prior)[0], {}


@pytest.mark.long
def test_hamiltonian_move_keeps_the_joint_law():
    kernel = HamiltonianAlone(MixtureErrors(size=4), leading=2)
    found = check(kernel, *mixture_case("tobit_selection"))
    assert np.max(np.abs(found.z)) < critical_z(len(found.z))
    assert np.median(found.memory) < 0.5  # It leaves the common factor alone.


@dataclass(frozen=True)
class GroupsAlone(MixtureSweep):
    """They leave the empty components to be drawn, as the law's update does."""

    def step(self, key, state, data, prior):
        first, second = jax.random.split(key)
        state = self.update_free_directions(first, state, data, prior)
        return self.update_law(second, state, data, prior), {}


@pytest.mark.long
def test_group_moves_keep_the_joint_law():
    """Both equations have a free scale; one has a smooth term and the other a cutpoint."""
    data, prior = mixture_case("ordered_outcome")
    term = smooth_data(jnp.arange(12.0) % 3, jnp.ones(12, bool), 3)[0]
    data = data._replace(layout=replace(data.layout, smooths=(Smooth(0, 3),)), smooths=(term,))
    bends = smooth_prior(term, 3.0, 0.5, 4.0)._replace(mean=jnp.array([1.5, -1.0]))
    prior = prior._replace(smooths=(bends,))
    found = check(GroupsAlone(MixtureErrors(size=3)), data, prior, steps=20)
    assert np.max(np.abs(found.z)) < critical_z(len(found.z))
    assert np.max(found.memory) < 0.99


def test_force_is_the_gradient():
    """A wrong force would leave the move exact, and only make it slow."""
    kernel = MixtureSweep(DirichletErrors(size=6), leading=2)
    template_data, prior = mixture_case("tobit_selection", rows=30)

    @jax.jit
    def both(keys):
        parameters = draw_prior(keys[0], kernel.law, template_data.layout, prior)
        parameters, latent, data = draw_data(keys[1], kernel.law, parameters, template_data)
        state, prepared = GibbsState(parameters, latent), kernel.prepare(data, prior)
        target = kernel.leading_posterior(keys[2], state, prepared, prior)
        point = target.start(keys[3], parameters.coefficients)
        flat, unflatten = ravel_pytree(point)

        def log_density(vector):
            found = target.evaluate(unflatten(vector))
            return found.log_prior + found.log_rows.sum()

        steps = 1e-5 * jnp.eye(len(flat))
        ahead, behind = jax.lax.map(log_density, flat + jnp.vstack([steps, -steps])).reshape(2, -1)
        return ravel_pytree(target.force()(point))[0], (ahead - behind) / 2e-5

    force, slopes = both(jax.random.split(make_key(1), 4))
    np.testing.assert_allclose(force, slopes, rtol=1e-3, atol=1e-3)  # The force is in float32.
