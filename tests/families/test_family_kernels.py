"""The kernels of the models outside the latent systems: joint-distribution tests, and CUDA."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsel as js
from jaxsel.families.base import family_joint_test
from jaxsel.mcmc.driver import run
from jaxsel.mcmc.independence import BatchDensity
from jaxsel.mcmc.joint_test import kernel_check
from jaxsel.numerics.arrays import on_host
from jaxsel.numerics.draws import make_key
from jaxsel.priors import Conjugate, Gamma, InverseGamma, InverseWishart, Normal, RandomWalk

from systems import assert_lowers_for_cuda, assert_passes, critical_z, joint_sizes

pytestmark = pytest.mark.usefixtures("x64")

ROWS = np.arange(12)
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 6)), columns=[*"yxabcz"]).assign(
    x=lambda d: d.x + 0.5, g=ROWS % 5, pick=np.array([*"abc"])[ROWS % 3], t=1 + ROWS % 4, z=ROWS % 2
)
NORMAL, VARIANCE = Normal(0.3, 0.6), InverseGamma(4, 3)


def duration(baseline, frailty=True, **options):
    prior = js.Prior(coefficients=NORMAL, baseline=baseline, frailty=InverseGamma(4, 2))
    return js.Duration("t ~ x", DATA, breaks=[1, 2], frailty=frailty, prior=prior, **options)


MODELS = {
    "conjugate": lambda: js.Linear(
        "y ~ x", DATA, prior=js.Prior(coefficients=Conjugate(0.3, 0.5), covariance=VARIANCE)
    ),
    "heteroscedastic_t": lambda: js.Linear(
        "y ~ x",
        DATA,
        variance="~ z",
        errors="t",
        prior=js.Prior(coefficients=NORMAL, variance=NORMAL, nu=Gamma(3, 0.5, 2)),
    ),
    "kink": lambda: js.Changepoint(
        "y ~ x",
        DATA,
        time="x",
        kind="kink",
        prior=js.Prior(coefficients=Conjugate(0.3, 2), covariance=VARIANCE),
    ),
    "hierarchical": lambda: js.Hierarchical(
        "y ~ x + z",
        DATA,
        group="g",
        random="~ x",
        prior=js.Prior(
            coefficients=NORMAL, covariance=VARIANCE, random=InverseWishart(6, [[3, 1], [1, 2]])
        ),
    ),
    "multinomial": lambda: js.MultinomialProbit(
        "pick ~ x",
        DATA,
        by_alternative={"cost": "{}"},
        prior=js.Prior(coefficients=NORMAL, covariance=InverseWishart(6, [[5, 1], [1, 3]])),
    ),
    "skew_probit": lambda: js.SkewProbit("z ~ x", DATA, prior=js.Prior(coefficients=NORMAL)),
    "gamma_frailty": lambda: duration(Gamma(3, 6), subject="g"),
    "smooth_baseline": lambda: duration(RandomWalk(3, 0.5, order=2)),
    "probit_frailty": lambda: duration(Normal(-0.5, 0.5), subject="g", discrete=True),
    "dirichlet_frailty": lambda: duration(Normal(-0.5, 0.5), js.DirichletProcess(3), subject="g"),
}


@cache
def parts(case):
    model = MODELS[case]()
    family, data = model.setup.family, jax.tree.map(jnp.asarray, model.setup.data)
    prior = jax.tree.map(jnp.asarray, model.prior_arrays())
    return family, model.kernel("gibbs" if case == "multinomial" else "auto", family), data, prior


@pytest.mark.parametrize("case", ["conjugate", "heteroscedastic_t", "gamma_frailty"])
def test_padding_leaves_the_posterior_density_as_it_is(case):
    family, _, data, prior = parts(case)
    data, prior = jax.device_get((data, prior))
    start = family.posterior_start(data, prior)
    points = start + np.random.default_rng(0).normal(0, 0.2, (9, len(start)))
    plain = jax.jit(jax.vmap(family.log_density, (0, None, None)))(points, data, prior)
    padded = BatchDensity(family, data, prior, "float64")(points)[0]
    np.testing.assert_allclose(padded - padded[0], plain - plain[0], atol=1e-9)


@pytest.mark.parametrize(
    "case", ["heteroscedastic_t", "hierarchical", "multinomial", "probit_frailty"]
)
def test_default_prior_on_the_host_is_the_traced_one(case):
    family, _, data, _ = parts(case)
    found = family.default_prior(jax.device_get(data))
    assert on_host(found)
    close = partial(np.testing.assert_allclose, atol=1e-12)
    jax.tree.map(close, found, jax.jit(family.default_prior)(data))


@pytest.mark.long
@pytest.mark.parametrize("case", MODELS)
def test_kernel_keeps_the_joint_law(case):
    family, kernel, template, prior = parts(case)

    def simulate(key, point):
        latent, data = family.simulate(key, point, template)
        return (point, latent), data

    def statistics(point, data):
        return jnp.append(point, jnp.mean(data.response))

    draw = partial(family.draw_prior, data=template, prior=prior)
    # Twelve durations pin a hazard down, so fresh data take many steps to move it.
    sizes = {"chains": 1500} | joint_sizes(kernel) | {"steps": 10}
    assert_passes(kernel_check(make_key(1), kernel, prior, draw, simulate, statistics, **sizes))


def test_family_joint_test_gives_z_scores():
    z = np.asarray(family_joint_test(make_key(1), *parts("conjugate"), chains=500, steps=2))
    assert np.max(np.abs(z)) < critical_z(len(z))


@pytest.mark.long
@pytest.mark.parametrize("case", MODELS)
def test_kernel_lowers_for_cuda(case):
    _, kernel, data, prior = parts(case)
    assert_lowers_for_cuda(lambda *rest: run(kernel, make_key(0), *rest).draws, data, prior)
