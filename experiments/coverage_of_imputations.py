"""How often the 95% intervals of pooled imputations hold the truth.

    python experiments/coverage_of_imputations.py [REPLICATIONS]

Each replication draws a sample from a Heckman model with normal or t errors, fits the right model,
imputes, analyses each completed table, and pools. Beside that is the same analysis of the selected
rows alone. The truths are those of the population, with nothing hidden.
"""

import sys

import numpy as np
import pandas as pd

import jaxsel as js

ROWS, IMPUTATIONS, RHO, NU = 1000, 20, 0.6, 6
QUANTITIES = ["mean", "slope", "share below zero"]


def population(rng: np.random.Generator, rows: int, law: str) -> pd.DataFrame:
    x, w = rng.normal(size=(2, rows))
    errors = rng.multivariate_normal([0, 0], [[1, RHO], [RHO, 1]], rows).T
    own, other = errors * (np.sqrt(NU / rng.chisquare(NU, rows)) if law == "t" else 1)
    return pd.DataFrame(
        {"y": 1 + 0.5 * x + own, "s": 0.5 + 0.5 * x + w + other > 0, "x": x, "w": w}
    )


def analysis(table: pd.DataFrame) -> np.ndarray:
    """The `QUANTITIES` by methods that need no selection model, and then their standard errors."""
    y, x = table.y.to_numpy(), table.x.to_numpy() - table.x.mean()
    slope = x @ y / (x @ x)
    variances = y.var(ddof=1), np.var(y - slope * x, ddof=2) / x.var(), np.var(y < 0, ddof=1)
    return np.array([(y.mean(), slope, np.mean(y < 0)), np.sqrt(np.array(variances) / len(y))])


def coverage(law: str, replications: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    truth, covered = analysis(population(rng, 4_000_000, law))[0], []
    for number in range(replications):
        print(f"\r{law}: {number} of {replications}", end="", file=sys.stderr)
        data = population(rng, ROWS, law)
        data["y"] = data.y.where(data.s)
        fit = js.Heckman("y ~ x", "s ~ x + w", data, errors=law).fit(start="twostep", tests=[])
        pooled = js.pool(tuple(analysis(table)) for table in fit.impute(IMPUTATIONS, seed=number))
        values, errors = analysis(data[data.s])
        covered.append(
            {
                "pooled": (pooled.lower < truth) & (truth < pooled.upper),
                "selected rows": abs(values - truth) < 1.96 * errors,
            }
        )
    print(file=sys.stderr)
    return sum(map(pd.DataFrame, covered)).set_axis(QUANTITIES) / replications


def main(replications: int) -> None:
    print(pd.concat({law: coverage(law, replications) for law in ("normal", "t")}).round(3))
    print(f"Monte Carlo standard error at 0.95: {np.sqrt(0.95 * 0.05 / replications):.3f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
