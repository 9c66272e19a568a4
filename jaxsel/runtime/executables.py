"""Machine code for one program, and its form on disk."""

import hashlib
import logging
import os
import pickle
import re
import threading
import uuid
import zlib
from pathlib import Path
from typing import NamedTuple

import jax
from jax.experimental import serialize_executable

from jaxsel.runtime import environment, folder
from jaxsel.runtime.compilation import quick_options
from jaxsel.runtime.descriptions import Description

#: At the level DEBUG, says what is compiled and why a program is not kept.
log = logging.getLogger("jaxsel.programs")

_this_thread = threading.local()


class Executable(NamedTuple):
    """Compiled code, with what its source showed.

    Attributes:
        run: takes the arrays among the arguments.
        size: the operations in its source, to which its memory is about proportional.
        calls_lapack: whether it needs jaxlib's LAPACK kernels.
    """

    run: jax.stages.Compiled
    size: int
    calls_lapack: bool


def _note_event(event: str, **details: object) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.took_from_jax = True


jax.monitoring.register_event_listener(_note_event)


def path_for(description: Description) -> Path | None:
    """Where a program belongs on disk, or None if it must stay in memory."""
    if description.foreign:
        log.debug("Kept in memory only, for holding %s", description.foreign)
        return None
    home = folder.usable_folder()
    if home is None or environment.stamp() is None:
        return None
    name = hashlib.sha256(f"{environment.stamp()}{description.text}".encode()).hexdigest()
    return home / f"{name}{folder.SUFFIX}"


def _start_lapack() -> None:
    """Tracing does this as it goes. Without it, a loaded program calls a null pointer."""
    from jaxlib import lapack

    lapack.prepare_lapack_call("potrf_ffi", jax.numpy.dtype("float32"))


def load(path: Path) -> Executable | None:
    content = folder.read_entry(path)
    if not content:
        return None
    try:
        (code, inputs, results), size, calls_lapack = pickle.loads(zlib.decompress(content))
        if calls_lapack:
            _start_lapack()
        device = jax.local_devices()[0]
        run = serialize_executable.deserialize_and_load(
            code, inputs, results, device.client, [device]
        )
    except Exception as error:  # Whatever the reason, compiling again gives the right program.
        log.debug("Cannot load %s: %r", path, error)
        return None
    return Executable(run, size, calls_lapack)


def _save(path: Path, executable: Executable) -> None:
    try:
        serialised = serialize_executable.serialize(executable.run)
        content = pickle.dumps((serialised, executable.size, executable.calls_lapack))
    except Exception as error:  # XLA cannot write every program, nor pickle every result's class.
        log.debug("Cannot save %s: %r", path, error)
    else:
        folder.write_entry(path, zlib.compress(content, 1))


def build(lowered: jax.stages.Lowered, quick: bool, path: Path | None) -> Executable:
    """Compile a program and save it. That must precede its first run, if it holds a sort."""
    options = quick_options() if quick else None
    _this_thread.took_from_jax = False
    run = lowered.compile(options)
    source = lowered.as_text()
    executable = Executable(run, source.count("\n"), "@lapack_" in source)
    calls_python = re.search(r"custom_call @\w*callback", source)  # By an address in this process.
    if path is None or calls_python or not environment.is_unchanged():
        return executable
    if _this_thread.took_from_jax:
        # XLA would write this one without its machine code. See `name_for`.
        folder.write_entry(path, b"")
    else:
        _save(path, executable)
    return executable


def name_for(title: str, path: Path | None) -> str:
    """What to call a program that must be compiled.

    One that comes out of JAX's own cache cannot be saved, and leaves an empty entry. If it is
    wanted again, it gets a name which that cache has never seen.
    """
    return f"{title}_{uuid.uuid4().hex}" if path is not None and os.path.exists(path) else title
