"""SPSS and SAS files, by pyreadstat."""

import datetime
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsel.data.columns import LARGEST_EXACT
from jaxsel.data.reading import formats
from jaxsel.data.reading.labels import with_labels

READERS = {
    formats.SPSS: "read_sav",
    formats.SPSS_PORTABLE: "read_por",
    formats.SAS: "read_sas7bdat",
    formats.SAS_TRANSPORT: "read_xport",
}


def _catalogue(path: Path) -> Path | None:
    """The file beside a SAS table that holds its value labels."""
    likely = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
    return next((own for own in likely if own.is_file()), None)


def _is_whole(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < LARGEST_EXACT)).all()


def _holds_clock_times(column: pd.Series) -> bool:
    return column.dtype == object and isinstance(next(iter(column.dropna()), 0), datetime.time)


def read_spss_or_sas(path: Path, kind: formats.Format, encoding: str | None) -> pd.DataFrame:
    """Every kind of missing value, those that the user declared too, is read as missing."""
    import pyreadstat

    options = {"encoding": encoding} if encoding else {}
    read = partial(getattr(pyreadstat, READERS[kind]), str(path), **options)
    frame, about = read(dates_as_pandas_datetime=True)
    # As times of day, durations would lose their whole days.
    if clocks := [name for name in frame if _holds_clock_times(frame[name])]:
        seconds = read(usecols=clocks, disable_datetime_conversion=True)[0]
        for name in clocks:
            frame[name] = pd.to_timedelta(seconds[name], unit="s")
    # These programs store every number as a float, and C(region) would be labelled 2.0.
    frame = frame.astype({name: np.int64 for name in frame if _is_whole(frame[name])})
    tables = about.value_labels
    if kind == formats.SAS and (catalogue := _catalogue(path)):
        with formats.reading(catalogue, "a SAS catalogue"):
            tables = pyreadstat.read_sas7bcat(str(catalogue), encoding)[1].value_labels
    labels = {
        name: {
            code: label
            for code, label in tables.get(table, {}).items()
            if not (isinstance(code, str) or np.isnan(code))
        }
        for name, table in about.variable_to_label.items()
    }
    return with_labels(frame, labels)
