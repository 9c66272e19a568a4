"""Row weights and clusters."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxsel.data.columns import is_numeric, settle
from jaxsel.data.frames import name_rows, select_columns
from jaxsel.exceptions import DataError, OptionError, check_choice

#: A column's name, or a value for each row.
ByRow: TypeAlias = str | np.ndarray | pd.Series | Sequence[object]
#: The column under which weights given as an array are kept.
ARRAY_COLUMN = "(weights)"


def row_values(frame: pd.DataFrame, source: ByRow, argument: str) -> pd.Series:
    """A column by name, or an array with an entry for each of the table's rows."""
    if isinstance(source, str):
        return select_columns(frame, [source])[source]
    if isinstance(source, pd.Series) and not source.index.equals(frame.index):
        raise DataError(f"{argument} is a Series whose index is not that of the data.")
    if np.asarray(source).shape != (len(frame),):
        raise DataError(
            f"{argument} must name a column, or have one entry for each of {len(frame):,} rows."
        )
    values = source.array if isinstance(source, pd.Series) else np.asarray(source)
    return settle(pd.Series(values, frame.index, name=argument))


def with_weights(
    frame: pd.DataFrame, weights: ByRow | None, kind: str | None
) -> tuple[pd.DataFrame, str | None]:
    """The table with its checked weights as a column, and that column's name."""
    if weights is None:
        if kind is not None:
            raise OptionError("weight_type= needs weights=.")
        return frame, None
    if kind is None:
        raise OptionError(
            "Say what the weights are: weight_type='frequency' if each is the number of identical "
            "rows that its row represents, or 'sampling' if they are inverse probabilities of "
            "being sampled."
        )
    check_choice("weight_type", kind, ("frequency", "sampling"))
    series = row_values(frame, weights, "weights")
    if not is_numeric(series):
        raise DataError(f"The weights {series.name!r} must be numeric.")
    values = series.to_numpy(float)
    impossible = np.isinf(values) | (values < 0)
    if impossible.any():
        rows = name_rows(frame.index, impossible)
        raise DataError(f"The weights are negative or infinite in {rows}.")
    fractional = np.nan_to_num(values) % 1 != 0
    if kind == "frequency" and fractional.any():
        rows = name_rows(frame.index, fractional)
        raise DataError(f"The weights are not whole numbers, as frequencies must be, in {rows}.")
    if isinstance(weights, str):
        return frame, weights
    return frame.assign(**{ARRAY_COLUMN: values}), ARRAY_COLUMN


def cluster_ways(cluster: ByRow) -> list[ByRow]:
    """Each way in which rows are clustered. No table is so short that a pair could be by row."""
    if not isinstance(cluster, list | tuple):
        return [cluster]
    if len(cluster) == 2 and isinstance(cluster[0], str) and cluster[0] == str(cluster[1]):
        raise OptionError(f"cluster= names {cluster[0]!r} twice.")
    return list(cluster) if len(cluster) in (1, 2) else [cluster]


def cluster_values(frame: pd.DataFrame, cluster: ByRow) -> pd.Series:
    """For one way of clustering."""
    if isinstance(cluster, list | tuple) and len(cluster) != len(frame):
        raise OptionError(
            f"cluster= must name one or two columns, or have an entry for each of {len(frame):,} "
            "rows."
        )
    return row_values(frame, cluster, "cluster")


def cluster_codes(frame: pd.DataFrame, cluster: ByRow, kept: np.ndarray) -> np.ndarray:
    """The number, from zero, of each kept row's cluster."""
    series = cluster_values(frame, cluster)[kept]
    codes = pd.factorize(series)[0]
    if (codes < 0).any():
        raise DataError(f"The cluster is missing in {name_rows(series.index, codes < 0)}.")
    if codes.max() == 0:
        raise DataError("All rows are in one cluster, which leaves no variation between clusters.")
    return codes
