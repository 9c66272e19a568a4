"""The marginal moves for smooth terms, and the directions that they rest on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.layout import system_data
from jaxsel.latent.parameters import position_of
from jaxsel.latent.responses import Binary, Continuous
from jaxsel.latent.smooths import Smooth, smooth_data
from jaxsel.latent.system import Layout
from jaxsel.mcmc.joint_test import kernel_check
from jaxsel.mcmc.laws.normal import NormalErrors
from jaxsel.mcmc.marginal import Auto
from jaxsel.mcmc.parameters import (
    discrete_scales,
    draw_data,
    draw_prior,
    functions,
    identified,
    indices,
)
from jaxsel.mcmc.posterior import point_at, sweep_parameters
from jaxsel.mcmc.prior import smooth_prior
from jaxsel.mcmc.smooth_basis import leading_directions, widened
from jaxsel.mcmc.smooth_posterior import SmoothPosterior, folded, smoothing, unfolded
from jaxsel.numerics.draws import make_key

from systems import assert_passes, equation, proper_prior

pytestmark = pytest.mark.usefixtures("x64")
LAW = NormalErrors()


def system(sizes, rows):
    """A discrete equation after the first, whose prior is on a scale that moves with rho."""
    rng = np.random.default_rng(0)
    terms = tuple(Smooth(j, size) for j, size in enumerate(sizes))
    layout = Layout((equation(Continuous()), equation(Binary(), (0,))), Normal(), terms)
    designs = [np.array([np.ones(rows), x]) for x in rng.normal(size=(2, rows))]
    data = system_data(layout, designs, [rng.normal(size=rows), rng.integers(0, 2, rows)])
    covariates = [(rng.permutation(rows) % size) ** 1.5 for size in sizes]
    arrays = tuple(
        jax.jit(smooth_data, static_argnums=2)(x, np.ones(rows, bool), size)[0]
        for x, size in zip(covariates, sizes, strict=True)
    )
    data, prior = jax.device_get((data._replace(smooths=arrays), proper_prior(layout)))
    priors = [
        smooth_prior(own, 3.0, 0.5, 4.0)._replace(mean=own.bends(np.sin(own.points)))
        for own in data.smooths
    ]
    return data, prior._replace(smooths=tuple(priors))


@pytest.mark.long
def test_marginal_moves_with_smooth_terms_keep_the_joint_law():
    """Parameters come from the Gibbs sweep's prior, so this tests the change of coordinates."""
    data, prior = system((4, 3), 12)
    wide = widened(data, prior, [leading_directions(data, prior, k, 4) for k in range(2)])
    own, layout = smoothing(LAW, data, prior, wide), wide.data.layout
    count = layout.coefficient_count

    def point_of(parameters):
        values, units = identified(LAW, parameters, data), discrete_scales(LAW, parameters, layout)
        coefficients = jnp.zeros(count)
        for k, g in enumerate(functions(parameters, data)):
            coordinates = g @ np.linalg.pinv(wide.directions[k].functions) / units[k]
            coefficients = coefficients.at[wide.places[k]].set(coordinates)
        coefficients = coefficients.at[wide.linear].set(values[:4] - wide.to_linear @ coefficients)
        plain = point_at(LAW, position_of(layout, jnp.append(coefficients, values[4:])), prior)
        variances = jnp.array([term.variance for term in parameters.smooths]) / units**2
        return folded(LAW, layout, plain, variances, own)

    def widened_parameters(point):
        return sweep_parameters(LAW, layout, unfolded(LAW, layout, point, own).plain, prior)[0]

    def draw(key):
        return point_of(draw_prior(key, LAW, data.layout, prior))

    def simulate(key, point):
        return (point, ()), draw_data(key, LAW, widened_parameters(point), wide.data)[2]

    def statistics(point, simulated):
        return jnp.append(point, jnp.array([simulated.responses[0], simulated.sides[1]]).mean(1))

    @jax.jit
    def both_indices(key):
        stated = draw_prior(key, LAW, data.layout, prior)
        return indices(stated, data), indices(widened_parameters(point_of(stated)), wide.data)

    np.testing.assert_allclose(*both_indices(make_key(0)), atol=1e-10)
    kernel, sizes = Auto(SmoothPosterior()), {"chains": 500, "steps": 4, "warmup": 6}
    own = jax.device_put(own)
    assert_passes(kernel_check(make_key(1), kernel, own, draw, simulate, statistics, **sizes))


def test_few_directions_of_a_long_term_are_the_first_of_all():
    data, prior = system((300, 3), 600)
    few, every = (leading_directions(data, prior, 0, count, 1.0) for count in (32, 300))
    np.testing.assert_allclose(few.information[:16], every.information[:16], rtol=1e-3)
    other = leading_directions(data, prior, 1, 3)
    regressors = widened(data, prior, [few, other]).data.designs[0]
    expected = np.pad(np.diag(few.information), ((0, 0), (2, 0)))
    np.testing.assert_allclose(regressors[2:] @ regressors.T, expected, atol=1e-9 * expected.max())
