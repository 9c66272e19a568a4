"""A finished study's tables."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsel.exceptions import ConfigError
from jaxsel.mle.status import Status
from jaxsel.results.tables import safe_csv
from jaxsel.runtime.atomic import atomic_path, write_text
from jaxsel.studies.config.schema import Cell
from jaxsel.studies.reporting.measures import measure
from jaxsel.studies.reporting.quantities import COLUMNS, Quantity, quantities
from jaxsel.studies.running.folder import BatchStore
from jaxsel.studies.running.study import Study

_STATUS_NAMES = [status.name.lower() for status in Status]


def grid_table(study: Study) -> pd.DataFrame:
    """A row per cell, and a column per grid variable."""
    grid = pd.DataFrame(study.cells, range(len(study.cells)))
    mixed = [name for name in grid if grid[name].dtype == object]
    return grid.assign(**{name: grid[name].map(str, na_action="ignore") for name in mixed})


def _estimator_results(study: Study, store: BatchStore) -> Iterator[tuple]:
    for cell in range(len(study.cells)):
        stored = store.read(cell, study.config.replications)
        simulated = study.simulated_truths(cell)
        for name, estimator in study.estimators.items():
            truth = simulated | study.truths[cell][name]
            found = quantities(estimator, stored[name], truth, study.config.level)
            yield cell, name, stored[name], list(found)


def _summary_row(name: str, quantity: Quantity, status: np.ndarray, test_level: float) -> dict:
    """A row of summary.csv, after the grid's variables."""
    used = status <= Status.SINGULAR
    columns = {key: values[used] for key, values in quantity.columns.items()}
    counts = {"used": used.sum(), "failed": (~used).sum()}
    counts |= {
        _STATUS_NAMES[code]: np.sum(status == code) for code in range(1, Status.SINGULAR + 1)
    }
    measures = measure(columns, quantity.truth, quantity.null, test_level)
    labels = {"estimator": name, "parameter": quantity.label, "truth": quantity.truth}
    return labels | measures | counts


def _replication_columns(name: str, stored: dict[str, np.ndarray], found: list[Quantity]) -> dict:
    """One estimator's part of replications.parquet in one cell, after the grid's variables."""
    import pyarrow as pa

    count = len(stored["status"])
    each = np.repeat(np.arange(len(found)), count)
    return {
        "replication": np.tile(np.arange(count), len(found)),
        "estimator": pa.array([name]).take(np.zeros_like(each)),
        "parameter": pa.array([quantity.label for quantity in found]).take(each),
        **{key: np.concatenate([q.columns[key] for q in found]) for key in found[0].columns},
        "loglik": np.tile(stored.get("loglik", np.full(count, np.nan)).astype(float), len(found)),
        "status": pa.array(_STATUS_NAMES).take(np.tile(stored["status"], len(found))),
    }


def check_grid_names(cells: list[Cell]) -> None:
    """Refuse a grid variable that a column of the tables would overwrite."""
    status = np.zeros(0, int)
    blank = Quantity("", np.nan, None, dict.fromkeys(COLUMNS, np.zeros(0)))
    taken = {
        *_summary_row("", blank, status, 0.05),
        *_replication_columns("", {"status": status}, [blank]),
    }
    clashes = sorted({name for cell in cells for name in cell} & taken)
    if clashes:
        raise ConfigError(f"grid.{clashes[0]} would clash with a column of the results. Rename it.")


def write_tables(study: Study, store: BatchStore, folder: Path) -> pd.DataFrame:
    """Write replications.parquet and summary.csv, a cell at a time, and return the summary."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    grid, rows, writer = grid_table(study), [], None
    places = grid.to_dict("index")
    cells = pa.Table.from_pandas(grid, preserve_index=False)
    with atomic_path(folder / "replications.parquet") as temporary:
        for cell, name, stored, found in _estimator_results(study, store):
            for quantity in found:
                row = _summary_row(name, quantity, stored["status"], study.config.test_level)
                rows.append(places[cell] | row)
            own = np.full(len(found) * len(stored["status"]), cell)
            columns = {key: cells[key].take(own) for key in cells.column_names}
            table = pa.table(columns | _replication_columns(name, stored, found))
            writer = writer or pq.ParquetWriter(temporary, table.schema)
            writer.write_table(table)
        assert writer is not None
        writer.close()
    summary = pd.DataFrame(rows)
    write_text(folder / "summary.csv", safe_csv(summary))
    return summary
