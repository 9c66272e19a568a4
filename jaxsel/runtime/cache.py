"""Choosing the cache folder, and keeping there what JAX compiles for studies."""

from contextlib import suppress
from functools import cache
from pathlib import Path

from jaxsel.exceptions import OptionError
from jaxsel.runtime.checksums import checksum_of, intact_content
from jaxsel.runtime.folder import choose_folder, default_folder, is_trusted, trim


@cache
def _check_compiled_entries() -> None:
    """Give JAX's entries a checksum, and delete one that fails it, so that it is made again.

    JAX never replaces an entry, even one that it cannot read, and has no public hook for this.
    """
    try:
        from jax._src import compilation_cache
        from jax._src.lru_cache import LRUCache
    except ImportError:  # A JAX that is arranged otherwise keeps its own cache.
        return

    class CheckedCache(LRUCache):
        def get(self, key: str) -> bytes | None:
            stored = super().get(key)
            if stored is None:
                return None
            entry = intact_content(stored)
            if entry is None:
                with suppress(OSError):
                    (self.path / f"{key}-cache").unlink()
            return entry

        def put(self, key: str, value: bytes) -> None:
            super().put(key, value + checksum_of(value))

    compilation_cache.LRUCache = CheckedCache  # type: ignore[misc]


def enable_cache(folder: str | Path | None = None) -> None:
    """Choose where compiled code is kept, and keep that of studies and your own functions too.

    Fits and samplers keep theirs without this call, which also sets JAX's persistent cache for the
    whole process. The folder holds code that will be run, so one that others can write to is
    refused with a warning. It can be deleted at any time.

    Args:
        folder: by default JAXSEL_CACHE if that is set, and otherwise the user's cache folder.
    """
    import jax

    path = default_folder() if folder is None else Path(folder).expanduser().absolute()
    if path is None:
        return
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise OptionError(f"Cannot use {str(path)!r} as a cache: {error.strerror}.") from None
    choose_folder(path)
    if not is_trusted(path):
        return
    trim(path, "jit_*-cache")
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    _check_compiled_entries()
