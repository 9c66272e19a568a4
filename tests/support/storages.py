"""One table, and the ways in which pandas, polars, Arrow and files can hold it."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

import jaxsel as js

WHOLE = ["exper", "kids", "region", "visits", "grade", "group", "count"]
TRUTHS = ["works", "union"]
DECIMALS = ["x", "w", "y", "top", "time"]
WORDS = ["sector"]


def table(seed=0, rows=240):
    """Whole numbers whose squares overflow a byte, and decimals that float32 cannot hold."""
    rng = np.random.default_rng(seed)
    x, w, u, v = rng.normal(size=(4, rows))
    exper, region = rng.integers(0, 46, rows), rng.integers(1, 4, rows)
    y = 1 + x + 0.02 * exper - 0.4 * (region == 2) + 0.5 * u + v
    return pd.DataFrame(
        {
            "exper": exper,
            "kids": rng.integers(0, 4, rows),
            "region": region,
            "visits": rng.poisson(np.exp(0.3 * y)),
            "grade": np.digitize(y, [0.5, 2]),
            "group": np.arange(rows) % 12,
            "count": rng.integers(1, 4, rows),
            "works": (0.5 + 0.5 * x + w + u > 0).astype(int),
            "union": rng.integers(0, 2, rows),
            "x": x.round(2),
            "w": w.round(3),
            "y": y.round(2),
            "top": np.minimum(y, 2.1).round(2),
            "time": (0.1 + rng.exponential(np.exp(-0.3 * x))).round(1),
            "sector": rng.choice(["farm", "mill", "shop"], rows),
        }
    )


def _pandas(whole, truths, decimals, words):
    kinds = zip((WHOLE, TRUTHS, DECIMALS, WORDS), (whole, truths, decimals, words), strict=True)
    types = {name: dtype for names, dtype in kinds for name in names}
    return lambda frame, folder: frame.astype(types)


def _polars(whole, truths, decimals, words):
    kinds = zip((WHOLE, TRUTHS, DECIMALS, WORDS), (whole, truths, decimals, words), strict=True)
    types = {name: dtype for names, dtype in kinds for name in names}
    return lambda frame, folder: pl.DataFrame(frame.to_dict("list")).cast(types)


def _decimals(frame, folder):
    return frame.assign(**{name: [Decimal(str(x)) for x in frame[name]] for name in DECIMALS})


def _stata(frame, folder):
    narrow = IN_MEMORY["bytes"](frame, folder).astype(dict.fromkeys(TRUTHS, "int8"))
    codes = {"farm": 10, "mill": 20, "shop": 30}
    labels = {"sector": {code: word for word, code in codes.items()}, "union": {0: "no", 1: "yes"}}
    narrow["sector"] = frame.sector.map(codes).astype("int8")
    narrow.to_stata(folder / "table.dta", write_index=False, value_labels=labels)
    return js.read_data(folder / "table.dta")


def _file(suffix, write):
    def store(frame, folder):
        write(frame, folder / f"table.{suffix}")
        return js.read_data(folder / f"table.{suffix}")

    return store


_DICTIONARY = pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))
IN_MEMORY = {
    "bytes": _pandas("int8", bool, "float32", object),
    "unsigned": _pandas("uint8", "uint8", float, "category"),
    "shorts": _pandas("int16", "float32", "float32", "string"),
    "longs": _pandas("uint64", "int32", float, str),
    "floats": _pandas("float32", "float16", float, object),
    "objects": _pandas(object, object, object, object),
    "nullable": _pandas("Int8", "boolean", "Float32", "string[python]"),
    "nullable wide": _pandas("UInt64", "Int64", "Float64", "string[pyarrow]"),
    "arrow": _pandas(
        "int8[pyarrow]", "bool[pyarrow]", "float[pyarrow]", pd.ArrowDtype(pa.string())
    ),
    "arrow wide": _pandas("uint32[pyarrow]", "int64[pyarrow]", "double[pyarrow]", _DICTIONARY),
    "sparse": _pandas("Sparse[int8]", "Sparse[bool]", "Sparse[float32]", object),
    "decimals": _decimals,
    "polars": _polars(pl.Int8, pl.Boolean, pl.Float32, pl.Categorical),
    "polars wide": _polars(pl.UInt64, pl.UInt8, pl.Float64, pl.Enum(["farm", "mill", "shop"])),
    "arrow table": lambda frame, folder: pa.Table.from_pandas(IN_MEMORY["bytes"](frame, folder)),
    "lists": lambda frame, folder: frame.to_dict("list"),
    "records": lambda frame, folder: IN_MEMORY["bytes"](frame, folder).to_records(index=False),
}
STORAGES = IN_MEMORY | {
    "stata": _stata,
    "excel": _file("xlsx", lambda frame, path: frame.to_excel(path, index=False)),
    "csv": _file("csv", lambda frame, path: frame.to_csv(path, index=False)),
    "parquet": _file("parquet", lambda frame, path: IN_MEMORY["bytes"](frame, 0).to_parquet(path)),
}
