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
# Read as Windows-1252, other encodings give what Western text never has.
_ACCENTED = "À-ÖØ-öø-ÿŠšŽžŒœ"
_LETTER = f"[A-Za-z{_ACCENTED}]"
_NOT_WESTERN = re.compile(
    rf"""[\u0192\u201a\u02c6\u2039\u02dc\u0178¤¦¨¬¯\xb8]     # a rare sign
    | [^\0-\x7f\xa0]{{3,}}                                  # a run of accents and signs
    | [^\0-\x7f\xa0{_ACCENTED}]{{2}}                        # two signs together
    | (?<![A-Za-z])[{_ACCENTED}][^\0-\x7f\xa0](?![A-Za-z])  # a word with no plain letter
    | [a-zà-öø-ÿ][À-ÖØ-ÞŠŽŒ]                                # an accented capital inside a word
    | {_LETTER}[\u201c-\u2022¡-¯±³¶¹-¿]{_LETTER}            # a sign inside a word
    | [¡-¿][@-~][¡-¿][@-~]                                  # signs and letters in turn
    | [ÂÃ][^\0-\x7fÀ-ÿ]                                     # UTF-8
    """,
    re.VERBOSE,
)
_REMEDY = (
    "save it as UTF-8, or name its encoding=, such as 'cp932' (Shift-JIS), 'gb18030' (Chinese), "
    "'cp949' (Korean), 'cp1251' (Cyrillic) or 'cp1250' (Central European)."
)


def _detected(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:2000]
    if head.count(0) > len(head) / 4:  # UTF-16 without a mark.
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "iso2022_jp" if b"\x1b$B" in raw else "utf-8"


def _doubt_western(text: str, name: str, remedy: str) -> None:
    if odd := _NOT_WESTERN.search(text):
        sample = text[max(odd.start() - 5, 0) : odd.end() + 5][:30]
        message = f"{name!r} was read as Windows-1252, which gives {sample!r}. If that is garbled, "
        warn(DataWarning(message + remedy))


def _is_padded(text: str) -> bool:
    """Whether its NULs are few or come in runs, in lines of text: not UTF-16, and not binary."""
    runs = len(re.findall(r"\0+", text))
    return "\n" in text and runs < len(text) / 10 and not re.search(r"[\x01-\x08]", text)


def decode(raw: bytes, name: str, encoding: str | None = None, remedy: str = _REMEDY) -> str:
    """Text by its byte-order mark, as UTF-8, or failing that in the Western Windows code page.

    Digits and signs are the same in every such code page, so that guess can misspell a name or a
    category, and cannot change a number.
    """
    for candidate in [encoding] if encoding else [_detected(raw), "cp1252"]:
        try:
            text = raw.removeprefix(codecs.BOM_UTF8).decode(candidate).lstrip("\ufeff")
        except UnicodeError:
            continue
        except (LookupError, ValueError):
            raise DataError(f"There is no encoding {candidate!r}.") from None
        if "\0" not in text:
            if candidate == "cp1252" and not encoding:
                _doubt_western(text, name, remedy)
            return text
        if not encoding and _is_padded(text):
            line = text.count("\n", 0, text.index("\0")) + 1
            raise DataError(
                f"Line {line} of {name!r} holds a NUL character, which some databases leave after "
                "text. Remove all such characters, or export the table again."
            )
    expected = f"the encoding {encoding!r}" if encoding else "a known encoding"
    raise DataError(f"{name!r} is not text in {expected}. If it is a text file, {remedy}")
