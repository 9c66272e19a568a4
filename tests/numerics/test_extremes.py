"""The means of a logit's shocks against mpmath, from a probability near zero to one near one."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxsel.latent.corrections import UNAVAILABLE, Correction, log_odds_of
from jaxsel.numerics.extremes import normal_mean

LOG_ODDS = np.array([-600, -40, -7, -0.3, 0, 2.5, 15, 40, 600.0])


def quantile(log_chance):
    """Of a probability of at most a half."""
    start = -mp.sqrt(max(-2 * log_chance - 1.4, 0))
    return mp.findroot(lambda z: mp.log(mp.ncdf(z)) - log_chance, (start, start + 0.1))


def log_cdf(z):
    return mp.log(mp.ncdf(z)) if z < 0 else mp.log1p(-mp.ncdf(-z))


def gumbel(odds):
    """For the chosen alternative and then for a rival, the mean and its slope in the log odds."""
    with mp.workdps(600):
        own, slope = mp.log1p(mp.exp(-odds)), -1 / (1 + mp.exp(odds))
        return own, slope, -own * mp.exp(odds), -(own + slope) * mp.exp(odds)


def lee(odds):
    chance, rest = 1 / (1 + mp.exp(-odds)), 1 / (1 + mp.exp(odds))
    z = quantile(mp.log(chance)) if odds < 0 else -quantile(mp.log(rest))
    own, rival = -mp.npdf(z) / chance, mp.npdf(z) / rest
    return own, rest * (z - own), rival, chance * (rival - z)


def normal(odds):
    """With n = 1 / P, the mean maximum is n (n - 1) times the integral of phi^2 Phi^(n - 2)."""
    extra = mp.exp(-odds)
    if odds < -5:
        centre = -quantile(odds)
        nodes, step = [centre + k / (6 * centre) for k in range(-45, 200)], 1 / (6 * centre)
    else:
        nodes, step = [mp.mpf(k) / 8 for k in range(-80, 64)], mp.mpf(1) / 8
    logs = [log_cdf(z) for z in nodes]
    parts = [
        step * mp.npdf(z) ** 2 * mp.exp((extra - 1) * x) for z, x in zip(nodes, logs, strict=True)
    ]
    rival = -(1 + extra) * mp.fsum(parts)
    slope = extra * (mp.fsum(parts) + (1 + extra) * mp.fdot(parts, logs))
    return -extra * rival, extra * (rival - slope), rival, slope


@pytest.mark.parametrize(("name", "exact"), [("dmf1", gumbel), ("dmf2", normal), ("lee", lee)])
def test_means_and_slopes_keep_their_relative_accuracy(name, exact):
    with mp.workdps(30):
        expected = np.array([exact(mp.mpf(odds)) for odds in LOG_ODDS], float).T
    chosen = np.repeat([[True], [False]], len(LOG_ODDS), axis=1)
    means, slopes = Correction(name, 2).means_and_slopes(np.tile(LOG_ODDS, (2, 1)), chosen)
    np.testing.assert_allclose(means, expected[::2], rtol=1e-11)
    np.testing.assert_allclose(slopes, expected[1::2], rtol=1e-9)


def test_the_expected_maxima_of_two_and_three_draws_in_single_precision():
    found = jax.jit(normal_mean)(jnp.log(jnp.array([1, 0.5], "float32")), True)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, np.array([1, 1.5]) / np.sqrt(np.pi), rtol=2e-6)


@pytest.mark.parametrize("name", ["dmf1", "dmf2", "lee"])
def test_an_alternative_that_is_certain_or_impossible_says_nothing_of_its_shock(name):
    log_odds = log_odds_of(np.array([[0.0], [UNAVAILABLE], [UNAVAILABLE]]))
    found = Correction(name, 3).means_and_slopes(log_odds, log_odds > 0)
    assert not np.any(found)


def test_log_odds_do_not_cancel_or_overflow():
    utilities = np.array([[0, 900, 0, 3], [50, 0, 0, 3], [1, -900, 0, -800.0]])
    rivals = [np.logaddexp(*np.delete(utilities, j, axis=0)) for j in range(3)]
    np.testing.assert_allclose(log_odds_of(utilities), utilities - rivals, rtol=1e-15)
