"""Random tables, written to files in the many ways that people and programs write them."""

import datetime
import math
import random
import warnings
from dataclasses import dataclass

import openpyxl
import pandas as pd

import jaxsel as js

NAMES = ["wage", "age", "années", "log wage", "size, m2", "a;b", 'the "x"', "id", "town", "y"]
PLAIN = ["north", "south", "Malmö", "Köln", "O'Neil", "St. Paul", "no answer", "b2"]
AWKWARD = ["Smith, J", "a;b", "x|y", "tab\there", '5" disk', 'say "no"', "two\nlines", "a\n\nb, c"]
TITLES = ["Survey of wages", "Wages, by town", "Table 1; draft", "Wave 2", 'The "new" sample']
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@dataclass
class Column:
    name: str
    #: What must be read, with None where a value is missing.
    values: list
    #: What is written.
    cells: list


def spelled(value, places, decimal, group):
    return f"{value:,.{places}f}".translate({ord(","): group, ord("."): decimal})


def column(rng, name, rows, decimal, group, *, first):
    kind = rng.choice(["whole", "fixed", "fixed", "exact", "words", "awkward", "codes"])
    if kind in ("words", "awkward"):
        cells = values = rng.choices(PLAIN + AWKWARD if kind == "awkward" else PLAIN, k=rows)
    elif kind == "codes":
        cells = values = rng.choices(["1,2", "1,3", "2,10"], k=rows)
    elif kind == "exact":
        values = [rng.gauss(0, 1) * 10.0 ** rng.randint(-9, 20) for _ in range(rows)]
        cells = [repr(value).replace(".", decimal) for value in values]
    else:
        places = 0 if kind == "whole" else rng.choice([1, 2, 3, 3, 4])
        scale = 10 ** rng.randint(1, 7)
        draws = [rng.uniform(-0.2, 1) * scale for _ in range(rows)]
        values = [float(f"{draw:.{places}f}") for draw in draws]
        cells = [spelled(draw, places, decimal, group) for draw in draws]
    # The first column is complete, since a row with nothing in it is a blank row.
    share = 0 if first else rng.choice([0, 0, 0.2, 0.7])
    marker = rng.choice(["", "", "NA", ".", "NaN"])
    gaps = [rng.random() < share for _ in range(rows)]
    return Column(
        name,
        [None if gap else value for gap, value in zip(gaps, values, strict=True)],
        [marker if gap else cell for gap, cell in zip(gaps, cells, strict=True)],
    )


def table(rng, decimal, group):
    rows = rng.choice([2, 3, 5, 10, 30, 80])
    names = rng.sample(NAMES, rng.randint(2, 5))
    return [column(rng, name, rows, decimal, group, first=name == names[0]) for name in names]


def marks(rng, separator):
    """The decimal and thousands marks, and whether the reader is told the first."""
    decimal = rng.choice(".,")
    group = rng.choice(["", "", "," if decimal == "." else ".", " ", "\u00a0", "'"])
    # Without semicolons, nothing need show that 1.250 is not one and a quarter.
    told = rng.random() < 0.3 or (group == "." and separator != ";")
    return decimal, group, {"decimal": decimal} if told else {}


def laid_out(rng, columns):
    """The rows of a sheet: titles, the header, then data among blank rows."""
    width = len(columns)
    rows = []
    for title in rng.sample(TITLES, rng.choice([0, 0, 1, 2])):
        rows.append([title] + [""] * rng.choice([0, width - 1]))
    rows.append([each.name for each in columns])
    rows.extend(list(row) for row in zip(*(each.cells for each in columns), strict=True))
    for _ in range(rng.choice([0, 0, 3])):
        rows.insert(rng.randint(0, len(rows)), [""] * rng.choice([1, width]))
    return rows


def write_text(seed, path, *, strays=False):
    """Write a file, and return its columns and the options to read it with."""
    rng = random.Random(seed)
    separator = rng.choice(",,;;\t|")
    decimal, group, options = marks(rng, separator)
    columns = table(rng, decimal, group)
    quote_all = rng.random() < 0.25

    def quoted(cell):
        if quote_all or any(sign in cell for sign in (separator, '"', "\n")):
            return '"' + cell.replace('"', '""') + '"'
        return cell

    rows = [[quoted(cell) for cell in row] for row in laid_out(rng, columns)]
    if strays:
        # Mostly down one column, where a later mark can close an earlier one unnoticed.
        place = rng.randrange(len(columns))
        for count, line in enumerate(sorted(rng.sample(range(len(rows)), rng.randint(1, 3)))):
            row = rows[line]
            at = place % len(row) if rng.random() < 0.8 else rng.randrange(len(row))
            opens = (count % 2 == 0) == (rng.random() < 0.8)
            row[at] = '"' + row[at] if opens else row[at] + '"'
    joint = rng.choice([separator] * 4 + [f"{separator} ", f" {separator} "])
    tail = rng.choice(["", "", "", separator])
    text = "\n".join(joint.join(row) + tail for row in rows) + rng.choice(["", "\n", "\n\n"])
    text = text.replace("\n", rng.choice(["\n", "\r\n", "\r"]))
    path.write_bytes(text.encode(rng.choice(ENCODINGS)))
    return columns, options


def write_workbook(seed, path):
    """Each number is stored as one or as text, cell by cell."""
    rng = random.Random(seed)
    decimal, group, options = marks(rng, "")
    columns = table(rng, decimal, group)
    for each in columns:
        share = rng.choice([0, 0.5, 0.9, 1])
        for row, value in enumerate(each.values):
            if isinstance(value, float) and rng.random() < share:
                # A workbook is written with 16 digits.
                each.cells[row] = each.values[row] = float(f"{value:.15g}")
    rows = len(columns[0].values)
    days = [datetime.datetime(2020, 1, 1) + datetime.timedelta(day) for day in range(rows)]
    for name, pool in (("day", days), ("works", [True, False])):
        if rng.random() < 0.3:
            values = rng.choices([*pool, None], k=rows)
            columns.append(Column(name, values, ["NA" if v is None else v for v in values]))
    book = openpyxl.Workbook()
    margin = [None] * rng.choice([0, 0, 2])
    for row in laid_out(rng, columns):
        book.active.append(margin + [None if cell == "" else cell for cell in row])
    book.save(path)
    return columns, options


def same(found, value, cell):
    if value is None or pd.isna(found):
        return value is None and pd.isna(found)
    if isinstance(found, str):
        # Codes and numbers with another decimal mark may be left as they were written.
        return found == cell or (isinstance(cell, float) and float(found) == cell)
    if isinstance(value, str):
        return math.isclose(found, float(value.replace(",", ".")), rel_tol=0)  # Codes as decimals.
    return found == value


def read_back(path, columns, options, *, strays=False):
    """Whether the file was read. If so, it must hold the columns that were written."""
    refusals = (js.JaxselError, js.DataWarning) if strays else js.JaxselError
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", js.JaxselWarning)
            frame = js.read_data(path, **options)
    except refusals:
        return False
    assert list(frame) == [each.name for each in columns]
    for each, (_, found) in zip(columns, frame.items(), strict=True):
        assert len(found) == len(each.values)
        for triple in zip(found, each.values, each.cells, strict=True):
            assert same(*triple), (each.name, triple)
        if all(isinstance(v, float | None) for v in each.values):
            assert pd.api.types.is_numeric_dtype(found), each.name
    return True
