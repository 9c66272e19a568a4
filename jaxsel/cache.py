"""Keeping compiled code between runs."""

import os
from pathlib import Path

from jaxsel.exceptions import OptionError

_OFF = "off"


def default_folder() -> Path | None:
    """JAXSEL_CACHE, or else the user's cache folder; None if JAXSEL_CACHE is "off"."""
    stated = os.environ.get("JAXSEL_CACHE")
    if stated:
        return None if stated == _OFF else Path(stated)
    from platformdirs import user_cache_path

    return user_cache_path("jaxsel")


def enable_cache(folder: str | Path | None = None) -> None:
    """Store compiled code on disk, so that later processes skip compilation.

    This sets JAX's persistent cache for the whole process. The folder holds code that will be
    run, so it must not be writable by others. It can be deleted at any time.

    Args:
        folder: by default JAXSEL_CACHE if that is set, and else the user's cache folder.
    """
    import jax

    path = default_folder() if folder is None else Path(folder)
    if path is None:
        return
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise OptionError(f"Cannot use {str(path)!r} as a cache: {error.strerror}.") from None
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
