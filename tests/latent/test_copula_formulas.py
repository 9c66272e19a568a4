"""The copulas' probabilities, derivatives, means and draws, against high-precision arithmetic."""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsel as js
from jaxsel.latent.copulas.families import FAMILIES
from jaxsel.latent.copulas.margins import MARGINS, normal_point
from jaxsel.mle.derivatives import expand

import textbook_copulas as textbook

pytestmark = pytest.mark.usefixtures("x64")

#: Normal scores. At 30, a tail has probability 5e-198.
MIDDLE = [(0.0, 0.0), (0.4, -1.3), (-2.0, 1.0), (6.0, 6.5), (-7.0, -6.0), (9.0, -8.0), (-9.0, 8.0)]
FAR = [(30.0, 0.5), (-30.0, 0.5), (0.5, 30.0), (0.5, -30.0), (-25.0, -24.0), (20.0, -20.0)]


def cases(family):
    """At and near independence, and up to a tau of about 0.9."""
    weak, strong = [0.0, 1e-9, 1e-3, 0.3], [2.3]
    if not FAMILIES[family].one_sided:
        weak, strong = [0.0, -1e-9, 1e-3, -0.3], [2.3, -2.3]
    found = [*product(MIDDLE + FAR, weak), *product(MIDDLE, strong)]
    return np.array([(*scores, entry) for scores, entry in found])


def exact_expansions(family, point):
    """For each side, the log probability with its first and second derivatives."""
    step = mp.mpf(10) ** -60
    centre = [mp.mpf(value) for value in point]
    centre[2] += step**2  # Two of the formulas are 0 / 0 at independence.

    def at(*moves):
        x, y, entry = (
            value + step * sum(s for k, s in moves if k == j) for j, value in enumerate(centre)
        )
        chances = textbook.conditional(family, x, y, textbook.THETA[family](entry))
        return np.array([mp.log(chance) for chance in chances])

    middle, up, down = at(), *([at((j, sign)) for j in range(3)] for sign in (1, -1))
    bends = [up[j] + down[j] - 2 * middle for j in range(3)]
    rows = [middle, *((up[j] - down[j]) / (2 * step) for j in range(3))]
    for i, j in zip(*np.tril_indices(3), strict=True):
        bend = bends[i]
        if i != j:
            bend = (at((i, 1), (j, 1)) + at((i, -1), (j, -1)) - 2 * middle - bend - bends[j]) / 2
        rows.append(bend / step**2)
    return np.array(rows).astype(float)


@pytest.mark.parametrize("family", FAMILIES)
def test_conditional_probability_and_two_derivatives_match_mpmath(family):
    points = cases(family)
    with mp.workdps(60 + 120 + (0 if family == "gaussian" else 400)):
        exact = np.hstack(np.array([exact_expansions(family, point) for point in points]))

    @jax.jit
    def found(columns, side):
        def log_chance(at):
            u, v = normal_point(at[0]), normal_point(at[1])
            return FAMILIES[family].log_conditional(u, v, at[2], side)

        value, slopes, curvature = expand(log_chance, list(columns))
        return jnp.vstack([value, *slopes, curvature])

    ours = found(np.repeat(points, 2, axis=0).T, np.tile([-1.0, 1.0], len(points)))
    np.testing.assert_allclose(ours[0], exact[0], rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(ours[1:4], exact[1:4], rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(ours[4:], exact[4:], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "gaussian"])
def test_quadrants_and_tau_match_mpmath(family):
    """The Gaussian's quadrants are the bivariate normal's, which has tests of its own."""
    copula, exact = FAMILIES[family], []
    points = np.array([point for point in cases(family) if min(point[:2]) < 5])
    with mp.workdps(500):
        for x, y, entry in points:
            u, v = textbook.normal_cdf(mp.mpf(x)), textbook.normal_cdf(mp.mpf(y))
            both = textbook.copula(family, u, v, textbook.THETA[family](entry + mp.mpf(10) ** -60))
            exact += [float(mp.log(p)) for p in (both, u - both, v - both, 1 - u - v + both)]
    sides = tuple(np.tile(list(product([-1.0, 1.0], repeat=2)), (len(points), 1)).T)
    entries = np.array([0.0, 0.05, 0.7, 1.5])

    @jax.jit
    def found(x, y, entry):
        quadrants = copula.log_quadrant(normal_point(x), normal_point(y), entry, sides)
        return quadrants, copula.tau(jnp.asarray(entries))

    quadrants, taus = found(*np.repeat(points, 4, axis=0).T)
    np.testing.assert_allclose(quadrants, exact, rtol=1e-10, atol=1e-10)

    def tau(t):
        """Of an Archimedean copula, from its generator over that function's slope."""
        generator = {
            "frank": lambda u: -mp.log(mp.expm1(-t * u) / mp.expm1(-t)),
            "clayton": lambda u: u**-t - 1,
            "gumbel": lambda u: (-mp.log(u)) ** t,
            "joe": lambda u: -mp.log1p(-((1 - u) ** t)),
            "amh": lambda u: mp.log((1 - t * (1 - u)) / u),
        }[family]
        ratio = lambda u: float(generator(mp.mpf(u)) / mp.diff(generator, u))  # noqa: E731
        return 1 + 4 * integrate.quad(ratio, 0, 1)[0]

    thetas = [textbook.THETA[family](entry) for entry in entries[1:]]
    with mp.workdps(30):
        expected = [float(2 * t / 9) if family == "fgm" else tau(t) for t in thetas]
    np.testing.assert_allclose(taus, [0, *expected], atol=1e-7)


def test_gaussian_copula_has_the_normal_means_however_strong_or_rare():
    index, rho = np.array(list(product([-8, -3, -0.5, 0, 2, 9], [-0.995, -0.5, 0.1, 0.9]))).T

    @jax.jit
    def found(index, rho):
        joined = js.Copula("gaussian").at(rho, ())
        given = joined.mean_given(index / 3)
        return joined.mean_on_side(index, 1), joined.tilt_on_side(-index, -1, 1.3), given

    mean, tilt, given = found(index, rho)
    log_chance = stats.norm.logcdf(index)
    np.testing.assert_allclose(
        mean, rho * np.exp(stats.norm.logpdf(index) - log_chance), 1e-6, 1e-6
    )
    expected = np.exp(stats.norm.logcdf(index - 1.3 * rho) - log_chance)
    np.testing.assert_allclose(tilt, expected, rtol=1e-5)
    np.testing.assert_allclose(given, rho * index / 3, atol=1e-5)


@pytest.mark.parametrize(
    ("margin", "nu"), [("logistic", None), ("t", 1.5), ("t", 4.0), ("t", 200.0)]
)
def test_means_and_draws_on_a_side_match_integrals_of_the_quantile(margin, nu):
    """Clayton's conditional probability, mirrored in the outcome, is simple enough for SciPy."""
    law, own = (stats.t(nu), [1 / nu]) if nu else (stats.logistic(), [])
    index, theta, rows = np.array([-2.5, 0.0, 1.5]), 3.0, 4000
    copula, rng = js.Copula("clayton", 270, margin), np.random.default_rng(0)
    mean = unselected_mean(copula, index, theta, own)
    for k, u in enumerate(stats.norm.cdf(-index)):

        def density(x, u=u):
            return law.pdf(x) * (1 + law.sf(x) ** theta * (u**-theta - 1)) ** (-1 - 1 / theta) / u

        expected = sum(
            integrate.quad(lambda x: x * density(x), *ends)[0]
            for ends in ((-np.inf, 0), (0, np.inf))
        )
        assert mean[k] == pytest.approx(expected, rel=2e-4, abs=2e-5)
        below, noise = stats.norm.ppf(rng.uniform(0, u, rows)), rng.normal(size=rows)
        v = law.sf(copula.outcome_errors(below, noise, theta, nu or np.inf))
        ranks = (u**-theta + v**-theta - 1) ** (-1 / theta) / u
        assert stats.kstest(ranks, "uniform").pvalue > 1e-4


@partial(jax.jit, static_argnums=0)
def unselected_mean(law, index, theta, own):
    return law.at(theta, own).mean_on_side(index, -1)


def test_t_quantiles_hold_far_out():
    score, nu = np.array(list(product([-8, -2, 0, 0.3, 5], [1.0, 3.0, 30.0, 1e6]))).T
    found = jax.jit(MARGINS["t"].quantile)(score, (1 / nu,))
    np.testing.assert_allclose(
        stats.t.logsf(abs(found), nu), stats.norm.logsf(abs(score)), rtol=1e-9
    )
    assert np.array_equal(np.sign(found), np.sign(score))
