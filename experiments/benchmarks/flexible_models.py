"""The Dirichlet process and smooth terms, beside plain NumPy, and as the rows grow.

Name `mixtures` or `smooths` to run one of the two.
"""

import sys
import time
import warnings
from pathlib import Path

import harness

import jax
import numpy as np
from plain_samplers import OneFunctionAtATime, PolyaUrn

import jaxsel as js
from jaxsel.mcmc.prior import residual_variances
from jaxsel.models.base import Model
from jaxsel.studies.config.reading import find_config, parse_config, read_toml
from jaxsel.studies.fits import build_models


def _speed(seconds: float, sweeps: int, draws: np.ndarray) -> dict[str, float]:
    ess = harness.smallest_ess(draws)
    return {"ms_per_sweep": 1e3 * seconds / sweeps, "ess": ess, "ess_per_second": ess / seconds}


def plain(sampler: PolyaUrn | OneFunctionAtATime, warmup: int, draws: int) -> dict[str, float]:
    start = time.perf_counter()
    values = np.array([sampler.sweep() for _ in range(warmup + draws)])
    return _speed(time.perf_counter() - start, warmup + draws, values[None, warmup:])


def sweeps(
    model: Model, warmup: int, draws: int, repeats: int = 1
) -> tuple[float, float, js.Posterior]:
    """One chain, as the baselines run."""
    return harness.steady(lambda: model.sample(draws, warmup, chains=1, method="gibbs"), repeats)


def growth(title: str, models: dict[int, Model], count: int) -> None:
    rows = {
        f"{size:,} rows": {"ms_per_sweep": 1e3 * sweeps(model, count - 10, 10, 3)[0] / count}
        for size, model in models.items()
    }
    harness.show(title, rows)


def two_normals(rows: int) -> dict[str, np.ndarray]:
    """van Hasselt's second design."""
    rng = np.random.default_rng(0)
    x1, x2 = rng.uniform(0, 6, (2, rows))
    u = rng.multivariate_normal([0, 0], [[1, 0.5**0.5], [0.5**0.5, 2]], rows)
    y = -1.5 + x2 + u[:, 1] + np.where(rng.random(rows) < 0.3, -2.1, 0.9)
    return {"x1": x1, "x2": x2, "y": np.where(-1.5 + x1 + u[:, 0] > 0, y, np.nan)}


def mixtures() -> None:
    sizes = (1000, 10_000, 100_000)
    models = {
        n: js.Heckman("y ~ x2", "~ x1", two_normals(n), errors=js.DirichletProcess()) for n in sizes
    }
    model, frame = models[1000], two_normals(1000)
    seconds, compiling, posterior = sweeps(model, 1000, 20_000)
    values = posterior.draws[["outcome[x2]", "rho", "components"]].to_numpy()[None]
    with jax.enable_x64(True):
        scales = [equation.scale for equation in model.design.equations.values()]
        scale = np.diag(np.asarray(residual_variances(model.design.arrays)) * np.square(scales))
    designs = [np.column_stack([np.ones(1000), frame[name]]) for name in ("x1", "x2")]
    rows = {
        "jaxsel": _speed(seconds, 21_000, values) | {"compile": compiling},
        "NumPy Polya urn": plain(PolyaUrn(designs, frame["y"], scale, 0), 1000, 5000),
    }
    harness.show("Dirichlet process, 1,000 rows (ESS of slope, correlation and components)", rows)
    growth("Dirichlet process", models, 60)


def smooths() -> None:
    config = parse_config(read_toml(find_config("chib_greenberg_jeliazkov_wages")))
    model = build_models(config, Path())["semiparametric"]  # type: ignore[arg-type]
    seconds, compiling, posterior = sweeps(model, 1000, 10_000)
    d = model.design.frame
    others = d[["kidslt6", "kidsge6", "nwinc", "motheduc", "fatheduc", "huseduc"]]
    designs = [np.ones((len(d), 1)), *[np.column_stack([np.ones(len(d)), others])] * 2]
    covariates = [[d[x].to_numpy(float), d.exper.to_numpy(float)] for x in ("educ", "age", "age")]
    baseline = OneFunctionAtATime(
        np.column_stack([d.lwage, d.educ, d.hours**0.5]), designs, covariates, 0
    )
    rows = {
        "jaxsel": _speed(seconds, 11_000, posterior.values) | {"compile": compiling},
        "NumPy, one function at a time": plain(baseline, 1000, 10_000),
    }
    harness.show("Six smooth terms on Mroz", rows)
    sizes = (200, 2000, 20_000)
    models = {n: js.Heckman("y ~ s(x2)", "~ s(x1)", two_normals(n)) for n in sizes}
    growth("A smooth term in each equation, every value unique", models, 100)


if __name__ == "__main__":
    warnings.simplefilter("ignore", js.ConvergenceWarning)  # A low ESS shows in the figures.
    for part in (mixtures, smooths):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
