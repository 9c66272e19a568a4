"""Bytes to text, for data files and configs."""

import codecs
import re

from jaxsel.exceptions import DataError, DataWarning, warn

# UTF-32's marks begin with UTF-16's, so they are tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western text has no long runs of accents, and none of the pairs that UTF-8 makes of them.
_NOT_WESTERN = re.compile(rb"[\xa1-\xff]{4,}|[\xc2\xc3][\x80-\xbf]")


def _detected(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:2000]
    if head.count(0) > len(head) / 4:  # UTF-16 without a mark.
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def decode(raw: bytes, name: str, encoding: str | None = None) -> str:
    """Text by its byte-order mark, as UTF-8, or failing that in the Western Windows code page.

    Digits and signs are the same in every such code page, so that guess can misspell a name or a
    category, and cannot change a number.
    """
    for candidate in [encoding] if encoding else [_detected(raw), "cp1252"]:
        try:
            text = raw.decode(candidate).lstrip("\ufeff")
        except LookupError:
            raise DataError(f"There is no encoding {candidate!r}.") from None
        except UnicodeError:
            continue
        if "\0" not in text:
            if candidate == "cp1252" and not encoding and (odd := _NOT_WESTERN.search(raw)):
                message = (
                    f"{name!r} was read as Windows-1252, which gives {odd[0].decode(candidate)!r}. "
                )
                warn(DataWarning(message + "If that is garbled, save it as UTF-8."))
            return text
    raise DataError(f"{name!r} is not text in a known encoding. Name it with encoding=.")
