"""A column's type, settled once so that nothing later depends on how it was stored.

A settled column holds numbers (bool, int64 or float64, with NaN for missing), dates or periods, or
else it is a factor: text or a pandas Categorical. A time difference is a number of days.
"""

import keyword

import numpy as np
import pandas as pd

#: Whole numbers up to here are exact in float64.
LARGEST_EXACT = 2**53
DAY = np.timedelta64(1, "D")
_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])  # All of them exact.


def is_numeric(series: pd.Series) -> bool:
    return series.dtype.kind in "biuf"


def quoted(name: str) -> str:
    """A column's name as it is written in a formula."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def shortest_decimals(narrow: np.ndarray) -> np.ndarray:
    """Narrow floats as the decimals that they print as: float32(2.1) is 2.1, not 2.0999999."""
    with np.errstate(invalid="ignore"):
        wide = narrow.astype(float)
    exact = (np.rint(wide) == wide) & (np.abs(wide) <= 2**24)
    pending = np.isfinite(wide) & ~exact
    if narrow.dtype == np.float32:
        # Rounding to ever more digits is many times quicker than printing.
        rows = np.flatnonzero(pending & (np.abs(wide) > 1e-13) & (np.abs(wide) < 1e6))
        decimals = 5 - np.floor(np.log10(np.abs(wide[rows]))).astype(int)
        for _ in range(4):
            scale = _POWERS_OF_TEN[decimals]
            rounded = np.rint(wide[rows] * scale) / scale
            same = rounded.astype(np.float32) == narrow[rows]
            wide[rows[same]] = rounded[same]
            pending[rows[same]] = False
            rows, decimals = rows[~same], decimals[~same] + 1
    distinct, places = np.unique(narrow[pending], return_inverse=True)
    wide[pending] = distinct.astype(str).astype(float)[places]
    return wide


def _numpy_numbers(values: np.ndarray) -> np.ndarray:
    kind, size = values.dtype.kind, values.dtype.itemsize
    if kind == "f":
        return shortest_decimals(values) if size < 8 else values.astype(float, copy=False)
    if kind == "b" or values.dtype == np.int64:
        return values
    least, most = values.min(initial=0), values.max(initial=0)
    if size == 1 and least >= 0 and most <= 1:
        return values.astype(np.int8, copy=False)  # Dummies are many, and cannot overflow.
    return values if most > np.iinfo(np.int64).max else values.astype(np.int64)


def _nullable_numbers(series: pd.Series) -> np.ndarray | pd.api.extensions.ExtensionArray:
    if series.dtype.kind == "f":
        return _numpy_numbers(series.to_numpy(series.dtype.numpy_dtype, na_value=np.nan))
    values = series.to_numpy(float, na_value=np.nan)
    if not np.any(np.abs(values) >= LARGEST_EXACT):
        return values
    # As floats, neighbouring identifiers would become one.
    whole = series.astype("UInt64" if series.dtype.kind == "u" else "Int64").array
    return whole if series.hasnans else _numpy_numbers(whole.to_numpy(whole.dtype.numpy_dtype))


def _from_objects(series: pd.Series) -> pd.Series:
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind == "integer" and series.hasnans and series.dropna().abs().max() < 2**63:
        return series.astype("Int64")
    series = series.infer_objects()
    numbers = ("boolean", "integer", "floating", "mixed-integer-float", "decimal")
    if series.dtype == object and (kind in numbers or series.isna().all()):
        return series.where(series.notna(), np.nan).astype(float)
    return series


def _from_arrow(series: pd.Series) -> pd.Series:
    import pyarrow

    if not (series.dtype.kind in "mM" or pyarrow.types.is_dictionary(series.dtype.pyarrow_dtype)):
        return series
    values = pyarrow.array(series).to_pandas(date_as_object=series.dtype.kind != "M")
    return pd.Series(values.array, series.index, name=series.name)


def settle(series: pd.Series) -> pd.Series:
    """The same values in the type that jaxsel computes with. Settling twice changes nothing."""
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if isinstance(series.dtype, pd.ArrowDtype):
        series = _from_arrow(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = series.cat.categories
        if levels.dtype.kind == "f":
            return series.cat.rename_categories(settle(levels.to_series()).to_numpy())
        return series
    if not is_numeric(series) and getattr(series.dtype, "na_value", None) is pd.NA:
        series = series.astype(object).where(series.notna(), np.nan)
    if series.dtype == object:
        series = _from_objects(series)
    if series.dtype.kind == "m":
        return series / DAY
    if not is_numeric(series) or series.dtype in (np.float64, np.int64, np.bool_):
        return series
    if isinstance(series.dtype, np.dtype):
        values = _numpy_numbers(series.to_numpy())
    else:
        values = _nullable_numbers(series)
    settled = pd.Series(values, series.index, name=series.name, copy=False)
    settled.attrs = series.attrs
    return settled
