"""Mixture errors on Mroz: `sample()` with no arguments but the seed, beside release 22bcf4b.

JAXSEL_RELEASE names a checkout of that release. Without it, only the seeds are run. The release
needs a long run for its ESS to mean anything, so its warm-up is a thirtieth of its time, where ours
is a third. Compilation is left out of both.
"""

import os
import time
import warnings

import harness

import numpy as np

import jaxsel as js

LAWS = {"Mixture(2)": js.Mixture(2), "DirichletProcess()": js.DirichletProcess()}
SEEDS = 10
RELEASE_WARMUP, RELEASE_THIN = 1000, 30


def model(name: str) -> js.Heckman:
    formulas = "lwage ~ educ + exper + expersq", f"inlf ~ {harness.MROZ_SELECTION}"
    return js.Heckman(*formulas, js.datasets.mroz(), errors=LAWS[name])


def timed_sample(own: js.Heckman, **options: int) -> tuple[float, js.Posterior]:
    start = time.perf_counter()
    posterior = own.sample(**options)
    return time.perf_counter() - start, posterior


def long_run(name: str) -> tuple[float, np.ndarray]:
    """For the release, where long runs that differ only in `thin` share a program."""
    own = model(name)
    own.sample(warmup=RELEASE_WARMUP, thin=2)
    seconds, posterior = timed_sample(own, warmup=RELEASE_WARMUP, thin=RELEASE_THIN)
    return seconds, np.asarray(posterior.values)


def largest_z(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Of the gaps in each parameter's chances of lying below three of its quantiles."""
    from jaxsel.results.diagnostics import squared_error_of_mean

    points = np.quantile(ours, [0.1, 0.5, 0.9], axis=(0, 1))
    below = [np.concatenate([1.0 * (x <= at) for at in points], axis=2) for x in (ours, theirs)]
    gaps = below[0].mean(axis=(0, 1)) - below[1].mean(axis=(0, 1))
    return float(np.max(np.abs(gaps) / np.sqrt(sum(map(squared_error_of_mean, below)))))


def measure(name: str) -> dict[str, float]:
    own = model(name)
    compiling, _ = timed_sample(own, draws=10, warmup=0)
    times, runs = zip(*(timed_sample(own, seed=seed) for seed in range(SEEDS)), strict=True)
    sizes = [harness.smallest_ess(run.values) for run in runs]
    row = {
        f"converged_of_{SEEDS}": sum(run.status == "converged" for run in runs),
        "least_ess": min(sizes),
        "median_ess": float(np.median(sizes)),
        "seconds": float(np.median(times)),
        "compile": compiling,
        "ess_per_second": sum(sizes) / sum(times),
    }
    if "JAXSEL_RELEASE" in os.environ:
        seconds, values = harness.in_release(long_run, name)
        row["release_ess"] = harness.smallest_ess(values)
        row["release_per_second"] = row["release_ess"] / seconds
        row["ratio"] = row["ess_per_second"] / row["release_per_second"]
        row["largest_z"] = largest_z(np.concatenate([run.values for run in runs]), values)
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore", js.ConvergenceWarning)  # The statuses are counted.
    harness.show("Mixture errors on Mroz", {name: measure(name) for name in LAWS})
