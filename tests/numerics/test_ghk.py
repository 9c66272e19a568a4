"""The GHK simulator, against SciPy, a closed form and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxsel.numerics import ghk

from systems import critical_z

pytestmark = pytest.mark.usefixtures("x64")

COVARIANCE = np.array([[1.0, 0.5, -0.3], [0.5, 2.0, 0.6], [-0.3, 0.6, 0.7]])
COPIES = 64


@jax.jit
def expansion(lower, upper, factor, direction, count):
    """Independent simulations of one log chance, and of two derivatives as the box is shifted."""

    def log_chance(step):
        ends = [
            (limits + step * direction)[:, None] + jnp.zeros(COPIES) for limits in (lower, upper)
        ]
        rows = [list(row[: j + 1]) for j, row in enumerate(factor)]
        region = ghk.box([None, *ends[0][1:]], list(ends[1]), rows)
        return ghk.log_chance(region, ghk.paths_for(ends[0][0], count))

    (value, slope), (_, curvature) = jax.jvp(
        lambda at: jax.jvp(log_chance, (at,), (1.0,)), (0.0,), (1.0,)
    )
    return value, slope, curvature


def simulated(lower, upper, covariance=COVARIANCE, count=256, shift=0.0):
    direction = np.array([1.0, -0.5, 0.7])
    limits = [np.maximum(ends, ghk.NO_LIMIT) + shift * direction for ends in (lower, upper)]
    return np.array(expansion(*limits, np.linalg.cholesky(covariance), direction, count))


BOXES = {
    "orthant": ([-np.inf] * 3, [0.3, -0.5, 1.0]),
    "bands": ([-np.inf, 0.5, -1.0], [0.3, 2.0, -0.2]),
    "rare": ([-np.inf, 2.0, -np.inf], [-1.0, 3.0, 0.0]),
}


@pytest.mark.parametrize("box", BOXES)
def test_chances_are_scipys_and_more_paths_gain_more_than_random_ones_would(box):
    lower, upper = BOXES[box]
    law = stats.multivariate_normal(cov=COVARIANCE, seed=0)
    exact = np.array([law.cdf(upper, lower_limit=lower) for _ in range(20)])
    few, many = (np.exp(simulated(lower, upper, count=count)[0]) for count in (16, 256))
    for found in (few, many):
        error = np.hypot(stats.sem(found), stats.sem(exact))
        assert abs(found.mean() - exact.mean()) < critical_z(6) * error
    assert many.std() < few.std() / 4


@pytest.mark.parametrize("box", BOXES)
def test_derivatives_are_those_of_the_simulated_chance(box):
    step = 1e-5
    below, at, above = (simulated(*BOXES[box], shift=k * step) for k in (-1, 0, 1))
    np.testing.assert_allclose((above - below)[:2] / (2 * step), at[1:], rtol=1e-6, atol=1e-8)


def test_far_tails_keep_their_precision():
    found = simulated([-np.inf, 50.0, -np.inf], [-60.0, 51.0, 45.0], np.eye(3))
    np.testing.assert_allclose(found[0], special.log_ndtr([-60.0, -50.0]).sum(), rtol=1e-12)
    assert np.isfinite(found).all()
