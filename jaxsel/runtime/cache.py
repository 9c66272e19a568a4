"""Choosing the cache folder, and keeping there what JAX compiles for studies."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

from jaxsel.exceptions import OptionError
from jaxsel.runtime.atomic import write_bytes
from jaxsel.runtime.checksums import checksum_of, intact_content
from jaxsel.runtime.folder import choose_folder, default_folder, is_trusted, trim

_PASSES_OF_A_FIT = 1000
_enabled: dict[str, Path] = {}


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
        folder: by default JAXSEL_CACHE if that is set, and else the user's cache folder.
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
    _enabled["folder"] = path


@cache
def _code_stamp() -> str:
    """Changes with any of the code that a traced program may depend on."""
    import jax
    import optax

    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    stamps = [(str(path), path.stat().st_mtime_ns, path.stat().st_size) for path in files]
    return repr((stamps, jax.__version__, optax.__version__, jax.default_backend()))


def _traced(function: Callable, structure: Any, leaves: list, path: Path) -> tuple[Any, Any]:
    """`function` of flat arguments with flat results, and the structure of those results."""
    import jax
    from jax import export

    with suppress(Exception):  # A missing or damaged file is made again.
        entry = intact_content(path.read_bytes())
        if entry is not None:
            program, results = pickle.loads(entry)
            return export.deserialize(program), results
    seen = []

    def flat(*leaves: Any) -> list:
        flattened, results = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        seen.append(results)
        return flattened

    exported = export.export(jax.jit(flat))(*leaves)
    entry = pickle.dumps((exported.serialize(), seen[0]))
    with suppress(OSError):
        write_bytes(path, entry, checksum_of(entry))
    return exported, seen[0]


def remembered_jit(function: Callable) -> Callable:
    """`jax.jit` for a fit, whose first argument is its data. With the cache enabled, later
    processes skip the tracing too.

    JAX's own cache is looked up by the traced program, and tracing a fit takes a second.
    """
    import jax

    from jaxsel.runtime import compilation

    programs: dict[str, tuple] = {}

    @wraps(function)
    def call(*arguments: Any) -> Any:
        small = compilation.is_small(arguments[0], _PASSES_OF_A_FIT)
        if not _enabled:
            return compilation.jit(function, small)(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        signature = repr((function.__qualname__, structure, [jax.typeof(x) for x in leaves]))
        if signature not in programs:
            name = hashlib.sha256((signature + _code_stamp()).encode()).hexdigest()
            path = _enabled["folder"] / f"traced-{name}"
            exported, results = _traced(function, structure, leaves, path)
            programs[signature] = compilation.jit(exported.call, small), results
        program, results = programs[signature]
        return jax.tree.unflatten(results, program(*leaves))

    return call
