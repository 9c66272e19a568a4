"""Everything outside a program's arguments that decides what is compiled."""

import hashlib
import os
import platform
import sys
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import jax

from jaxsel.runtime.descriptions import LIBRARIES, PACKAGE_FOLDER

_SETTINGS = (
    "jax_default_device",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_high_dynamic_range_gumbel",
    "jax_random_seed_offset",
    "jax_threefry_partitionable",
)
_PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU implementer", "CPU part")


def jax_settings() -> tuple[object, ...]:
    """Those of JAX's settings, in this thread, that change a program's results or its device."""
    return tuple([getattr(jax.config, name, None) for name in _SETTINGS])


def _source_digest() -> str | None:
    """None if the source cannot be read, as in a zipped or frozen package."""
    paths = sorted(PACKAGE_FOLDER.rglob("*.py"))
    digest = hashlib.sha256()
    try:
        for path in paths:
            digest.update(path.relative_to(PACKAGE_FOLDER).as_posix().encode() + path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


# Read on import, so that it is the code that runs even if the package is upgraded meanwhile.
_SOURCE = _source_digest()


def _version(library: str) -> str | None:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return None


def _processor() -> list[str]:
    """Its model and instruction sets. Code for another one can crash."""
    lines = []
    with suppress(OSError), Path("/proc/cpuinfo").open() as file:
        for line in file:
            if not line.strip():
                break
            if line.partition(":")[0].strip() in _PROCESSOR_FIELDS:
                lines.append(line)
    # Where the system does not list them, programs stay with the machine that made them.
    return lines or [platform.machine(), platform.node(), os.getenv("PROCESSOR_IDENTIFIER", "")]


def _installed() -> tuple[object, ...]:
    return _SOURCE, sys.version, [_version(library) for library in LIBRARIES]


_installed_at_first = cache(_installed)


@cache
def stamp() -> str | None:
    """The code, the compiler and the hardware; None if they cannot be told."""
    if _SOURCE is None:
        return None
    device = jax.local_devices()[0]
    compiler = jax.__version__, os.getenv("XLA_FLAGS"), device.client.platform_version
    hardware = device.platform, device.device_kind, device.id, _processor()
    return repr((_installed_at_first(), compiler, hardware))


def is_unchanged() -> bool:
    """Whether the stamp still tells the truth about modules that were imported after it."""
    return _source_digest() == _SOURCE and _installed() == _installed_at_first()
