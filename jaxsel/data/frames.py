"""Users' tables, as pandas frames with the columns that a model asks for."""

import re
from collections.abc import Iterable, Mapping
from os import PathLike, fspath
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsel.data.columns import is_numeric, quoted, settle
from jaxsel.data.habits import habit_advice
from jaxsel.data.levels import VALUE_LABELS, ValueLabels, label_codes
from jaxsel.data.times import is_time
from jaxsel.exceptions import DataError, listing, suggestion

if TYPE_CHECKING:
    import narwhals

#: A key of `DataFrame.attrs`. Results of format 1 must open whatever their formulas compare.
SAVED_UNCHECKED = "saved_unchecked"


def as_frame(data: object) -> pd.DataFrame:
    """A pandas frame, from any library's, or from a mapping or record array of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | PathLike):
        raise DataError(
            f"data must be a table, not a file's name. Give js.read_data({fspath(data)!r})."
        )
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    try:
        columns = data if isinstance(data, Mapping) else _foreign_columns(data)
        frame = pd.DataFrame({name: _as_column(values) for name, values in columns.items()})
    except DataError:
        raise
    except ValueError as error:
        raise DataError(f"The columns do not make a table: {error}") from None
    _keep_value_labels(frame, columns)
    return frame


def _foreign_columns(data: object) -> dict[str, object]:
    import narwhals

    table = narwhals.from_native(data, eager_only=True, pass_through=True)  # type: ignore[call-overload]
    if not isinstance(table, narwhals.DataFrame):
        raise DataError(
            "data must be a pandas, polars or Arrow table, or a dict of named columns, "
            f"not {type(data).__name__}."
        )
    return {series.name: _foreign_column(series) for series in table.iter_columns()}


def _foreign_column(series: "narwhals.Series") -> object:
    import narwhals

    dtype = series.dtype
    if isinstance(dtype, narwhals.Enum):
        return pd.Categorical(series.to_numpy(), list(dtype.categories), ordered=True)
    # The order of a polars Categorical is an accident of its rows, so that is read as text.
    if dtype == narwhals.Categorical and not series.implementation.is_polars():
        return series.to_arrow().to_pandas().array
    if isinstance(dtype, narwhals.Datetime) and dtype.time_zone:
        return series.to_arrow().to_pandas().array
    if dtype in (narwhals.Int64, narwhals.UInt64) and series.null_count():
        return series.to_arrow().to_pandas(integer_object_nulls=True).to_numpy()
    return series.to_numpy()


def _as_column(values: object) -> object:
    if isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, pd.Index):
        return values.array
    if type(values).__module__.startswith(("polars", "pyarrow")):
        import narwhals

        series = narwhals.from_native(values, series_only=True, pass_through=True)  # type: ignore[call-overload]
        if isinstance(series, narwhals.Series):
            return _foreign_column(series)
    array = np.atleast_1d(values)  # type: ignore[call-overload]
    if array.dtype.kind == "U" and isinstance(values, list | tuple):
        return np.array(values, object)  # Or a NaN among words would become the word "nan".
    return array


def _keep_value_labels(frame: pd.DataFrame, columns: Mapping[str, object]) -> None:
    labels = ValueLabels()
    for name, series in columns.items():
        if isinstance(series, pd.Series) and is_numeric(series) and label_codes(series):
            labels[name] = dict(label_codes(series))
    if labels:
        frame.attrs[VALUE_LABELS] = labels


def select_columns(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The named columns, with their types settled. A missing or repeated name is an error."""
    columns = {}
    for name in dict.fromkeys(names):
        if name not in frame.columns and name in frame.index.names:
            raise DataError(
                f"{name!r} is in the data's index. Make it a column with reset_index()."
            )
        if name not in frame.columns:
            prefixed = re.fullmatch(r"\w+\.\w+", str(name)) and habit_advice(name)
            advice = prefixed or f" {suggestion(name, frame.columns)}"
            raise DataError(f"The data have no column {name!r}.{advice}")
        if isinstance(frame[name], pd.DataFrame):
            raise DataError(f"The data have several columns named {name!r}. Rename or drop one.")
        if frame[name].dtype.kind == "c":
            raise DataError(f"Column {name!r} holds {frame[name].dtype}. Convert it to numbers.")
        columns[name] = settle(frame[name])
    selected = pd.DataFrame(columns, index=frame.index, copy=False)
    _keep_value_labels(selected, columns)
    if frame.attrs.get(SAVED_UNCHECKED):
        selected.attrs[SAVED_UNCHECKED] = True
    return selected


def name_rows(index: pd.Index, mask: np.ndarray) -> str:
    """Rows for a message, by their labels in the user's table."""
    count = int(np.sum(mask))
    shown = listing(index[mask][:5].tolist()) + (f" and {count - 5:,} more" if count > 5 else "")
    return f"row {shown}" if count == 1 else f"rows {shown}"


def check_not_numbers_as_text(series: pd.Series) -> None:
    """Refuse a text column that is mostly numbers, which would silently become a factor."""
    if is_numeric(series) or is_time(series) or isinstance(series.dtype, pd.CategoricalDtype):
        return
    present = series.dropna()
    if pd.api.types.infer_dtype(present) == "string":
        places, distinct = pd.factorize(present)  # A factor has few words, however many rows.
    else:
        places, distinct = np.arange(len(present)), present
    words = pd.to_numeric(pd.Series(distinct), errors="coerce").isna().to_numpy()[places]
    if len(present) and words.mean() < 0.5:
        cause = "numbers stored as text"
        if words.any():
            cause = f"numbers, but {listing(present[words].unique(), 3)}"
            cause += f" in {name_rows(present.index, words)}"
        raise DataError(
            f"Column {series.name!r} holds {cause}. Convert it to numbers, "
            f"or write C({quoted(str(series.name))}) if it is a factor."
        )
