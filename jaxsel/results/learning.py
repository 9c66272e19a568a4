"""How far the data move each parameter from its prior: a check of identification."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxsel.exceptions import IdentificationWarning, listing, warn

PRIOR_DRAWS = 10_000
#: About the overlap of a normal law with one that is half as wide.
MOST_OVERLAP = 2 / 3
#: Bins end at these quantiles of either law, so they suit both, however heavy the tails.
_EDGES = ndtr(np.linspace(-3, 3, 13))


def overlap(first: np.ndarray, second: np.ndarray) -> float:
    """The area under the lower of two densities, from draws of each."""
    edges = np.unique([np.quantile(x, _EDGES, method="lower") for x in (first, second)])
    shares = [
        np.bincount(np.searchsorted(edges, x), minlength=len(edges) + 1) / len(x)
        for x in (first, second)
    ]
    return float(np.minimum(*shares).sum())


def prior_against_posterior(
    prior: pd.DataFrame, posterior: pd.DataFrame, level: float
) -> pd.DataFrame:
    """A row for each column of the prior's draws that varies, and a warning of those unmoved."""
    tails = [(1 - level) / 2, (1 + level) / 2]
    rows = {}
    for label in prior.columns[prior.nunique() > 1]:
        before, after = prior[label].dropna().to_numpy(), posterior[label].to_numpy()
        limits = [np.quantile(x, tails, method="nearest") for x in (before, after)]
        rows[label] = [*limits[0], *limits[1], overlap(before, after)]
    columns = ["prior_lower", "prior_upper", "lower", "upper", "overlap"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("parameter")
    table["unmoved"] = table["overlap"] > MOST_OVERLAP
    if table["unmoved"].any():
        warn(
            IdentificationWarning(
                f"The posterior of {listing(table.index[table['unmoved']], 6)} is close to the "
                f"prior (overlap up to {table['overlap'].max():.0%}). The data say little there, "
                "or the prior is strong: see whether another prior changes your conclusions."
            )
        )
    return table
