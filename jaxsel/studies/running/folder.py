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

from jaxsel.exceptions import ConfigError, JaxselWarning, warn
from jaxsel.runtime.atomic import PARTIAL_SUFFIX, atomic_path, write_text
from jaxsel.studies.running.fingerprint import same_fingerprint
from jaxsel.studies.running.sameness import same_config
from jaxsel.studies.running.study import Batch, BatchResult, Study

FORMAT = 1
RECORD, _LOCK = "record.json", ".lock"
#: A record without a fingerprint is known to have today's random numbers if it names this JAX.
_JAX_OF_THE_STREAM = "0.10."


def _fitted_part(config: dict, names: list[str]) -> dict[str, Any]:
    """A fit config with just some of its models."""
    return config | {"models": {name: config.get("models", {}).get(name) for name in names}}


def _fits_results(folder: Path, recorded: dict[str, Any], config: dict) -> bool:
    """Whether `config` would give the results that the folder holds so far.

    A run that stopped at a mistake holds few or none, so the corrected config is welcome.
    """
    if any(folder.glob("*.csv")) or any(folder.glob("batches/*.npz")):
        return same_config(recorded, config)
    saved = [path.stem for path in folder.glob("*.nc")]
    return not saved or same_config(_fitted_part(recorded, saved), _fitted_part(config, saved))


def _earlier_record(folder: Path, config: dict) -> dict[str, Any]:
    """The record of a folder that this config may use; empty if the folder is."""
    if folder.exists() and not folder.is_dir():
        raise ConfigError(f"{str(folder)!r} is a file. Give a folder for the results.")
    names = {path.name for path in folder.glob("*") if path.suffix != PARTIAL_SUFFIX} - {_LOCK}
    if not names:
        return {}
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        newer = record["format"] > FORMAT
        same = _fits_results(folder, dict(record["config"]), config)
    except (OSError, ValueError, KeyError, TypeError):
        raise ConfigError(
            f"{str(folder)!r} already holds other files. Choose an empty folder."
        ) from None
    if newer:
        raise ConfigError(
            f"{str(folder)!r} has format {record['format']}. Upgrade jaxsel to use it."
        )
    if not same:
        raise ConfigError(
            f"{str(folder)!r} holds the results of another config. Choose another folder."
        )
    return record


def _stream_entries(folder: Path, earlier: dict[str, Any], study: Study) -> dict[str, Any]:
    """What the record says of the random numbers behind the batches. Two kinds never mix unseen."""
    batches = sorted(path.stem for path in folder.glob("batches/*.npz"))
    if not batches:
        return {"fingerprint": study.fingerprint}
    made_with = earlier.get("versions", {}).get("jax", "unknown")
    entries: dict[str, Any] = {"fingerprint": study.fingerprint}
    entries |= {key: earlier[key] for key in ("fingerprint", "other_stream") if key in earlier}
    if not same_fingerprint(entries["fingerprint"], study.fingerprint):
        store = BatchStore(folder)
        if any(store.gaps(cell, study.config.replications) for cell in range(len(study.cells))):
            raise ConfigError(
                f"{str(folder)!r} was simulated with other random numbers than this run would "
                "use: the simulator has changed, or a package has (its last run had JAX "
                f"{made_with}). Its results are kept. To add to them, restore the simulator and "
                f"the versions in {RECORD}; or choose another folder."
            )
        warn(
            JaxselWarning(
                f"The results in {str(folder)!r} are complete, but come from different data sets "
                "than this run would simulate: the simulator has changed, or a package has."
            )
        )
        return entries | {key: earlier[key] for key in environment() if key in earlier}
    if "fingerprint" not in earlier and not made_with.startswith(_JAX_OF_THE_STREAM):
        return entries | {"other_stream": {"jax": made_with, "batches": batches}}
    return entries


def _warn_of_other_stream(folder: Path, version: str) -> None:
    warn(
        JaxselWarning(
            f"Some batches in {str(folder)!r} were simulated with the random numbers of JAX "
            f"{version}, which are not those that jaxsel uses. They are valid replications and "
            "are kept, but the seed and replication_data() do not reproduce them. "
            f"{RECORD} lists them under 'other_stream'. For a study that the seed reproduces, "
            "choose another folder."
        )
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
def claimed(folder: Path, config: dict, study: Study | None = None) -> Iterator[None]:
    """Hold a folder for one config. One that is in use or holds anything else is left untouched."""
    _earlier_record(folder, config)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / _LOCK).acquire(blocking=False)
    except Timeout:
        raise ConfigError(f"Another run is using {str(folder)!r}. Wait for it to end.") from None
    with lock:
        earlier = _earlier_record(folder, config)
        stream = _stream_entries(folder, earlier, study) if study else {}
        if "other_stream" in stream:
            _warn_of_other_stream(folder, stream["other_stream"]["jax"])
        for leftover in folder.rglob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()
        record = {"format": FORMAT, "config": config} | environment() | stream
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
