"""Smooth terms in the sweep: the joint law, and the banded draw against a dense one."""

from dataclasses import replace
from itertools import pairwise

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jaxsel.latent.smooths import Smooth, smooth_data
from jaxsel.mcmc.blocks import smooths
from jaxsel.mcmc.gibbs import Gibbs
from jaxsel.mcmc.joint_test import system_joint_test
from jaxsel.mcmc.prior import smooth_prior
from jaxsel.numerics import draws

from systems import critical_z, proper_prior, template

pytestmark = pytest.mark.usefixtures("x64")


class Banded(Smooth):
    """Takes the path of long terms, however few its points."""

    dense = False


@pytest.mark.long
def test_sweep_with_smooth_terms_keeps_the_joint_law():
    data, rng = template("heckman"), np.random.default_rng(1)
    # The second term has room for more points than it fills, as in a study.
    terms = Smooth(0, 4), Banded(1, 8), Smooth(1, 3)
    covariates = rng.permutation(12) % 4, (rng.permutation(12) % 6) ** 1.5, rng.permutation(12) % 3
    arrays = tuple(
        smooth_data(jnp.array(x, float), jnp.ones(12, bool), term.size)[0]
        for x, term in zip(covariates, terms, strict=True)
    )
    data = data._replace(layout=replace(data.layout, smooths=terms), smooths=arrays)
    priors = tuple(
        smooth_prior(own, 3.0, 0.5, 4.0)._replace(mean=own.bends(jnp.sin(own.points)))
        for own in arrays
    )
    prior = proper_prior(data.layout)._replace(smooths=priors)
    z = np.asarray(system_joint_test(draws.make_key(1), Gibbs(), data, prior))
    assert np.max(np.abs(z)) < critical_z(len(z))


def dense_conditional(x, design, weight, pull, variance, first_variance):
    """The joint conditional of (coefficients, values), from the paper's penalty matrix."""
    points = [mpmath.mpf(float(v)) for v in np.unique(x)]
    h = [(b - a) / (points[-1] - points[0]) for a, b in pairwise(points)]
    count, size = len(h), len(design)
    operator = mpmath.eye(count)
    for t in range(1, count):
        operator[t, t - 1] = -(1 + h[t] / h[t - 1])
        if t > 1:
            operator[t, t - 2] = h[t] / h[t - 1]
    penalty = (
        operator.T * mpmath.diag([1 / (variance * d) for d in [first_variance, *h[1:]]]) * operator
    )
    full = np.vstack([design, np.unique(x)[1:, None] == x])
    precision = mpmath.matrix(((full * weight) @ full.T).tolist())
    precision[size:, size:] += penalty
    precision[:size, :size] += mpmath.eye(size)
    covariance = precision**-1
    mean = covariance * mpmath.matrix((full @ pull).tolist())
    return np.array(mean.tolist(), float)[:, 0], np.array(covariance.tolist(), float)


@pytest.mark.parametrize("gap", [0.1, 3e-9], ids=["spaced", "nearly_tied"])
def test_banded_draw_matches_the_dense_conditional(gap, monkeypatch):
    rng = np.random.default_rng(2)
    points = np.cumsum([0, 0.1, gap, gap, 0.2, 0.05, gap, 0.15, 0.1, gap])
    x = rng.permutation(np.tile(points, 3))
    design, weight, pull = (
        np.array([np.ones(30), rng.normal(size=30)]),
        rng.uniform(1, 2, 30),
        rng.normal(size=30),
    )
    data, _ = smooth_data(jnp.array(x), jnp.ones(30, bool), 10)
    prior = smooth_prior(data, 1.0, 1.0, 2.0 / data.spacings[0] ** 2)
    monkeypatch.setattr(smooths, "_draw_variance", lambda key, data, variance, *_: variance)

    def draw(noise):
        # The draw is linear in its noise, which gives its mean and covariance exactly.
        monkeypatch.setattr(draws, "normal", lambda *_: noise)
        dense = jnp.eye(2), jnp.zeros(2)
        term, change = smooths.draw_long_term(
            draws.make_key(0), data, jnp.array(0.3), prior, design, weight, pull, dense
        )
        return jnp.concatenate([change, data.values(term.bends)[1:]])

    found = jax.jit(jax.vmap(draw))(jnp.eye(12, 11, k=-1))
    root = found[1:] - found[0]
    with mpmath.workdps(60):
        mean, covariance = dense_conditional(x, design, weight, pull, 0.3, 2.0)
    np.testing.assert_allclose(found[0], mean, atol=1e-7)
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-7)
