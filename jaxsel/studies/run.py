"""Running a config from start to finish."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from jaxsel.exceptions import ConfigError, check_choice
from jaxsel.results.base import Result
from jaxsel.studies import fits
from jaxsel.studies.config.plain import plain_value
from jaxsel.studies.config.reading import parse_config, read_config
from jaxsel.studies.config.schema import FitConfig, StudyConfig
from jaxsel.studies.reporting import report
from jaxsel.studies.reporting.plots import nominal_levels, plot_measure
from jaxsel.studies.reporting.tables import check_grid_names, write_tables
from jaxsel.studies.running.cluster import connect, run_on_cluster
from jaxsel.studies.running.executors import run_locally
from jaxsel.studies.running.folder import BatchStore, claimed
from jaxsel.studies.running.study import Study
from jaxsel.studies.simulation.simulator import SimulatorFunction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Called with the work done so far and the total: replications, or models.
Progress = Callable[[int, int], None]


@dataclass(frozen=True, eq=False)
class Outcome:
    """What `run` produced.

    Attributes:
        folder: where its files are.
        table: summary.csv of a study, or estimates.csv of a fit config.
        results: a fit config's results, by model name.
        nominal: a study's nominal coverage and size.
    """

    folder: Path
    table: pd.DataFrame
    results: dict[str, Result] = field(default_factory=dict)
    nominal: dict[str, float] = field(default_factory=dict)

    def plot(self, measure: str = "bias", parameters: Sequence[str] | None = None) -> list["Axes"]:
        """Plot a study's `measure` by cell and estimator, with 95% Monte Carlo error bars.

        Returns:
            The matplotlib axes, one for each of `parameters`.
        """
        if self.results:
            raise ConfigError("This is a fit config. Plot the fits in its `results`.")
        from matplotlib.pyplot import figure

        return plot_measure(figure(), self.table, measure, parameters, self.nominal)


def _counter(progress: Progress | None, done: int, total: int) -> Callable[[int], None]:
    def advance(amount: int) -> None:
        nonlocal done
        done += amount
        if progress is not None:
            progress(done, total)

    advance(0)
    return advance


def _run_study(
    study: Study, stated: dict, out: Path, execute: Callable, progress: Progress | None
) -> Outcome:
    config, cells = study.config, range(len(study.cells))
    with claimed(out, stated, study):
        store = BatchStore(out)
        gaps = [(cell, *gap) for cell in cells for gap in store.gaps(cell, config.replications)]
        total = config.replications * len(cells)
        advance = _counter(progress, total - sum(stop - start for _, start, stop in gaps), total)
        with closing(execute(batch for gap in gaps for batch in study.batches(*gap))) as finished:
            for batch, result in finished:
                store.write(batch, result)
                advance(batch.stop - batch.start)
        summary = write_tables(study, store, out)
        report.write_study_report(out, config, summary)
    return Outcome(out, summary, nominal=nominal_levels(config))


def _run_fits(
    config: FitConfig, stated: dict, home: Path, out: Path, progress: Progress | None
) -> Outcome:
    models = fits.build_models(config, home)
    with claimed(out, stated):
        results, estimates = fits.run_fits(config, models, out, _counter(progress, 0, len(models)))
        report.write_fit_report(out, config, results)
    return Outcome(out, estimates, results)


def run(
    config: str | Path | Mapping[str, object],
    out: str | Path,
    *,
    replications: int | None = None,
    simulator: SimulatorFunction | None = None,
    scheduler: str | None = None,
    device: str | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """Run a study or a fit config, and write its results to a folder.

    The config's keys, data and formulas are checked before anything is computed. A study that was
    interrupted, or is given more replications, continues from the batches that it finished.

    Args:
        config: a TOML file, the name of a shipped config, or the same content as a dict.
        out: a new or empty folder, or one that holds this config's results.
        replications: the number of replications, in place of the config's.
        simulator: in place of a `[simulator]` table, a JAX function of (key, cell) that returns
            columns by name. `cell["n"]` and text are Python values; other numbers are traced JAX
            values.
        scheduler: the address of a Dask scheduler, whose workers then run the batches.
        device: "cpu" or "gpu"; by default JAX's own choice. All local ones are used.
        progress: called with the work done and the total.

    Returns:
        An `Outcome`, with the summary `table` and the `folder`.
    """
    stated, home = read_config(config)
    parsed = parse_config(stated)
    try:
        if isinstance(parsed, FitConfig):
            if any(option is not None for option in (replications, simulator, scheduler, device)):
                raise ConfigError(
                    "Replications, simulators, schedulers and devices are for studies, "
                    "and this is a fit config."
                )
            return _run_fits(parsed, stated, home, Path(out), progress)
        if replications is not None:
            stated["replications"] = plain_value(replications, ("replications",))
            parsed = parse_config(stated)
        assert isinstance(parsed, StudyConfig)
        check_grid_names(parsed.cells)
        check_choice("device", device or "cpu", ("cpu", "gpu"))
        # With a scheduler, the devices that matter are the workers'.
        study = Study(parsed, simulator, None if scheduler else device)
        if simulator is not None:
            stated["simulator"] = getattr(simulator, "__qualname__", "a function")
        if scheduler is None:
            return _run_study(study, stated, Path(out), partial(run_locally, study), progress)
        with connect(scheduler) as client:
            execute = partial(run_on_cluster, client, study, device)
            return _run_study(study, stated, Path(out), execute, progress)
    except OSError as error:
        raise ConfigError(
            f"Cannot write to {str(out)!r}: {error.strerror or error}. "
            "Finished work is kept, and the same command continues from it."
        ) from None


def replication_data(
    config: str | Path | Mapping[str, object],
    replication: int,
    cell: int = 0,
    *,
    simulator: SimulatorFunction | None = None,
) -> pd.DataFrame:
    """The data set of one replication of a study. Cells and replications count from zero.

    Returns:
        A pandas table of the simulated columns, as the estimators saw them.
    """
    parsed = parse_config(read_config(config)[0])
    if not isinstance(parsed, StudyConfig):
        raise ConfigError("This is a fit config, which simulates nothing.")
    return Study(parsed, simulator).data_set(cell, replication)
