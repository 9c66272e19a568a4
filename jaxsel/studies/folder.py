"""The output folder of a config: its record, its lock and its finished batches."""

import json
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from filelock import FileLock, Timeout

from jaxsel.atomic import PARTIAL_SUFFIX, atomic_path, write_text
from jaxsel.exceptions import ConfigError
from jaxsel.studies.study import Batch, BatchResult

FORMAT = 1
RECORD, _LOCK = "record.json", ".lock"
#: Keys that may change between runs into one folder, because no stored number depends on them.
_FREE_KEYS = ("title", "description", "replications", "test_level", "truth")


def _essentials(config: dict[str, Any]) -> str:
    return json.dumps({key: value for key, value in config.items() if key not in _FREE_KEYS})


def _check_is_ours(folder: Path, config: dict[str, Any]) -> None:
    if folder.exists() and not folder.is_dir():
        raise ConfigError(f"{str(folder)!r} is a file. Give a folder for the results.")
    names = {path.name for path in folder.glob("*") if path.suffix != PARTIAL_SUFFIX} - {_LOCK}
    if not names:
        return
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        version, same = record["format"], _essentials(record["config"]) == _essentials(config)
    except (OSError, ValueError, KeyError, TypeError):
        raise ConfigError(
            f"{str(folder)!r} already holds other files. Choose an empty folder."
        ) from None
    if version > FORMAT:
        raise ConfigError(f"{str(folder)!r} has format {version}. Upgrade jaxsel to use it.")
    if not same:
        raise ConfigError(
            f"{str(folder)!r} holds the results of another config. Choose another folder."
        )


def environment() -> dict[str, Any]:
    """The versions and the device behind a run."""
    packages = ("jaxsel", "jax", "jaxlib", "optax", "blackjax", "numpy")
    versions = {"python": platform.python_version()} | {p: metadata.version(p) for p in packages}
    device = jax.devices()[0]
    return {
        "versions": versions,
        "device": f"{device.platform} ({device.device_kind}, {platform.machine()})",
    }


@contextmanager
def claimed(folder: Path, config: dict[str, Any]) -> Iterator[None]:
    """Hold a folder for one config. One that is in use or holds anything else is left untouched."""
    _check_is_ours(folder, config)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / _LOCK).acquire(blocking=False)
    except Timeout:
        raise ConfigError(f"Another run is using {str(folder)!r}. Wait for it to end.") from None
    with lock:
        _check_is_ours(folder, config)
        for leftover in folder.rglob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()
        record = {"format": FORMAT, "config": config} | environment()
        write_text(folder / RECORD, json.dumps(record, indent=2) + "\n")
        yield


class BatchStore:
    """Finished batches, a file each, so that a study can resume."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder / "batches"
        self.folder.mkdir(exist_ok=True)

    def _path(self, batch: Batch) -> Path:
        return self.folder / f"{batch.cell}-{batch.start}-{batch.stop}.npz"

    def finished(self, cell: int) -> list[Batch]:
        stems = (path.stem.split("-") for path in self.folder.glob(f"{cell}-*-*.npz"))
        return sorted(Batch(*map(int, parts)) for parts in stems if all(map(str.isdigit, parts)))

    def gaps(self, cell: int, replications: int) -> list[tuple[int, int]]:
        """The ranges of replications that are still to run."""
        done = self.finished(cell)
        starts, stops = [0, *(b.stop for b in done)], [*(b.start for b in done), replications]
        ranges = zip(starts, (min(stop, replications) for stop in stops), strict=True)
        return [(start, stop) for start, stop in ranges if start < stop]

    def write(self, batch: Batch, result: BatchResult) -> None:
        arrays: Any = {f"{name}/{k}": v for name, row in result.items() for k, v in row.items()}
        with atomic_path(self._path(batch)) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)

    def read(self, cell: int, replications: int) -> BatchResult:
        """The first so many replications of a cell."""
        pieces: dict[str, dict[str, list]] = {}
        for batch in self.finished(cell):
            try:
                with np.load(self._path(batch)) as arrays:
                    for key, values in arrays.items():
                        name, _, field = key.rpartition("/")
                        pieces.setdefault(name, {}).setdefault(field, []).append(values)
            except Exception:
                raise ConfigError(
                    f"{str(self._path(batch))!r} is damaged. Delete it and run again."
                ) from None
        return {
            n: {k: np.concatenate(v)[:replications] for k, v in row.items()}
            for n, row in pieces.items()
        }
