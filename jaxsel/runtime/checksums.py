"""A checksum at the end of a file, by which damage is seen before anything reads the content."""

import hashlib

_MARK = b"\njaxsel-sha256:"
_LENGTH = len(_MARK) + 64


def checksum_of(content: bytes | memoryview) -> bytes:
    """What to write after the content."""
    return _MARK + hashlib.sha256(content).hexdigest().encode()


def has_checksum(stored: bytes) -> bool:
    return stored[-_LENGTH:].startswith(_MARK)


def is_intact(stored: bytes) -> bool:
    """Whether these bytes end with the checksum of those before it."""
    return stored[-_LENGTH:] == checksum_of(memoryview(stored)[:-_LENGTH])


def intact_content(stored: bytes) -> bytes | None:
    """The content without its checksum, or None if it is damaged."""
    return stored[:-_LENGTH] if is_intact(stored) else None
