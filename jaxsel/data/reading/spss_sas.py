"""SPSS and SAS files, by pyreadstat."""

import re
from pathlib import Path
from typing import NamedTuple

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


class _Clock(NamedTuple):
    """How a program stores times. Only a variable's display format says that it holds them."""

    #: A regular expression for the names of the formats.
    formats: str
    seconds_per_unit: int
    #: The day that is stored as zero; None for durations and times of day.
    origin: str | None


_SAS_DATES = (
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|QTRR?|YEAR|YYMON"
    "|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?"
    "|(B|E|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_MOMENTS = (
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601D[NTXZ]|NLDATM[A-Z]*"
    "|EURDFDT"
)
_SAS_CLOCKS = (
    _Clock(_SAS_DATES, 86_400, "1960-01-01"),
    _Clock(_SAS_MOMENTS, 1, "1960-01-01"),
    _Clock("TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(B|E|IS)8601TM", 1, None),
)
_SPSS_CLOCKS = (
    _Clock("[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR", 1, "1582-10-14"),
    _Clock("[DM]?TIME", 1, None),
)
#: Ten thousand years. Larger numbers are not times, whatever their format says.
_MOST_SECONDS = 10_000 * 366 * 86_400


def _catalogue(path: Path) -> Path | None:
    """The file beside a SAS table that holds its value labels."""
    likely = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
    return next((own for own in likely if own.is_file()), None)


def _is_whole(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < LARGEST_EXACT)).all()


def _format_name(display: str | None) -> str:
    """Without its width: DATE for "date9."."""
    return (display or "").upper().rstrip("0123456789.")


def _as_times(column: pd.Series, display: str | None, clocks: tuple[_Clock, ...]) -> pd.Series:
    """Dates or durations if the format says so, and otherwise the column as it is."""
    clock = next((own for own in clocks if re.fullmatch(own.formats, _format_name(display))), None)
    if clock is None or not (column.dtype.kind == "f" or column.isna().all()):
        return column
    seconds = column.to_numpy(float) * clock.seconds_per_unit
    if (np.abs(seconds) > _MOST_SECONDS).any():
        return column
    elapsed = np.round(seconds * 1e6).astype("timedelta64[us]")
    times = elapsed if clock.origin is None else np.datetime64(clock.origin) + elapsed
    return pd.Series(times, column.index)


def _catalogue_labels(catalogue: Path, encoding: str | None) -> dict[str, dict]:
    """The labels of each format, by its name."""
    import pyreadstat

    with formats.reading(catalogue, "a SAS catalogue"):
        tables = pyreadstat.read_sas7bcat(str(catalogue), encoding)[1].value_labels
    return {_format_name(name): labels for name, labels in tables.items()}


def read_spss_or_sas(path: Path, kind: formats.Format, encoding: str | None) -> pd.DataFrame:
    """Every kind of missing value, those that the user declared too, is read as missing."""
    import pyreadstat

    options = {"encoding": encoding} if encoding else {}
    # Its own conversion misses many formats, fails on DTDATE, and drops the days of a duration.
    read = getattr(pyreadstat, READERS[kind])
    frame, about = read(str(path), disable_datetime_conversion=True, **options)
    clocks = _SAS_CLOCKS if kind in (formats.SAS, formats.SAS_TRANSPORT) else _SPSS_CLOCKS
    for name, display in about.original_variable_types.items():
        frame[name] = _as_times(frame[name], display, clocks)
    # These programs store every number as a float, and C(region) would be labelled 2.0.
    frame = frame.astype({name: np.int64 for name in frame if _is_whole(frame[name])})
    tables, table_names = about.value_labels, about.variable_to_label
    if kind == formats.SAS and (catalogue := _catalogue(path)):
        tables = _catalogue_labels(catalogue, encoding)
        table_names = {name: _format_name(display) for name, display in table_names.items()}
    labels = {
        name: {
            code: label
            for code, label in tables.get(table, {}).items()
            if not (isinstance(code, str) or np.isnan(code))
        }
        for name, table in table_names.items()
    }
    return with_labels(frame, labels)
