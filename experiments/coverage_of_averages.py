"""How often the 95% intervals of averages, and of predictions in levels, hold the truth.

    python experiments/coverage_of_averages.py [REPLICATIONS]

Each replication draws new covariates and errors from a Heckman model of a logarithm, and fits it
by maximum likelihood. An average has two truths: that of the rows drawn, and that of the
population from which they came, for which `population=True` is meant.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr

import jaxsel as js

ROWS, SIGMA, RHO = 1000, 0.8, 0.5
POINT = {"x": 1.0, "w": 0.0}


def covariates(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(size=(rows, 2)), columns=["x", "w"])


def indices(rows: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    return 1 + 0.5 * rows.x, 0.3 + 0.5 * rows.x + rows.w


def simulated(rng: np.random.Generator) -> pd.DataFrame:
    rows = covariates(rng, ROWS)
    outcome, selection = indices(rows)
    own, other = rng.multivariate_normal([0, 0], [[1, RHO], [RHO, 1]], ROWS).T
    chosen = selection + other > 0
    return rows.assign(y=(outcome + SIGMA * own).where(chosen), s=chosen)


def true_levels(rows: pd.DataFrame) -> dict[str, pd.Series]:
    outcome, selection = indices(rows)
    mean = np.exp(outcome + SIGMA**2 / 2)
    with_zeros = mean * ndtr(selection + RHO * SIGMA)
    return {"mean": mean, "conditional": with_zeros / ndtr(selection), "unconditional": with_zeros}


def truths(rows: pd.DataFrame) -> pd.Series:
    found = {"average of y": indices(rows)[0].mean()}
    for kind, values in true_levels(rows).items():
        found[f"average in levels, {kind}"] = values.mean()
    for kind, values in true_levels(pd.DataFrame([POINT])).items():
        found[f"prediction in levels, {kind}"] = values.item()
    return pd.Series(found)


def intervals(fit: js.Fit, population: bool) -> pd.DataFrame:
    average = partial(fit.average, population=population)
    found = {"average of y": average().conf_int()}
    for kind in ("mean", "conditional", "unconditional"):
        found[f"average in levels, {kind}"] = average(kind, exp=True).conf_int()
        found[f"prediction in levels, {kind}"] = fit.predict(POINT, kind, exp=True, level=0.95)
    return pd.DataFrame({name: own[["lower", "upper"]].iloc[0] for name, own in found.items()}).T


def main(replications: int) -> None:
    rng = np.random.default_rng(0)
    population = truths(covariates(rng, 4_000_000))
    covered = []
    for number in range(replications):
        print(f"\r{number} of {replications}", end="", file=sys.stderr)
        data = simulated(rng)
        fit = js.Heckman("y ~ x", "s ~ x + w", data).fit(start="twostep")
        plain, wide = (intervals(fit, own).loc[population.index] for own in (False, True))
        covered.append(
            {
                "rows drawn": truths(data).between(plain.lower, plain.upper),
                "population": population.between(plain.lower, plain.upper),
                "population=True": population.between(wide.lower, wide.upper),
            }
        )
    print(file=sys.stderr)
    print((sum(map(pd.DataFrame, covered)) / replications).round(3))
    print(f"Monte Carlo standard error at 0.95: {np.sqrt(0.95 * 0.05 / replications):.3f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
