"""Running a config from start to finish."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsel.exceptions import ConfigError
from jaxsel.results.base import Result
from jaxsel.studies import fits, report
from jaxsel.studies.config import find_config, parse_config, read_toml
from jaxsel.studies.executors import run_locally
from jaxsel.studies.folder import BatchStore, claimed
from jaxsel.studies.outputs import write_tables
from jaxsel.studies.schema import FitConfig, StudyConfig
from jaxsel.studies.simulators import SimulatorFunction
from jaxsel.studies.study import Study

#: Called with the work done so far and the total: replications, or models.
Progress = Callable[[int, int], None]


@dataclass(frozen=True, eq=False)
class Outcome:
    """What `run` produced.

    Attributes:
        folder: where its files are.
        table: summary.csv of a study, or estimates.csv of a fit config.
        results: a fit config's results, by model name.
    """

    folder: Path
    table: pd.DataFrame
    results: dict[str, Result] = field(default_factory=dict)


def _counter(progress: Progress | None, done: int, total: int) -> Callable[[int], None]:
    def advance(amount: int) -> None:
        nonlocal done
        done += amount
        if progress is not None:
            progress(done, total)

    advance(0)
    return advance


def _run_study(study: Study, stated: dict, out: Path, progress: Progress | None) -> Outcome:
    config, cells = study.config, range(len(study.cells))
    with claimed(out, stated):
        store = BatchStore(out)
        gaps = [(cell, *gap) for cell in cells for gap in store.gaps(cell, config.replications)]
        total = config.replications * len(cells)
        advance = _counter(progress, total - sum(stop - start for _, start, stop in gaps), total)
        for batch, result in run_locally(study, (b for gap in gaps for b in study.batches(*gap))):
            store.write(batch, result)
            advance(batch.stop - batch.start)
        summary = write_tables(study, store, out)
        report.write_study_report(out, config, summary)
    return Outcome(out, summary)


def _run_fits(
    config: FitConfig, stated: dict, home: Path, out: Path, progress: Progress | None
) -> Outcome:
    models = fits.build_models(config, home)
    with claimed(out, stated):
        results, estimates = fits.run_fits(config, models, out, _counter(progress, 0, len(models)))
        report.write_fit_report(out, config, results)
    return Outcome(out, estimates, results)


def run(
    config: str | Path | Mapping[str, Any],
    out: str | Path,
    *,
    replications: int | None = None,
    simulator: SimulatorFunction | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """Run a study or a fit config, and write its results to a folder.

    The whole config is checked before anything is computed. A study that was interrupted, or
    is given more replications, continues from the batches that it finished.

    Args:
        config: a TOML file, the name of a shipped config, or the same content as a dict.
        out: a new or empty folder, or one that holds this config's results.
        replications: replaces a study's own number.
        simulator: in place of a `[simulator]` table, a JAX function of (key, cell) that returns
            columns by name. `cell["n"]` and words are plain values; other numbers are traced.
        progress: called with the work done and the total.
    """
    path = None if isinstance(config, Mapping) else find_config(config)
    stated: dict[str, Any] = read_toml(path) if path else dict(config)  # type: ignore[arg-type]
    parsed = parse_config(stated)
    try:
        if isinstance(parsed, FitConfig):
            if replications is not None or simulator is not None:
                raise ConfigError(
                    "Replications and simulators are for studies; this is a fit config."
                )
            return _run_fits(parsed, stated, path.parent if path else Path(), Path(out), progress)
        if replications is not None:
            stated["replications"] = replications
            parsed = parse_config(stated)
        if simulator is not None:
            stated["simulator"] = getattr(simulator, "__qualname__", "a function")
        assert isinstance(parsed, StudyConfig)
        return _run_study(Study(parsed, simulator), stated, Path(out), progress)
    except OSError as error:
        raise ConfigError(
            f"Cannot write to {str(out)!r}: {error.strerror or error}. "
            "Finished work is kept, and the same command continues from it."
        ) from None
