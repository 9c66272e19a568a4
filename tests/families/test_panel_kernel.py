"""The sampler of a panel: its joint-distribution test, and the standardised effects."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsel as js
from jaxsel.families.panel_effects import Quadratics
from jaxsel.families.panel_kernel import PanelSampler, PanelState, Standardised
from jaxsel.families.panel_matching import matched_at
from jaxsel.families.panel_prior import EffectLaw, draw_errors, point_at
from jaxsel.latent.indices import linear_indices
from jaxsel.latent.layout import system_data
from jaxsel.latent.simulate import simulate
from jaxsel.mcmc.driver import run
from jaxsel.mcmc.joint_test import kernel_check
from jaxsel.mcmc.marginal import MarginalData
from jaxsel.mcmc.proposal import normal_mixture
from jaxsel.models.panel.prior import panel_prior
from jaxsel.numerics.draws import make_key
from jaxsel.priors import InverseWishart, Normal, VanHasselt

from systems import assert_lowers_for_cuda, assert_passes

pytestmark = pytest.mark.usefixtures("x64")

GROUPS = np.array([2, 0, 1, 2, 3, 1, 2, 3, 2, 3])
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(10, 3)), columns=[*"xwy"]).assign(
    id=GROUPS, s=[1, 1, 0, 1, 1, 1, 0, 1, 0, 1], high=lambda d: d.y > 0
)
WISHART = InverseWishart(5, [[3, 1], [1, 2]])


@cache
def parts(outcome_type):
    """The binary case has the default prior for the effects, and the continuous a stated one."""
    binary = outcome_type == "binary"
    prior = js.Prior(
        coefficients=Normal(0.3, 0.6),
        covariance=VanHasselt(4, 3, 0.2, 0.5),
        random=None if binary else WISHART,
    )
    formulas = f"{'high' if binary else 'y'} ~ x", "s ~ w"
    model = js.PanelHeckman(*formulas, DATA, group="id", outcome_type=outcome_type, prior=prior)
    data = model.posed.data
    rows = jax.tree.map(lambda array: array[..., : len(DATA)], data.rows)
    rows = rows._replace(designs=tuple(np.stack([DATA[x] ** 0, DATA[x]]) for x in "wx"))
    data = data._replace(rows=rows, groups=data.groups[: len(DATA)])
    return jax.tree.map(jnp.asarray, (data, panel_prior(model, model.posed)))


class RoughlyTuned(PanelSampler):
    """The kernel must be exact however it is tuned. Here the effects count as parameters."""

    def prepare(self, data, prior):
        size, rng = data.rows.layout.size, np.random.default_rng(0)
        roots = rng.normal(size=(3, 2, 4))
        pull, slopes = rng.normal(size=(2, 4)), rng.normal(0, 0.5, (size, 2, 4))
        curvature = np.einsum("kig,kjg->ijg", roots, roots) / 2
        quadratics = Quadratics(*map(jnp.asarray, (np.full(size, 0.2), pull, slopes, curvature)))
        precision = 6 * jnp.eye(size + 3) + 1
        proposal = normal_mixture(jnp.ones(1), jnp.zeros((1, size + 3)), precision[None])
        return MarginalData(Standardised(data, quadratics), None, self._first_tuning(proposal))

    def restart(self, parameters, latent, data, prior):
        return PanelState(*parameters)

    def parameters(self, state, data, prior):
        return tuple(state)


@pytest.mark.long
@pytest.mark.parametrize("outcome_type", ["continuous", "binary"])
def test_kernel_keeps_the_joint_law(outcome_type):
    template, prior = parts(outcome_type)
    rows, layout = template.rows, template.rows.layout

    def draw(key):
        first, second = jax.random.split(key)
        point = prior.draw(first, template)
        return point, draw_errors(second, point, layout, template.groups, 4)[0]

    def new_data(key, parameters):
        point, effects = parameters
        fresh, errors = draw_errors(key, point, layout, template.groups, 4)
        errors += (effects - fresh)[:, template.groups]
        indices = linear_indices(point, rows)
        values = simulate(layout, lambda j, _: indices[j], errors, [(), ()]).values
        data = template._replace(rows=system_data(layout, rows.designs, values))
        return (parameters, None), data

    def statistics(parameters, data):
        point, effects = parameters
        means = jnp.mean(data.rows.sides[0]), jnp.mean(data.rows.responses[1] + data.rows.sides[1])
        return jnp.concatenate([point, effects[:, 0], effects[:, 2], jnp.stack(means)])

    assert_passes(
        kernel_check(make_key(1), RoughlyTuned(), prior, draw, new_data, statistics, chains=1000)
    )


@pytest.mark.long
def test_kernel_lowers_for_cuda():
    draws = partial(run, PanelSampler(), make_key(0))
    assert_lowers_for_cuda(lambda *given: draws(*given).draws, *parts("continuous"))


def test_a_stated_prior_of_the_effects_is_the_inverse_wishart():
    def covariance(entries):
        first, second = np.exp(entries[:2])
        return np.array([first**2, np.tanh(entries[2]) * first * second, second**2])

    entries, effects = np.array([0.3, -0.4, 0.7]), jax.device_get(parts("continuous")[1].effects)
    jacobian = [covariance(entries + h) - covariance(entries - h) for h in 1e-6 * np.eye(3)]
    # The prior is stated with the outcome first, in the outcome's own units.
    unit = js.Heckman("y ~ x", "s ~ w", DATA).posed.scales[1]
    scale = np.array([[2, 1 / unit], [1 / unit, 3 / unit**2]])
    expected = stats.invwishart(5, scale).logpdf(covariance(entries)[[[0, 1], [1, 2]]])
    expected += np.linalg.slogdet(np.array(jacobian) / 2e-6)[1]
    found = jax.jit(effects.log_density)(EffectLaw(entries[:2], entries[2]))
    assert found == pytest.approx(expected, abs=1e-7)


def test_the_effects_of_a_group_that_is_always_selected_get_their_mean_and_spread():
    data, prior = parts("continuous")
    point = point_at(np.array([1.0, 0.5, 0.2, 0.3, 2.5, 0.8, 0.6, 0.4, -0.5]), data.rows.layout)
    conditional = jax.jit(
        lambda: matched_at(point, data, prior).quadratics.conditional(point, data)
    )

    own = DATA[DATA.id == 3].assign(y=np.asarray(data.rows.responses[1])[GROUPS == 3])
    grid = np.stack(np.meshgrid(np.linspace(-8, 14, 400), np.linspace(-5, 5, 300)), axis=-1)
    weights = stats.multivariate_normal([0, 0], [[6.25, 0.8], [0.8, 0.64]]).pdf(grid)
    for row in own.itertuples():
        error = (row.y - 0.2 - 0.3 * row.x - grid[..., 1]) / 0.6
        index = (1 + 0.5 * row.w + grid[..., 0] - 0.5 * error) / np.sqrt(0.75)
        weights *= stats.norm.pdf(error) * stats.norm.cdf(index)
    centre, ((first,), (link, second)) = jax.tree.map(
        lambda x: np.asarray(x)[..., 3], conditional()
    )
    standard = (grid.reshape(-1, 2) - centre) @ np.array([[first, 0], [link, second]])
    # Within a tenth, the approximation costs the chains about 1% of a group's information.
    assert np.average(standard, 0, weights.ravel()) == pytest.approx([0, 0], abs=0.1)
    assert np.cov(standard.T, aweights=weights.ravel()) == pytest.approx(np.eye(2), abs=0.1)
