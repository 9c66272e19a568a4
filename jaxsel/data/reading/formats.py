"""Telling what a file is, by its first bytes or its suffix, and unpacking compressed text."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from jaxsel.exceptions import DataError, JaxselError, listing

#: In bytes. A small archive can unpack to more than any memory holds.
MAX_UNPACKED = 500_000_000


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    #: A regular expression for the first bytes, if they tell.
    signature: bytes = b"(?!)"
    #: How to convert it, if it cannot be read.
    remedy: str = ""


TEXT = Format("text", ())
EXCEL = Format("an Excel workbook", (".xlsx", ".xlsm"))
STATA = Format("a Stata file", (".dta",), rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\x00")
OLD_EXCEL = Format("an old or password-protected Excel workbook", (".xls",), rb"\xd0\xcf\x11\xe0")
SPSS = Format("an SPSS file", (".sav", ".zsav"), rb"\$FL[23]@")
SPSS_PORTABLE = Format("a portable SPSS file", (".por",))
SAS = Format("a SAS file", (".sas7bdat",), rb"\0{12}\xc2\xea\x81\x60")
SAS_TRANSPORT = Format("a SAS transport file", (".xpt",), rb"HEADER RECORD\*{7}")
PARQUET = Format("a Parquet file", (".parquet",), rb"PAR1\x15")
FEATHER = Format("a Feather file", (".feather", ".arrow"), rb"ARROW1\0|FEA1\0")
GZIP = Format("a gzip archive", (), rb"\x1f\x8b")
BZIP2 = Format("a bzip2 archive", (), rb"BZh[1-9](1AY&SY|\x17rE8P)")
XZ = Format("an xz archive", (), rb"\xfd7zXZ\0")
ZIP = Format("a zip archive", (".zip",), rb"PK(\x03\x04|\x05\x06)")
ARCHIVES = (GZIP, BZIP2, XZ, ZIP)
_OPENERS: dict[Format, Callable] = {GZIP: gzip.open, BZIP2: bz2.open, XZ: lzma.open}

_SAVE = "Save it as CSV, .xlsx, .dta or Parquet."
_FROM_R = "In R, save the data frame with write.csv() or haven::write_dta()."
_BESIDE = "Read the .sas7bdat file beside it."
_UNPACK = "Unpack it first."
_OPEN_DOCUMENT = Format("an OpenDocument spreadsheet", (".ods",), remedy=_SAVE)
_BINARY_EXCEL = Format("a binary Excel workbook", (".xlsb",), remedy=_SAVE)
_FORMATS = (
    *(EXCEL, STATA, PARQUET, FEATHER, *ARCHIVES, _OPEN_DOCUMENT, _BINARY_EXCEL),
    *(OLD_EXCEL, SPSS, SPSS_PORTABLE, SAS, SAS_TRANSPORT),
    Format("an R data file", (".rdata", ".rda", ".rds"), rb"RD[ABX][23]\n|X\n\0\0\0", _FROM_R),
    Format("a SAS catalogue of labels", (".sas7bcat",), rb"\0{12}\xc2\xea\x81\x63", _BESIDE),
    Format("a SAS CPORT file", (".cpt", ".stc"), rb"\*\*COMPRESSED\*\* ", _SAVE),
    Format("a MATLAB file", (".mat",), rb"MATLAB \d\.\d MAT-file", _SAVE),
    Format("an HDF5 or netCDF file", (".h5", ".hdf5", ".nc"), rb"\x89HDF|CDF[\x01\x02]", _SAVE),
    Format("a NumPy file", (".npy", ".npz"), rb"\x93NUMPY", _SAVE),
    Format("a Python pickle", (".pkl", ".pickle"), rb"\x80[\x02-\x05]", _SAVE),
    Format("a database", (".sqlite", ".mdb", ".accdb", ".dbf"), rb"SQLite format 3\0", _SAVE),
    Format("a Numbers spreadsheet", (".numbers",), remedy=_SAVE),
    Format("a PDF document", (".pdf",), rb"%PDF-", _SAVE),
    Format("a JSON file", (".json", ".jsonl"), rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', _SAVE),
    Format(
        "a web page or XML file",
        (".html", ".htm", ".xml"),
        rb"(?i)\s*<(!doctype|html|\?xml)",
        _SAVE,
    ),
    Format("a tar archive", (".tar", ".tgz"), rb"(?s).{257}ustar(\0|  \0)", _UNPACK),
    Format("a 7-Zip archive", (".7z",), rb"7z\xbc\xaf", _UNPACK),
    Format("a RAR archive", (".rar",), rb"Rar!\x1a", _UNPACK),
    Format("a Zstandard archive", (".zst",), rb"\x28\xb5\x2f\xfd", _UNPACK),
)
_HEAD_BYTES = 512


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Report whatever another library raises on a damaged file as an error of ours."""
    try:
        yield
    except (JaxselError, Warning):
        raise
    except ImportError as error:
        raise DataError(
            f"Cannot read {str(path)!r} until a package is installed: {error}"
        ) from None
    except PermissionError:
        raise DataError(
            f"Cannot read {str(path)!r}: permission is denied. Close any program that has it open."
        ) from None
    except Exception as error:
        raise DataError(
            f"Cannot read {str(path)!r} as {kind}: {str(error) or type(error).__name__}. If the "
            "file is damaged, or of another kind than its name says, save it again."
        ) from None


def _by_content(head: bytes) -> Format | None:
    return next((kind for kind in _FORMATS if re.match(kind.signature, head)), None)


def _by_suffix(name: str) -> Format:
    suffix = PurePosixPath(name).suffix.lower()
    return next((kind for kind in _FORMATS if suffix in kind.suffixes), TEXT)


def _too_large(path: Path) -> DataError:
    return DataError(
        f"{path.name!r} unpacks to more than the limit of {MAX_UNPACKED / 1e6:g} MB. "
        "Unpack it first, or save the table as CSV or Parquet."
    )


def _inside_zip(path: Path) -> Format:
    """Workbooks are zip archives too."""
    with reading(path, ZIP.name), zipfile.ZipFile(path) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    if sum(sizes.values()) > MAX_UNPACKED:
        raise _too_large(path)
    if "xl/workbook.bin" in sizes:
        return _BINARY_EXCEL
    if "xl/workbook.xml" in sizes or _by_suffix(path.name) == EXCEL:
        return EXCEL
    return _OPEN_DOCUMENT if {"mimetype", "content.xml"} <= sizes.keys() else ZIP


def format_of(path: Path) -> Format:
    """A format that can be read, or else an error that names it. Content outranks the suffix."""
    with reading(path, "a file"), path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise DataError(f"{path.name!r} is empty.")
    named = _by_suffix(path.name)
    kind = _by_content(head) or named
    if kind == ZIP:
        kind = _inside_zip(path)
    if kind in ARCHIVES and named.remedy:  # R, for one, compresses its files.
        kind = named
    if kind.remedy:
        raise DataError(f"Cannot read {path.name!r}, which is {kind.name}. {kind.remedy}")
    return kind


def _only_member(archive: zipfile.ZipFile, name: str) -> str:
    # macOS adds hidden files to the archives that it makes.
    members = [
        member.filename
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    if not members:
        raise DataError(f"{name!r} is empty.")
    if len(members) > 1:
        raise DataError(f"{name!r} holds several files: {listing(members)}. {_UNPACK}")
    return members[0]


def text_bytes(path: Path, kind: Format) -> bytes:
    """The content of a text file, which may be compressed."""
    with reading(path, kind.name):
        if kind == TEXT:
            return path.read_bytes()
        if kind == ZIP:
            with zipfile.ZipFile(path) as archive:
                inner_name = _only_member(archive, path.name)
                with archive.open(inner_name) as member:
                    raw = member.read(MAX_UNPACKED + 1)
        else:
            inner_name = path.stem
            with _OPENERS[kind](path) as file:
                raw = file.read(MAX_UNPACKED + 1)
    if len(raw) > MAX_UNPACKED:
        raise _too_large(path)
    inner = _by_content(raw[:_HEAD_BYTES]) or _by_suffix(inner_name)
    if inner != TEXT:
        inner = EXCEL if _by_suffix(inner_name) == EXCEL else inner
        raise DataError(
            f"Cannot read {path.name!r}, which holds {inner.name}. {inner.remedy or _UNPACK}"
        )
    return raw
