"""Users' tables, as pandas frames with the columns that a model asks for."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsel.exceptions import DataError, listing, suggestion


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame, from one, from polars, or from a mapping or record array of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        data = {series.name: series.to_numpy() for series in data.get_columns()}
    if not isinstance(data, Mapping):
        raise DataError(
            "data must be a pandas or polars DataFrame, or a dict of named columns, "
            f"not {type(data).__name__}."
        )
    try:
        return pd.DataFrame({name: _as_column(values) for name, values in data.items()})
    except ValueError as error:
        raise DataError(f"The columns do not make a table: {error}") from None


def _as_column(values: Any) -> Any:
    return values if isinstance(values, pd.Series | pd.Categorical) else np.atleast_1d(values)


def _plain(series: pd.Series) -> pd.Series:
    """Numbers as NumPy types with NaN for missing, whichever way pandas holds them."""
    if series.dtype == object:
        series = series.infer_objects()
        kind = pd.api.types.infer_dtype(series, skipna=True)
        if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
            return series.astype("Float64").astype(float)
    if series.dtype.kind in "biuf" and not isinstance(series.dtype, np.dtype):
        return series.astype(float)
    if getattr(series.dtype, "na_value", None) is pd.NA:  # formulaic takes such text for numbers.
        return series.astype(object).where(series.notna(), np.nan)
    return series


def select_columns(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The named columns; a name that is missing or repeated is an error."""
    columns = {}
    for name in dict.fromkeys(names):
        if name not in frame.columns:
            raise DataError(f"The data have no column {name!r}. {suggestion(name, frame.columns)}")
        if isinstance(frame[name], pd.DataFrame):
            raise DataError(f"The data have several columns named {name!r}. Rename or drop one.")
        if frame[name].dtype.kind in "mMc":
            raise DataError(f"Column {name!r} holds {frame[name].dtype}. Convert it to numbers.")
        columns[name] = _plain(frame[name])
    return pd.DataFrame(columns, index=frame.index, copy=False)


def is_numeric(series: pd.Series) -> bool:
    return series.dtype.kind in "biuf"


def name_rows(index: pd.Index, mask: np.ndarray) -> str:
    """Rows for a message, by their labels in the user's table."""
    count = int(np.sum(mask))
    shown = listing(index[mask][:5].tolist()) + (f" and {count - 5:,} more" if count > 5 else "")
    return f"row {shown}" if count == 1 else f"rows {shown}"


def check_not_numbers_as_text(series: pd.Series) -> None:
    """Refuse a text column that is mostly numbers, which would silently become a factor."""
    if is_numeric(series) or isinstance(series.dtype, pd.CategoricalDtype):
        return
    present = series.dropna()
    words = pd.to_numeric(present, errors="coerce").isna().to_numpy()
    if len(present) and words.mean() < 0.5:
        cause = "numbers stored as text"
        if words.any():
            cause = f"numbers, but {listing(present[words].unique(), 3)}"
            cause += f" in {name_rows(present.index, words)}"
        raise DataError(
            f"Column {series.name!r} holds {cause}. Convert it to numbers, "
            f"or write C({series.name}) if it is a factor."
        )
