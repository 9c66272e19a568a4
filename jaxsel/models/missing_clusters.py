"""Rows whose cluster is missing. The clusters are named after the model is made."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsel.data.table import TableSource
from jaxsel.data.weights import cluster_values, cluster_ways
from jaxsel.estimators.base import Estimator
from jaxsel.estimators.covariance import RobustEstimator
from jaxsel.exceptions import DataError


class Clustered(NamedTuple):
    """The table without those rows, the estimator for it, and what was dropped, in words."""

    table: pd.DataFrame
    estimator: Estimator
    note: str


def without_missing_clusters(rows: TableSource, estimator: Estimator) -> Clustered | None:
    """None if every row in use has its clusters."""
    if not isinstance(estimator, RobustEstimator) or estimator.cluster is None:
        return None
    ways = [cluster_values(rows.table, way) for way in cluster_ways(estimator.cluster)]
    missing = rows.kept & np.any([way.isna() for way in ways], axis=0)
    if not missing.any():
        return None
    if missing.sum() == len(rows):
        raise DataError("The cluster is missing on every row in use.")
    counts = {way.name: int(way.isna()[rows.kept].sum()) for way in ways}
    by_column = ", ".join(f"{name}: {count:,}" for name, count in counts.items() if count)
    return Clustered(
        rows.table[~missing],
        replace(estimator, cluster=[way[~missing] for way in ways]),
        f"Dropped {missing.sum():,} rows whose cluster is missing ({by_column}).",
    )
