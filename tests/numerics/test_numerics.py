"""Special functions against mpmath, and random draws against exact moments."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from jaxsel.numerics import bivariate, draws, elementary, normal, student

from systems import critical_z

pytestmark = pytest.mark.usefixtures("x64")
POINTS = np.array([-1e8, -1e4, -300, -61, -59, -40, -8.3, -2, -0.4, 0, 1e-3, 0.7, 3, 9, 30])


@pytest.fixture(autouse=True)
def _many_digits():
    with mp.workdps(80):
        yield


def exact(function, *columns):
    return np.array([float(function(*map(mp.mpf, row))) for row in zip(*columns, strict=True)])


def normal_log_cdf(x):
    return mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x))


def t_log_cdf(x, nu):
    if abs(x) < 1:
        scale = mp.gamma((nu + 1) / 2) / mp.gamma(nu / 2) / mp.sqrt(nu * mp.pi)
        return mp.log(0.5 + x * scale * mp.hyp2f1(0.5, (nu + 1) / 2, 1.5, -x * x / nu))
    tail = mp.betainc(nu / 2, 0.5, 0, nu / (nu + x * x), regularized=True) / 2
    return mp.log(tail) if x < 0 else mp.log1p(-tail)


def test_log_is_accurate_over_the_whole_range():
    x = np.exp(np.random.default_rng(0).uniform(-700, 700, 1000))
    np.testing.assert_allclose(elementary.log(jnp.array(x)), np.log(x), rtol=1e-15)
    small = np.array([-0.5, -1e-300, 1e-17, 1e-9, 0.3])
    np.testing.assert_allclose(elementary.log1p(jnp.array(small)), np.log1p(small), rtol=1e-15)
    edges = elementary.log(jnp.array([0.0, np.inf, -1.0, np.nan]))
    np.testing.assert_equal(np.asarray(edges), [-np.inf, np.inf, np.nan, np.nan])


def test_normal_log_cdf_mills_ratio_and_curvature():
    def mills(x):
        return mp.npdf(x) / mp.ncdf(x)

    np.testing.assert_allclose(normal.log_cdf(POINTS), exact(normal_log_cdf, POINTS), rtol=1e-12)
    np.testing.assert_allclose(normal.mills_ratio(POINTS), exact(mills, POINTS), rtol=1e-12)
    curvature = jax.vmap(jax.grad(jax.grad(normal.log_cdf)))(POINTS)
    np.testing.assert_allclose(
        curvature, exact(lambda x: -mills(x) * (x + mills(x)), POINTS), rtol=1e-9
    )
    np.testing.assert_equal(np.asarray(normal.log_cdf(np.array([-np.inf, np.inf]))), [-np.inf, 0])


@pytest.mark.parametrize("nu", [0.2, 1.0, 3.06, 12.9, 400.0])
def test_student_log_cdf_and_density(nu):
    x = np.append(POINTS, [-1e100, 1e4 / nu])
    np.testing.assert_allclose(
        student.log_cdf(x, nu), exact(lambda x: t_log_cdf(x, mp.mpf(nu)), x), rtol=1e-10
    )
    np.testing.assert_allclose(student.log_pdf(x, nu), stats.t.logpdf(x, nu), rtol=1e-11)


def test_student_derivatives_in_x_and_nu():
    x, nu = np.meshgrid([-1e4, -40, -3, -0.5, 0, 0.6, 2.5, 9], [0.5, 2.0, 5.0, 60.0])
    x, nu = x.ravel(), nu.ravel()

    def function(point):
        return student.log_cdf(point[0], point[1])

    both = jax.jit(
        jax.vmap(lambda point: (jax.grad(function)(point), jax.hessian(function)(point)))
    )
    slopes, curvature = both(jnp.column_stack([x, nu]))
    found = {(1, 0): slopes[:, 0], (0, 1): slopes[:, 1], (2, 0): curvature[:, 0, 0]}
    found |= {(1, 1): curvature[:, 0, 1], (0, 2): curvature[:, 1, 1]}
    for order, values in found.items():
        expected = exact(lambda *at, order=order: mp.diff(t_log_cdf, at, order, h=1e-15), x, nu)
        # The table is good to 1e-11, and each derivative of it loses a factor of up to 30.
        np.testing.assert_allclose(
            values, expected, rtol=1e-6, atol=1e-11 * 30 ** sum(order), err_msg=str(order)
        )


def test_student_passes_smoothly_to_the_normal():
    x = POINTS[POINTS > -100]
    np.testing.assert_allclose(student.log_cdf(x, np.inf), normal.log_cdf(x), rtol=1e-11)
    # Fisher's expansion: T = Phi - phi (x^3 + x) / (4 nu) + O(1 / nu^2).
    slope = jax.jacfwd(lambda tail: student.log_cdf_by_tail(jnp.array(x), tail, None))(0.0)
    np.testing.assert_allclose(
        slope, -normal.mills_ratio(x) * (x**3 + x) / 4, rtol=1e-8, atol=1e-10
    )


def test_bivariate_log_cdf_keeps_relative_accuracy():
    cases = [
        (0.3, -0.2, 0.5),
        (1, -1, -0.9),
        (-8, -9, 0.95),
        (-6, -5, -0.7),
        (-30, 2, 0.1),
        (2, 2.5, 0),
    ]

    def reference(h, k, rho):
        def integrand(x):
            return mp.npdf(x) * mp.ncdf((k - rho * x) / mp.sqrt(1 - rho * rho))

        edges = [h - step for step in (40, 10, 4, 2, 1, 0.5, 0.2, 0.05, 0)]
        return mp.log(integrand(h)) + mp.log(mp.quad(lambda x: integrand(x) / integrand(h), edges))

    columns = np.array(cases, float).T
    with mp.workdps(25):
        expected = exact(reference, *columns)
    np.testing.assert_allclose(bivariate.log_cdf(*jnp.array(columns)), expected, rtol=1e-9)


def truncated_moments(lower, upper):
    """The mean and variance of the distance above `lower`, or of the draw if that is infinite."""
    a, b = mp.mpf(lower), mp.mpf(upper)
    mass = mp.ncdf(-a) - mp.ncdf(-b) if a > 0 else mp.ncdf(b) - mp.ncdf(a)
    edge = [0 if mp.isinf(x) else x * mp.npdf(x) for x in (a, b)]
    mean = (mp.npdf(a) - mp.npdf(b)) / mass
    return float(mean), float(1 + (edge[0] - edge[1]) / mass - mean**2)


@pytest.mark.parametrize(
    ("lower", "upper"),
    [(-np.inf, np.inf), (-1, 0.5), (0, np.inf), (8.5, np.inf), (40, np.inf), (1e3, np.inf),
     (-np.inf, -40), (12, 12.1), (-50.001, -50), (-40, np.inf)],
)  # fmt: skip
def test_truncated_normal_has_the_exact_moments(lower, upper):
    size, key = 200_000, draws.make_key(0)
    samples = [
        draws.truncated_normal(key, jnp.full(size, float(lower)), jnp.full(size, float(upper)))
    ]
    samples += [draws.normal_above(key, jnp.full(size, float(lower)))] * (upper == np.inf)
    mean, variance = truncated_moments(lower, upper)
    for sample in map(np.asarray, samples):
        assert lower <= sample.min() and sample.max() <= upper
        for values, expected in ((sample, mean), ((sample - mean) ** 2, variance)):
            assert abs(values.mean() - expected) < critical_z(40) * values.std() / size**0.5


@pytest.mark.parametrize("shape", [0.1, 1.0, 2.5, 400.0])
def test_gamma_draws_follow_their_law(shape):
    sample = draws.gamma(draws.make_key(1), jnp.array(shape), (50_000,))
    assert stats.kstest(np.asarray(sample), stats.gamma(shape).cdf).pvalue > 1e-4


def test_functions_follow_the_precision_of_their_inputs():
    x = jnp.array([-30, -2, 0.5, 4], jnp.float32)
    for found, expected in (
        (normal.log_cdf(x), stats.norm.logcdf(np.asarray(x, float))),
        (student.log_cdf(x, 5), stats.t.logcdf(np.asarray(x, float), 5)),
    ):
        assert found.dtype == jnp.float32
        np.testing.assert_allclose(found, expected, rtol=1e-4)
