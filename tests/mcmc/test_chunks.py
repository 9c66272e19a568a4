"""Samplers run from Python: chunks, padding, what is compiled, and Ctrl-C."""

import signal
import subprocess
import sys
import warnings
from functools import cache

import jax
import numpy as np
import pytest

import jaxsel as js
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.layout import system_data
from jaxsel.latent.responses import Binary, Continuous
from jaxsel.latent.system import Layout
from jaxsel.mcmc import chunks, pacing
from jaxsel.mcmc.chunks import StatesDoNotFit, run_in_chunks
from jaxsel.mcmc.driver import run
from jaxsel.mcmc.gibbs import Gibbs
from jaxsel.mcmc.independence import BatchDensity
from jaxsel.mcmc.marginal import Auto
from jaxsel.mcmc.posterior import SystemPosterior
from jaxsel.mcmc.proposal import normal_mixture, refitted
from jaxsel.numerics.draws import make_key
from jaxsel.runtime import store

from references import heckman, mroz
from systems import equation, proper_prior

SIZES = {"draws": 600, "warmup": 30, "chains": 4, "thin": 2}


def arrays(model):
    return model.design.arrays, model.engine_prior()


@cache
def selection():
    return arrays(heckman("mroz_normal"))


def sample(kernel, given=None, seed=0, **options):
    return run_in_chunks(kernel, seed, *(given or selection()), **SIZES | options)


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.mark.parametrize("kernel", [Gibbs(), Auto()])
def test_draws_do_not_depend_on_the_chunks(kernel, monkeypatch):
    runs = []
    for seconds in (0.0, 1e6):
        monkeypatch.setattr(pacing, "PIECE_SECONDS", seconds)
        runs.append(sample(kernel))
    assert_same(*runs)
    every = sample(kernel, draws=200, thin=1).draws["values"]
    np.testing.assert_array_equal(every[:, 1::2], runs[0].draws["values"][:, :100])


def test_chunks_give_the_draws_of_the_traced_loop(x64):
    given = arrays(js.Probit("inlf ~ educ + exper + age", mroz()))  # It needs no spare column.
    traced = run(Gibbs(), make_key(0), *given, **SIZES)
    found = sample(Gibbs(), given)
    np.testing.assert_allclose(found.draws["values"], traced.draws["values"], atol=1e-9)


@pytest.mark.parametrize("kernel", [Gibbs(), Auto()])
def test_similar_runs_compile_nothing(kernel, monkeypatch):
    sample(kernel)
    terms = "educ + exper + I(exper**2) + kidslt6 + age + nwifeinc"
    similar = js.Heckman("lwage ~ educ + exper", f"inlf ~ {terms}", mroz()[5:])
    given, obtain = arrays(similar), store.obtain

    def known(key, *rest):
        assert store.is_known(key)
        return obtain(key, *rest)

    monkeypatch.setattr(store, "obtain", known)
    values = sample(kernel, given, seed=3, draws=77, warmup=333, thin=3).draws["values"]
    assert values.shape == (4, 77, 12)


@pytest.mark.parametrize("kernel", [Gibbs(), Auto()])
def test_states_have_no_spare_entries_and_can_be_continued(kernel):
    leaves = jax.tree.leaves(sample(kernel, draws=10).states)
    layout = selection()[0].layout
    assert leaves[0].shape == (4, layout.size if kernel == Auto() else layout.coefficient_count)
    ends = [
        sample(kernel, seed=1, draws=10, warmup=0, thin=1, states=states).draws["values"]
        for states in (leaves, [leaf[::-1] for leaf in leaves])
    ]
    assert not np.array_equal(*ends)
    with pytest.raises(StatesDoNotFit):
        sample(kernel, states=[leaf[:3] for leaf in leaves])


def test_padding_leaves_the_posterior_density_as_it_is(x64):
    """A discrete equation after the first is rescaled, so its size enters a Jacobian."""
    layout = Layout((equation(Continuous()), equation(Binary(), (0,))), Normal())
    rng, target = np.random.default_rng(0), SystemPosterior()
    values = [rng.normal(size=300), rng.integers(0, 2, 300)]
    data = jax.device_get(system_data(layout, list(rng.normal(size=(2, 2, 300))), values))
    prior, points = jax.device_get(proper_prior(layout)), rng.normal(size=(40, layout.size))
    plain = jax.jit(jax.vmap(target.log_density, (0, None, None)))(points, data, prior)
    densities, reported = BatchDensity(target, data, prior, "float64")(points)
    np.testing.assert_allclose(densities, plain, rtol=1e-10)
    np.testing.assert_allclose(reported[:, -1], np.tanh(points[:, -1]))


@pytest.mark.parametrize(("rows", "excluded", "enough"), [(1000, 1, True), (500, 0, False)])
def test_other_moves_are_compiled_just_where_proposals_would_stick(
    rows, excluded, enough, monkeypatch
):
    x, w, u, v = np.random.default_rng(0).normal(size=(4, rows))
    y = np.where(0.3 + x + excluded * w + u > 0, 1 + x + 0.5 * u + 0.87 * v, np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.IdentificationWarning)
        model = js.Heckman("y ~ x", "~ x" + " + w" * excluded, {"y": y, "x": x, "w": w})
    monkeypatch.setattr(chunks, "_compiled_steps", lambda *_: lambda length: None)
    for seed in range(3):
        assert (sample(Auto(), arrays(model), seed, warmup=500) is not None) == enough


def test_refitting_finds_the_moments_of_a_skewed_posterior():
    """A log gamma(4) has mean 1.256 and variance 0.284. Its mode suggests 1.386 and 0.25."""
    first = normal_mixture(np.ones(1), np.full((1, 3), np.log(4)), 4 * np.eye(3)[None])
    uniforms = np.random.default_rng(0).random((3, 4096, first.uniform_count))
    found, share = refitted(first, uniforms, lambda x: np.sum(4 * x - np.exp(x), axis=1))
    error = 4 / np.sqrt(share * 4096)  # Four standard errors, in standard deviations.
    np.testing.assert_allclose(found.means[0], 1.256, atol=error * 0.284**0.5)
    np.testing.assert_allclose(found.spreads[0], 0.284**0.5, rtol=error)


INTERRUPTED = """
from contextlib import contextmanager
import jaxsel as js
from jaxsel.mcmc import chunks, gibbs

@contextmanager
def announce(*_):
    yield lambda amount: print("running", flush=True)

chunks.progress_bar = announce
model = js.Probit("inlf ~ educ + exper + age", js.datasets.mroz())
given = gibbs.Gibbs(), 0, model.design.arrays, model.engine_prior()
try:
    chunks.run_in_chunks(*given, draws=10, warmup=0, chains=4, thin=10**8)
except KeyboardInterrupt:
    print(chunks.run_in_chunks(*given, draws=10, warmup=0, chains=4, thin=1).draws["values"].shape)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="It sends a POSIX signal.")
def test_ctrl_c_stops_a_run_and_leaves_the_process_usable():
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + INTERRUPTED
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as own:
        try:
            assert [own.stdout.readline() for _ in range(7)] == ["running\n"] * 7
            own.send_signal(signal.SIGINT)
            output = own.communicate(timeout=300)[0]
        finally:
            own.kill()
    assert output.endswith("(4, 10, 4)\n") and own.returncode == 0
