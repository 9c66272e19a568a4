"""A published figure beside ours, and the verdict computed from the two."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd
from scipy import stats

#: Where a paper's prior is not stated, agreement is within this share of a posterior sd.
SHARE_OF_SD = 0.25
#: The columns shown of a study.
MEASURES = ["parameter", "truth", "mean", "mean_mcse", "coverage", "coverage_mcse", "used"]


class Figure(NamedTuple):
    """`error` is the Monte Carlo error of the difference; `slack`, any allowance beyond that."""

    source: str
    name: str
    published: float
    ours: float
    error: float
    slack: float = 0.0


def judged(figures: Iterable[Figure]) -> pd.DataFrame:
    """A figure differs if its gap is beyond what its table's figures would all stay within, 95%
    of the time, were the two programs the same."""
    table = pd.DataFrame(figures)
    bound = stats.norm.isf(0.025 / table.groupby("source").name.transform("size"))
    agrees = (table.ours - table.published).abs() <= table.slack + bound * table.error
    return table.assign(verdict=agrees.map({True: "agrees", False: "differs"}))


def markdown(table: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return "" if pd.isna(value) else f"{value:.2f}" if abs(value) > 100 else f"{value:.3g}"
        return str(value)

    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy(object).tolist()]
    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in rows) + "\n"


def posterior_mean(source: str, name: str, draws: pd.Series, published: float, sd: float) -> Figure:
    """A posterior mean, from draws indexed by (chain, draw)."""
    from jaxsel.results.diagnostics import squared_error_of_mean

    error = squared_error_of_mean(draws.unstack().to_numpy()[..., None]).item() ** 0.5
    return Figure(source, name, published, draws.mean(), error, SHARE_OF_SD * sd)
