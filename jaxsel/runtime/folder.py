"""The cache folder: where it is, whether it can be trusted, and its checked entries."""

import os
import stat
import time
from contextlib import suppress
from pathlib import Path

from jaxsel.exceptions import JaxselWarning, warn
from jaxsel.runtime.atomic import PARTIAL_SUFFIX, atomic_path
from jaxsel.runtime.checksums import checksum_of, intact_content

MOST_BYTES = 500_000_000
SUFFIX = ".program"

_OFF = "off"
_ABANDONED_SECONDS = 3600

_chosen: Path | None = None
_refused: set[Path] = set()


def default_folder() -> Path | None:
    """JAXSEL_CACHE, or else the user's cache folder; None if JAXSEL_CACHE is "off"."""
    stated = os.environ.get("JAXSEL_CACHE")
    if stated:
        return None if stated.lower() == _OFF else Path(stated).expanduser()
    from platformdirs import user_cache_path

    return user_cache_path("jaxsel")


def choose_folder(path: Path) -> None:
    global _chosen
    _chosen = path


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # On Windows these fields do not say who may write.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def is_trusted(path: Path) -> bool:
    """Whether only this user can put code in a folder. If not, warn once."""
    if _is_private(path.stat()):
        return True
    if path not in _refused:
        _refused.add(path)
        warn(
            JaxselWarning(
                f"Compiled code is not kept in {str(path)!r}, because that folder is not yours or "
                "others can write to it. Results are the same, but slower to start. Make it "
                "private (chmod 700), or set JAXSEL_CACHE to another folder or to 'off'."
            )
        )
    return False


def usable_folder() -> Path | None:
    """The folder, made if need be. None if it is turned off, out of reach or not to be trusted."""
    try:
        path = _chosen or default_folder()
        if path is None:
            return None
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if is_trusted(path) else None
    except (OSError, RuntimeError):  # The latter for a user who has no home.
        return None


def read_entry(path: Path) -> bytes | None:
    """What was written under this name; None if it is missing, damaged or someone else's."""
    try:
        with path.open("rb") as file:
            content = intact_content(file.read()) if _is_private(os.fstat(file.fileno())) else None
    except OSError:
        return None
    name = path.name.encode()
    if content is None or not content.startswith(name):
        return None
    with suppress(OSError):
        os.utime(path)  # The entries that go first are those unused for longest.
    return content[len(name) :]


def write_entry(path: Path, content: bytes) -> None:
    """Keep `content` if the disk allows, and make room for it."""
    named = path.name.encode() + content
    with suppress(OSError):
        with atomic_path(path) as temporary:
            temporary.touch(mode=0o600)
            temporary.write_bytes(named + checksum_of(named))
        trim(path.parent)


def trim(folder: Path, pattern: str = f"*{SUFFIX}") -> None:
    """Delete the oldest entries beyond the cap, and what killed processes left half written."""
    entries = []
    for path in folder.glob(pattern):
        with suppress(OSError):  # Another process may be trimming too.
            status = path.stat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with suppress(OSError):
                path.unlink()
    for path in folder.glob(f".*{SUFFIX}.*{PARTIAL_SUFFIX}"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                path.unlink()
