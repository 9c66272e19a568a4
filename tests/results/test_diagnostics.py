"""The diagnostics equal ArviZ's, and do not import it."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

from jaxsel.results import diagnostics


def awkward_draws(chains, length):
    """Chains that are quick, slow, alternating, tied, heavy-tailed, apart, constant and broken."""
    rng = np.random.default_rng(length)
    noise = rng.normal(size=(chains, length))
    series = [lfilter([1], [1, -lag], rng.normal(size=noise.shape)) for lag in (0, 0.5, 0.99, -0.9)]
    series += [
        np.round(series[1]),
        noise > 1,
        noise / series[0],
        noise + np.arange(chains)[:, None],
    ]
    series += [noise * 3.0 ** np.arange(chains)[:, None], np.ones_like(noise), noise.copy()]
    series[-1][0, length // 2] = np.nan
    return np.stack(series, axis=-1)


def of_arviz(function, draws, **options):
    data = diagnostics.dataset({"x": draws}, {"x": ("parameter",)})
    with warnings.catch_warnings(action="ignore"):
        return np.array(getattr(diagnostics.import_arviz(), function)(data, **options)["x"])


@pytest.mark.parametrize("chains", [1, 2, 4])
@pytest.mark.parametrize("length", [3, 4, 7, 10, 13, 100, 1001])
def test_they_equal_those_of_arviz(chains, length, monkeypatch):
    monkeypatch.setattr(diagnostics, "_NUMBERS_AT_ONCE", 4 * chains * length)
    draws = awkward_draws(chains, length)
    halves = np.concatenate([draws[:, : length // 2], draws[:, length - length // 2 :]])
    for ours, theirs in (
        (diagnostics.effective_size, of_arviz("ess", draws, method="mean")),
        (diagnostics.bulk_effective_size, of_arviz("ess", draws, method="bulk")),
        (diagnostics.rhat, of_arviz("rhat", draws if chains > 1 else halves)),
    ):
        np.testing.assert_allclose(ours(draws), theirs, rtol=1e-9)


def test_the_effective_size_does_not_depend_on_units():
    draws = awkward_draws(2, 100)
    np.testing.assert_allclose(
        diagnostics.effective_size(1e-20 * draws), diagnostics.effective_size(draws), rtol=1e-9
    )


def test_they_import_neither_arviz_nor_xarray():
    script = """
import sys, numpy
from jaxsel.results.diagnostics import mixing
assert mixing(numpy.random.default_rng(0).normal(size=(2, 100, 1))).notna().all(axis=None)
assert not {"arviz", "xarray"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
