"""Tables 1 to 8 of Marchenko and Genton (2012), beside ours.

marchenko_genton.csv holds the published figures. The rows gamma_1 and gamma_2 of Table 1 are read
as swapped, as Tables 3 and 4 show them to be, and one cell of Table 5 was not legible.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxsel as js

PUBLISHED = pd.read_csv(Path(__file__).with_suffix(".csv"))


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


def compare(table: int, out: Path) -> pd.DataFrame:
    """Run one table's config, and set each published figure beside ours."""
    name = f"marchenko_genton_table{table}"
    summary = js.run(name, out / name).table
    figures = PUBLISHED[PUBLISHED.config == name]
    figures = figures.join(figures.apply(lambda figure: _ours(summary, figure), axis=1))
    failed = (summary.failed / (summary.failed + summary.used)).max()
    return figures.assign(z=(figures.ours - figures.published) / figures.error, failed=failed)
