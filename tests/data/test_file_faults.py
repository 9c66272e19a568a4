"""Files that are easily misread: each gives the table that was meant, a warning or an error."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxsel as js
from jaxsel.data.reading import formats

from written_tables import read_back, write_text, write_workbook

TABLE = {"town": ["Lund", "Bonn", "Graz", "Gent"], "wage": [1.5, 2.25, 4.0, 3.5], "n": [3, 9, 4, 7]}
CSV = pd.DataFrame(TABLE).to_csv(index=False, lineterminator="\n")
ROWS = [list(TABLE), *map(list, zip(*TABLE.values(), strict=True))]


@pytest.fixture
def read(tmp_path):
    """Read text, bytes, or a list of rows as a workbook, into a dict of lists."""

    def read(content, name="data.csv", **options):
        path = tmp_path / name
        if isinstance(content, list):
            path = tmp_path / "data.xlsx"
            book = openpyxl.Workbook()
            for row in content:
                book.active.append(row)
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        frame = js.read_data(path, **options)
        return {name: [None if pd.isna(v) else v for v in cells] for name, cells in frame.items()}

    return read


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


@pytest.mark.parametrize("rows", [1000, 30_000])
def test_an_unclosed_quote_names_its_line(rows, read):
    lines = ["x,note", *(f"{row},fine" for row in range(rows))]
    lines[10] = '9,"open'
    with pytest.raises(js.DataError, match=r"line 11 .* closed"):
        read("\n".join(lines))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,note\n1,a\n2,"b\n3,c\n4,5"\n5,e\n', "lines 3 to 5"),
        ('town,x\nLund,1\n",2\n",3\nBonn,4\n', "lines 3 to 4"),
        ('x,note\n1,"a\n2,b\n3,"c, d"\n', "line 2 .* until line 4"),
        ('town;x\nb;1\n"north;2\n""a;b";3\n', "lines 3 to 4"),
        ('x,"note\n1,a"\n2,b\n', "lines 1 to 2"),
        ('town,x,\nLund,1,\n"Bonn,"2",\n', "line 3 .* next cell"),
        ('x,note\n1,"two\nlines"\n2\n', "Row 4"),
        ("name,age,wage\nLi,30,\nSmith, J,41,\nWu,25,7\n", "Row 3"),
    ],
)
def test_joined_and_split_cells_are_refused(text, message, read):
    with pytest.raises(js.DataError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ('id,size, m2",\nLund,1.84,\n', 1),  # It would name the columns id, size and m2".
        ('"log wage"","wage","age"\n98,"a;b","Smith, J"', 1),  # It would be skipped as a title.
        ('town",wage\nLund,34\n', 1),
        ('town,wage\nLund,34\nLund",35\n', 3),
        ('town,firm,wage\nLund",Eni",34\n', 2),
    ],
)
def test_a_quote_without_a_partner_is_reported(text, line, read):
    with pytest.warns(js.DataWarning, match=f"Line {line} .* without a partner"):
        read(text)


@pytest.mark.parametrize(
    "text", ['id,"size, m2",\nLund,1.8,\n', 'Wages\n"a;b";"town"\n"north";4,7\n"x,y";\n']
)
def test_no_quote_is_added_or_lost_in_silence(text, read):
    read(text)
    added = [text[:at] + '"' + text[at:] for at in range(len(text) + 1)]
    lost = [text[:at] + text[at + 1 :] for at, sign in enumerate(text) if sign == '"']
    for damaged in added + lost:
        with pytest.raises((js.DataError, js.DataWarning)):
            read(damaged)


def test_honest_quotes_are_read(read):
    text = 'x,place\n1,"12 Main St\nSpringfield, IL"\n2,5" disk\n3,"say ""no""" \n'
    assert read(text)["place"] == ["12 Main St\nSpringfield, IL", '5" disk', 'say "no"']


def test_a_stored_number_is_never_parsed_again(read):
    day = datetime.datetime(2020, 3, 1)
    rows = [
        ["x", "y", "mixed", "day", "works"],
        [1.125, "2,5", 1.125, day, True],
        ["NA", "3,5", "2,5", "NA", "false"],
        [2.375, "4,5", 1e-7, day, "#DIV/0!"],
    ]
    assert read(rows) == {
        "x": [1.125, None, 2.375],
        "y": [2.5, 3.5, 4.5],
        "mixed": [1.125, 2.5, 1e-7],
        "day": [day, None, day],
        "works": [1, 0, None],
    }


@pytest.mark.parametrize("separator", ",;\t|")
def test_codes_do_not_decide_the_decimal_mark(separator, read):
    text = 'x@answers\n1.250@"1,2"\n2.375@"1,3"\n'.replace("@", separator)
    with pytest.raises(js.DataError, match="decimal="):
        read(text)
    assert read(text, decimal=".") == {"x": [1.25, 2.375], "answers": ["1,2", "1,3"]}


def test_what_settles_a_thousands_mark(read):
    assert read("x;y\n1.250;0,5\n2.375;7,25\n")["x"] == [1250, 2375]
    assert read('x,y\n"1,250",0.5\n"2,375",7.25\n')["x"] == [1250, 2375]
    assert read('x,y\n1.250,"1,2"\n2.375,none\n3.125,all\n')["x"] == [1.25, 2.375, 3.125]
    for text in ('x,y\n1.250,"0,5"\n', "x\ty\n950\t1\n1.250\t2\n", "x;y\n1,250;1.2\n"):
        with pytest.raises(js.DataError, match="decimal="):
            read(text)


def test_wide_digits_and_spreadsheet_errors(read):
    text = "x,room\n\uff11\uff0e\uff15,A\uff11\n#DIV/0!,B\n2,C\n"
    assert read(text) == {"x": [1.5, None, 2], "room": ["A\uff11", "B", "C"]}


@pytest.mark.parametrize(
    "cells",
    [["2,5", "0,75", "k.A."], ["5%", "12%", "7.5%"], ["$4", "$12"], ["(4.5)", "12-", "3"]],
)
def test_amounts_left_as_text_are_mentioned(cells, read):
    with pytest.warns(js.DataWarning, match="'x' .* kept as text"):
        assert read("x;n\n" + "".join(f"{cell};1\n" for cell in cells))["x"] == cells


def test_long_identifiers_stay_distinct(read):
    first = 123456789012345678
    assert read(f"id,x\n{first},1\n{first + 1},2\n")["id"] == [first, first + 1]
    assert read(f"id,x\n{first}01,1\n{first}02,2\n")["id"] == [f"{first}01", f"{first}02"]


@pytest.mark.parametrize("noted", [[1], [2], [1, 2, 3]])
def test_notes_beside_rows_do_not_move_the_header(noted, read):
    rows = [row + (["see", "note"] if at in noted else ["", ""]) for at, row in enumerate(ROWS)]
    text = "\n".join(",".join(map(str, row)) for row in rows)
    for found in (read(rows), read(text)):
        assert list(found) == [*TABLE, "column 4", "column 5"]
        assert {name: found[name] for name in TABLE} == TABLE


def test_headers_of_several_kinds(read):
    assert read(f"Wages,by town\n{CSV}") == TABLE
    assert read(",,x\nLund,a,1\nBonn,b,2\n")["x"] == [1, 2]
    assert read("Title,,\ntown,2019,2020\nLund,1,2\n")["2020"] == [2]
    assert read("Title\nid,a,b,c\n1,,,\n2,,,\n3,4,5,6\n")["id"] == [1, 2, 3]
    with pytest.warns(js.DataWarning, match="looks like data"):
        read(CSV.partition("\n")[2])


@pytest.mark.parametrize(
    "foot",
    [
        [["Total", 11.25, 23]],
        [["", "", ""], ["Grand total:", 11.3, ""]],
        [["", 11.25, 23]],
        [["Mean", 2.81, 5.75]],
        [["Summe", 11.25, 23], ["Mittelwert", 2.8, 5.8], ["Source: a survey", "", ""]],
    ],
)
def test_totals_are_left_out_with_a_warning(foot, read):
    text = CSV + "\n".join(",".join(map(str, row)) for row in foot)
    for content in (text, ROWS + foot):
        with pytest.warns(js.DataWarning, match="Line [67] .* left out"):
            assert read(content) == TABLE


def test_totals_by_their_sums_alone_and_by_their_label_alone(read):
    rows = "".join(f"{row},{row * row}\n" for row in range(20))
    for label in ("Total", "190"):
        with pytest.warns(js.DataWarning, match="left out"):
            assert read(f"id,x\n{rows}{label},2470\n")["id"] == list(range(20))
    with pytest.warns(js.DataWarning, match="kept as data"):
        assert len(read(CSV + "Total,50,60\n")["n"]) == 5


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n1,2\n2,4\n3,6\n6,12\n",
        "x\ninf\n-inf\n0.5\n",
        "a,b\n0,1\n0,0\n0,0\n0,1\n",
        "firm,sales\nShell,380\nBP,240\nEni,130\nTotal,260\n",
        "sex,n\nf,1\nm,2\ntotal,3\nf,4\nm,5\ntotal,9\n",
    ],
)
def test_ordinary_last_rows_are_kept(text, read):
    assert read(text) == pd.read_csv(io.StringIO(text)).to_dict("list")


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("東京", "cp932"),
        ("大阪", "cp932"),
        ("山田", "cp932"),
        ("東京", "euc_jp"),
        ("男", "gb18030"),
        ("台北", "big5"),
        ("서울", "cp949"),
        ("Wrocław", "cp1250"),
        ("Köln", "cp850"),
        ("Orléans", "mac_roman"),
    ],
)
def test_other_encodings_are_not_garbled_in_silence(word, encoding, read):
    raw = f"town,x\n{word},1.5\n".encode(encoding)
    with pytest.raises((js.DataWarning, js.DataError), match="encoding="):
        read(raw)
    assert read(raw, encoding=encoding) == {"town": [word], "x": [1.5]}


def test_western_and_self_declared_text_is_read_quietly(read):
    towns = ["São João", "Hämeenlää", "Größe", "ÉTÉ", "l\u2019Île", "à 5 €", "“Århus”", "m²", "Nº"]
    assert read("\n".join(["town", *towns]).encode("cp1252")) == {"town": towns}
    assert read("town,x\n東京,1\n".encode("iso2022_jp"))["town"] == ["東京"]


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda raw: zipped({"data.csv": raw, "__MACOSX/._data.csv": b"\0"}),
}


@pytest.mark.parametrize("suffix", PACKERS)
def test_compressed_text_is_read_up_to_a_limit(suffix, read, monkeypatch):
    packed = PACKERS[suffix](CSV.encode())
    assert read(packed, f"data.csv.{suffix}") == read(packed, "data.csv") == TABLE
    with pytest.raises(js.DataError, match="damaged"):
        read(packed[:-12], f"data.csv.{suffix}")
    monkeypatch.setattr(formats, "MAX_UNPACKED", len(CSV) - 1)
    with pytest.raises(js.DataError, match="limit"):
        read(packed, f"data.csv.{suffix}")


@pytest.mark.parametrize("writer", ["to_feather", "to_parquet", "to_stata", "to_excel"])
def test_content_outranks_the_suffix(writer, read):
    file = io.BytesIO()
    getattr(pd.DataFrame(TABLE), writer)(file)
    found = read(file.getvalue(), "data.csv")
    assert {name: found[name] for name in TABLE} == TABLE


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("d.RData", gzip.compress(b"RDX3\nX\n\0\0\0\3"), "R data file.*write.csv"),
        ("d.rds", b"anything", "R data file"),
        ("d.csv", lzma.compress(b"X\n\0\0\0\3"), "R data file"),
        ("d.csv", b"$FL2@(#) SPSS", "SPSS"),
        ("d.xlsx", b"\xd0\xcf\x11\xe0\xa1\xb1", "password-protected"),
        ("d.xls", b"<html><table>", "web page"),
        ("d.txt", b'[{"x": 1, "y": 2}]', "JSON"),
        ("d.ods", zipped({"mimetype": "", "content.xml": ""}), "OpenDocument"),
        ("d.zip", zipped({"a.csv": CSV, "b.csv": CSV}), "several files"),
        ("d.dta.gz", gzip.compress(b"<stata_dta>"), "Stata file. Unpack"),
        ("d.feather", CSV.encode(), "as a Feather file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(name, content, message, read):
    with pytest.raises(js.DataError, match=message):
        read(content, name)


@pytest.mark.parametrize("options", [{"separator": '"'}, {"separator": 9}, {"sheet": "a"}])
def test_wrong_options_are_refused(options, read):
    with pytest.raises(js.OptionError):
        read(CSV, **options)


@pytest.mark.parametrize(("write", "cases"), [(write_text, 40), (write_workbook, 12)])
def test_what_was_written_is_read(write, cases, tmp_path):
    path = tmp_path / "data"
    was_read = [read_back(path, *write(seed, path)) for seed in range(cases)]
    assert np.mean(was_read) > 0.5  # Refusing every file would not do.


def test_stray_quotes_are_reported_or_change_nothing(tmp_path):
    path = tmp_path / "data.csv"
    was_read = [
        read_back(path, *write_text(seed, path, strays=True), strays=True) for seed in range(150)
    ]
    assert np.mean(was_read) < 0.1  # Two marks can happen to enclose one cell.


def test_a_title_that_may_have_been_taken_for_the_names_is_reported(read):
    text = "The sample|\nWages by town|\ntown|age\n76|\n52|2\n29|\n"
    with pytest.warns(js.DataWarning, match="may be a title.*town.*age"):
        read(text)


@pytest.mark.parametrize("top", ["Wages, by town\nwage,age", "wage,age\nUSD,years"])
def test_a_second_row_of_names_is_reported(top, read):
    with pytest.warns(js.DataWarning, match="Line 1 .* a title or a row of units"):
        read(f"{top}\n7.5,30\n9.25,41\n")


def test_words_for_missing_numbers_are_no_second_row_of_names(read):
    text = "wage,age\nnone,none\n7,30\n9,41\nnone,none\n8,22\n"
    assert read(text)["wage"] == ["none", "7", "9", "none", "8"]


def test_two_ways_to_store_an_accent_make_one_category(read):
    rows = [["town", "x"], ["K\u00f6ln", 1], ["Ko\u0308ln", 2], ["", 7]]
    for content in (rows, "\n".join(f"{town},{x}" for town, x in rows)):
        assert read(content)["town"] == ["K\u00f6ln", "K\u00f6ln", None]


def test_a_nul_character_is_not_blamed_on_the_encoding(read):
    with pytest.raises(js.DataError, match=r"Line 3 .* NUL"):
        read(CSV.replace("Bonn", "Bonn\0\0"))
