"""Tables 1 to 8 of Marchenko and Genton (2012), beside ours.

marchenko_genton.csv holds the published figures. The rows gamma_1 and gamma_2 of Table 1 are read
as swapped, as Tables 3 and 4 show them to be, and one cell of Table 5 was not legible.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from figures import Figure, judged, markdown

import jaxsel as js

PUBLISHED = pd.read_csv(Path(__file__).with_suffix(".csv"))

EXPLANATION = """\
- **Tables 2 and 4, two-step.** Without an exclusion restriction, the two-step rho falls outside
  [-1, 1] in up to a fifth of the replications, and we keep them as they are. Table 2 is matched by
  leaving them out (at rho = 0.7, log sigma then has bias -0.026 and MSE 0.0062, against the
  published -0.0275 and 0.0063). Table 4 is near what setting sigma to |lambda| in them gives.
- **Tables 6 and 7.** Table 6 levels off at 97.5%, and its powers are ours times about 0.975
  throughout, as if 2.5% of the paper's fits had failed and were counted as not rejecting. That may
  also be behind Table 7 at rho = 0.7.
"""


def _ours(summary: pd.DataFrame, figure: pd.Series) -> pd.Series:
    chosen = (summary.estimator == figure.estimator) & (summary.parameter == figure.parameter)
    for name, value in (part.split("=") for part in figure.cell.split()):
        chosen &= summary[name] == (value if value.isalpha() else float(value))
    (row,) = summary[chosen].to_dict("records")
    value, error = row[figure.measure], row[f"{figure.measure}_mcse"]
    if figure.measure in ("size", "power"):
        # From the pooled share, so that a share of one still has an error.
        pooled = (value + figure.published) / 2
        error = np.sqrt(pooled * (1 - pooled) / row["used"])
    rounding = 5e-4 if figure.measure in ("size", "power") else 5e-5
    # The paper has as many replications as we do, and so as large a Monte Carlo error.
    return pd.Series({"ours": value, "error": np.sqrt(2 * error**2 + rounding**2 / 3)})


def _table(name: str, out: Path) -> tuple[pd.DataFrame, float]:
    summary = js.run(name, out / name).table
    source = "Table " + name[-1]
    figures = [
        Figure(
            source,
            f"{f.cell}: {f.measure} of {f.parameter}, {f.estimator}",
            f.published,
            *_ours(summary, f),
        )
        for _, f in PUBLISHED[PUBLISHED.config == name].iterrows()
    ]
    return judged(figures), (summary.failed / (summary.failed + summary.used)).max()


def section(out: Path, replications: int | None) -> str:
    """Every figure goes to a file; the page counts them, and lists those that differ.

    These studies are quick, so they always run at the paper's size.
    """
    tables, failures = zip(*(_table(name, out) for name in PUBLISHED.config.unique()), strict=True)
    every = pd.concat(tables).drop(columns="slack")
    every.to_csv(out / "marchenko_genton.csv", index=False)
    counts = every.groupby("source").verdict.agg(figures="size", agree=lambda v: sum(v == "agrees"))
    counts["largest share of failed fits"] = failures
    differing = every[every.verdict == "differs"].drop(columns="verdict")
    return f"""## Marchenko and Genton (2012)

{markdown(counts.reset_index())}
{EXPLANATION}
<details><summary>The figures that differ</summary>

{markdown(differing)}
</details>
"""
