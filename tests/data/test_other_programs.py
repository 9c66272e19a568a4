"""Files of SPSS, SAS, old Excel and new Stata, and the dates in them."""

import datetime
import struct
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlwt

import jaxsel as js
from jaxsel.data.expressions import parse_expression
from jaxsel.data.frames import select_columns
from jaxsel.data.responses import evaluate
from jaxsel.exceptions import DataWarning

DAYS = [datetime.date(2020, month, 1) for month in (1, 4, 7, 10)]
SECTORS = {10: "farm", 20: "mill"}
TABLE = pd.DataFrame(
    {"X": [1.5, np.nan, 3, 4], "SECTOR": [10, 20, 20, 10], "WORD": ["a", "", "b", "a"], "DAY": DAYS}
)


def values(text, frame):
    expression = parse_expression(text)
    return evaluate(expression, select_columns(frame, expression.variables)).tolist()


def assert_is_the_table(frame):
    np.testing.assert_array_equal(frame["X"], TABLE["X"])
    assert frame["WORD"].fillna("missing").tolist() == ["a", "missing", "b", "a"]
    assert values("SECTOR == 20", frame) == [0, 1, 1, 0]
    assert values("DAY - '2020-01-01'", frame) == [0, 91, 182, 274]


@pytest.mark.parametrize(
    ("suffix", "writer", "options"),
    [
        ("sav", "write_sav", {}),
        ("zsav", "write_sav", {"compress": True}),
        ("por", "write_por", {}),
        ("xpt", "write_xport", {"file_format_version": 5}),
        ("XPT", "write_xport", {"file_format_version": 8}),
    ],
)
def test_spss_and_sas_files_are_read(suffix, writer, options, tmp_path):
    path = tmp_path / f"d.{suffix}"
    getattr(pyreadstat, writer)(TABLE, str(path), **options)
    frame = js.read_data(path)
    assert_is_the_table(frame)
    assert frame["SECTOR"].dtype == np.int64
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(js.DataError, match="damaged"):
        js.read_data(path)


def test_spss_labels_missing_values_and_durations(tmp_path):
    table = pd.DataFrame(
        {
            "sector": [10, 20, 99, 10],
            "union": [0, 1, 1, 0],
            "dose": [0.5, 1.5, 0.5, 0.5],
            "stay": [3600 * hours for hours in (6, 36, 48, 12)],
        }
    )
    labels = {
        "sector": SECTORS | {99: "refused"},
        "union": {0: "no", 1: "yes"},
        "dose": {0.5: "low", 1.5: "high"},
    }
    options = {"missing_ranges": {"sector": [99]}, "variable_format": {"stay": "TIME8"}}
    pyreadstat.write_sav(table, str(tmp_path / "d.sav"), variable_value_labels=labels, **options)
    frame = js.read_data(tmp_path / "d.sav")
    assert frame["sector"].cat.codes.tolist() == [0, 1, -1, 0]
    assert values("sector == 10", frame) == values("sector == 'farm'", frame) == [1, 0, 0, 1]
    assert values("union == 'yes'", frame) == frame["union"].tolist() == [0, 1, 1, 0]
    assert values("dose == 1.5", frame) == values("dose == 'high'", frame) == [0, 1, 0, 0]
    assert values("stay", frame) == [0.25, 1.5, 2, 0.5]


@pytest.mark.parametrize(
    ("suffix", "display", "stored", "expected"),
    [
        *(("xpt", name, 21915, "2020-01-01") for name in ("DATE9", "MONYY7", "YYQ6", "WORDDATE")),
        *(("xpt", name, 21915 * 86400, "2020-01-01") for name in ("DATETIME20", "DTDATE9")),
        ("xpt", "YYMMDD10", -1, "1959-12-31"),
        ("xpt", "DATE9", 2936549, "9999-12-31"),
        ("xpt", "DATETIME22.3", 60.25, "1960-01-01 00:01:00.25"),
        ("xpt", "TIME8", 36 * 3600, pd.Timedelta(hours=36)),
        ("xpt", "DATE9", 21915 * 86400, 21915 * 86400),
        ("xpt", "DAYPART", 3, 3),
        *(("sav", name, 13797216000, "2020-01-01") for name in ("ADATE10", "MOYR8", "QYR8")),
    ],
)
def test_the_display_format_says_what_is_a_time(suffix, display, stored, expected, tmp_path):
    write = pyreadstat.write_xport if suffix == "xpt" else pyreadstat.write_sav
    table = pd.DataFrame({"WHEN": [stored, np.nan], "X": [1.5, 2.5]})
    write(table, str(tmp_path / f"d.{suffix}"), variable_format={"WHEN": display})
    first, second = js.read_data(tmp_path / f"d.{suffix}")["WHEN"]
    assert first == (pd.Timestamp(expected) if isinstance(expected, str) else expected)
    assert pd.isna(second)


def test_a_sas_table_takes_labels_from_the_catalogue_beside_it(tmp_path, monkeypatch):
    # pyreadstat cannot write these two formats, so its answers are stated.
    displays = {"SECTOR": "SECT8.", "X": "BEST12."}
    about = SimpleNamespace(
        value_labels={}, variable_to_label=displays, original_variable_types=displays
    )
    catalogue = SimpleNamespace(value_labels={"SECT.": SECTORS | {"A": "refused"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bdat", lambda *_, **__: (TABLE.copy(), about))
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, catalogue))
    (tmp_path / "d.sas7bdat").write_bytes(b"\0" * 12 + b"\xc2\xea\x81\x60")
    assert js.read_data(tmp_path / "d.sas7bdat")["SECTOR"].tolist() == [10, 20, 20, 10]
    (tmp_path / "formats.sas7bcat").write_bytes(b"\0")
    frame = js.read_data(tmp_path / "d.sas7bdat")
    assert frame["SECTOR"].tolist() == ["farm", "mill", "mill", "farm"]


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    (tmp_path / "d.sav").write_bytes(b"$FL2@")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(js.DataError, match=r"installed.*pyreadstat"):
        js.read_data(tmp_path / "d.sav")


def test_old_and_new_workbooks_are_read(tmp_path):
    book = xlwt.Workbook()
    sheet, dated = book.add_sheet("data"), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    sheet.write(0, 0, "A survey")
    for column, name in enumerate(TABLE):
        sheet.write(2, column, name)
        for row, cell in TABLE[name].dropna().items():
            sheet.write(3 + row, column, cell, dated if name == "DAY" else xlwt.XFStyle())
    book.save(tmp_path / "d.xls")
    TABLE.to_excel(tmp_path / "d.xlsx", index=False)
    assert_is_the_table(js.read_data(tmp_path / "d.xls", sheet="data"))
    assert_is_the_table(js.read_data(tmp_path / "d.xlsx"))


def stata_bytes(path, table=TABLE, dates="td", **options):
    table = table.assign(DAY=pd.to_datetime(table["DAY"]))
    labels = {"SECTOR": SECTORS}
    table.to_stata(
        path, write_index=False, convert_dates={"DAY": dates}, value_labels=labels, **options
    )
    return path.read_bytes()


@pytest.mark.parametrize("dates", ["tc", "td", "tm", "tq"])
def test_stata_dates_are_dates(dates, tmp_path):
    stata_bytes(tmp_path / "d.dta", dates=dates)
    assert_is_the_table(js.read_data(tmp_path / "d.dta"))


@pytest.mark.parametrize(("version", "order"), [(118, "<"), (119, ">")])
def test_stata_formats_120_and_121(version, order, tmp_path):
    path = tmp_path / "d.dta"
    table = TABLE.assign(other="~")[["X", "other", "SECTOR", "WORD", "DAY"]]
    content = stata_bytes(path, table, version=version, byteorder=order)
    content = content.replace(b"<release>%d" % version, b"<release>%d" % (version + 2))
    path.write_bytes(content)
    assert_is_the_table(js.read_data(path))

    # Make an alias of the second variable: change its type, and take its byte out of each row.
    head, rest = content.split(b"<data>")
    head = bytearray(head)
    struct.pack_into(f"{order}H", head, head.index(b"<variable_types>") + 18, 65525)
    offsets = np.frombuffer(head, f"{order}u8", 14, head.index(b"<map>") + 5)
    offsets[10:] -= len(table)
    path.write_bytes(head + b"<data>" + rest.replace(b"~", b"", len(table)))
    with pytest.warns(DataWarning, match="'other'.*frunalias"):
        frame = js.read_data(path)
    assert_is_the_table(frame)
    assert list(frame) == list(TABLE)
    assert frame["SECTOR"].tolist() == ["farm", "mill", "mill", "farm"]
