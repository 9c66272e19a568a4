"""A finished study's tables."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsel.atomic import atomic_path, write_text
from jaxsel.mle.status import Status
from jaxsel.results.tables import safe_csv
from jaxsel.studies.folder import BatchStore
from jaxsel.studies.measures import measure
from jaxsel.studies.quantities import Quantity, quantities
from jaxsel.studies.study import Study

_STATUS_NAMES = [status.name.lower() for status in Status]


def grid_table(study: Study) -> pd.DataFrame:
    """A row per cell, and a column per grid variable."""
    grid = pd.DataFrame(study.cells, range(len(study.cells)))
    mixed = [name for name in grid if grid[name].dtype == object]
    return grid.assign(**{name: grid[name].map(str, na_action="ignore") for name in mixed})


def _estimator_results(study: Study, store: BatchStore) -> Iterator[tuple]:
    for cell in range(len(study.cells)):
        stored = store.read(cell, study.config.replications)
        for name, estimator in study.estimators.items():
            found = quantities(
                estimator, stored[name], study.truths[cell][name], study.config.level
            )
            yield cell, name, stored[name], list(found)


def _summary_row(quantity: Quantity, status: np.ndarray, test_level: float) -> dict:
    used = status <= Status.SINGULAR
    columns = {name: values[used] for name, values in quantity.columns.items()}
    counts = {"used": used.sum(), "failed": (~used).sum()}
    counts |= {
        _STATUS_NAMES[code]: np.sum(status == code) for code in range(1, Status.SINGULAR + 1)
    }
    measures = measure(columns, quantity.truth, quantity.null, test_level)
    return {"parameter": quantity.label, "truth": quantity.truth} | measures | counts


def write_tables(study: Study, store: BatchStore, folder: Path) -> pd.DataFrame:
    """Write replications.parquet and summary.csv, a cell at a time, and return the summary."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    grid, rows, writer = grid_table(study), [], None
    places = grid.to_dict("index")
    cells = pa.Table.from_pandas(grid, preserve_index=False)
    with atomic_path(folder / "replications.parquet") as temporary:
        for cell, name, stored, found in _estimator_results(study, store):
            status, count = stored["status"], len(stored["status"])
            for quantity in found:
                summary = _summary_row(quantity, status, study.config.test_level)
                rows.append(places[cell] | {"estimator": name} | summary)
            each, size = np.repeat(np.arange(len(found)), count), len(found) * count
            columns = {key: cells[key].take(np.full(size, cell)) for key in cells.column_names}
            columns |= {
                "replication": np.tile(np.arange(count), len(found)),
                "estimator": pa.array([name]).take(np.zeros(size, int)),
                "parameter": pa.array([quantity.label for quantity in found]).take(each),
                **{
                    key: np.concatenate([q.columns[key] for q in found]) for key in found[0].columns
                },
                "loglik": np.tile(
                    stored.get("loglik", np.full(count, np.nan)).astype(float), len(found)
                ),
                "status": pa.array(_STATUS_NAMES).take(np.tile(status, len(found))),
            }
            table = pa.table(columns)
            writer = writer or pq.ParquetWriter(temporary, table.schema)
            writer.write_table(table)
        assert writer is not None
        writer.close()
    summary = pd.DataFrame(rows)
    write_text(folder / "summary.csv", safe_csv(summary))
    return summary
