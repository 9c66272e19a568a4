"""A checked study, and the compiled programs that run its replications in batches."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxsel.exceptions import ConfigError, JaxselError, suggestion
from jaxsel.numerics.draws import make_key
from jaxsel.studies.cells import look_up, split_cell
from jaxsel.studies.config import blamed_on
from jaxsel.studies.estimators import Estimator
from jaxsel.studies.schema import StudyConfig
from jaxsel.studies.simulators import DescribedSimulator, SimulatorFunction
from jaxsel.studies.truth import true_values

#: Estimator -> name -> array with a leading axis over replications.
BatchResult = dict[str, dict[str, np.ndarray]]
_ROWS_PER_BATCH, _LARGEST_BATCH, _LARGEST_SAMPLING_BATCH = 250_000, 100, 5
_RESERVED = (
    "estimator",
    "parameter",
    "truth",
    "replication",
    "estimate",
    "status",
    "mean",
    "size",
    "power",
)


class Batch(NamedTuple):
    """Replications start, ..., stop - 1 of one cell."""

    cell: int
    start: int
    stop: int


def replication_keys(seed: Any, cell: Any, number: Any) -> tuple[Array, Array]:
    """The keys that simulate and estimate one replication. Nothing else enters them."""
    key = jax.random.fold_in(jax.random.fold_in(make_key(seed), cell), number)
    return jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)


def _over_batch(function: Callable, *arguments: Any) -> Any:
    """vmap on an accelerator. On CPU a loop is faster: one data set stays in cache, and no
    replication waits for the slowest to converge."""
    if jax.default_backend() == "cpu":
        return lax.map(lambda each: function(*each), arguments)
    return jax.vmap(function)(*arguments)


class Study:
    """A study whose config has been checked in full, without computing anything."""

    def __init__(self, config: StudyConfig, simulator: SimulatorFunction | None = None) -> None:
        if (simulator is None) == (config.simulator is None):
            raise ConfigError(
                "A study needs a [simulator] table or a simulator function, and not both."
            )
        self.config, self.cells = config, config.cells
        for name in {name for cell in self.cells for name in cell} & set(_RESERVED):
            raise ConfigError(f"grid.{name} would clash with a column of the results. Rename it.")
        self.described = DescribedSimulator(config.simulator) if config.simulator else None
        self.simulator: Any = self.described or simulator
        self._row_count = config.simulator.n if config.simulator else "n"
        if self.described:
            self.described.check(self.cells)
            self.described.check_grid_is_used(self.cells, config.truth)
        with jax.enable_x64(True):
            shapes = [self._shapes(cell) for cell in range(len(self.cells))]
            self.rows = [len(next(iter(shape.values()))) for shape in shapes]
            categories = self.described.category_counts() if self.described else {}
            self.estimators = {
                name: Estimator(table, categories, bool(self.described), config.level)
                for name, table in config.estimators.items()
            }
            for name, estimator in self.estimators.items():
                with blamed_on(f"estimators.{name}"):
                    estimator.check(list(shapes[0]))
        if self.described and any(estimator.smooths for estimator in self.estimators.values()):
            self.simulator = replace(self.described, with_truth=True)
        labels = {label for estimator in self.estimators.values() for label in estimator.kinds}
        for label in config.truth.keys() - labels:
            raise ConfigError(f"truth names {label!r}. {suggestion(label, labels)}")
        self.truths = [
            {name: self._truth(name, cell) for name in self.estimators} for cell in self.cells
        ]
        self._programs: dict[Any, Any] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def _shapes(self, cell: int) -> dict[str, Any]:
        values = self.cells[cell]
        if self.described:
            rows = look_up(self._row_count, values, "simulator.n")
            return dict.fromkeys(self.described.columns, range(rows))
        static, numbers = split_cell(values, self._row_count)
        try:
            shapes = jax.eval_shape(partial(self._simulate_one, static), 0, 0, 0, numbers)
            (shape,) = {column.shape for column in shapes.values()}
            (_,) = shape
        except JaxselError:
            raise
        except Exception as error:
            raise ConfigError(
                "The simulator must be a JAX function of (key, cell) that returns a dict of "
                f"vectors of one length. It gave: {error!r}"
            ) from error
        return shapes

    def _truth(self, name: str, cell: dict) -> dict[str, float]:
        known = true_values(self.described, self.estimators[name], cell) if self.described else {}
        return known | {
            k: float(look_up(v, cell, f"truth.{k}")) for k, v in self.config.truth.items()
        }

    def batch_size(self, cell: int) -> int:
        sampling = any(estimator.table.bayesian for estimator in self.estimators.values())
        largest = _LARGEST_SAMPLING_BATCH if sampling else _LARGEST_BATCH
        return max(1, min(largest, _ROWS_PER_BATCH // self.rows[cell]))

    def batches(self, cell: int, start: int, stop: int) -> Iterator[Batch]:
        size = self.batch_size(cell)
        return (Batch(cell, first, min(first + size, stop)) for first in range(start, stop, size))

    def _simulate_one(self, static: tuple, seed: Any, cell: Any, number: Any, numbers: dict) -> Any:
        return dict(self.simulator(replication_keys(seed, cell, number)[0], dict(static) | numbers))

    def _simulate(self, static: tuple, seed: Any, cell: Any, counts: Array, numbers: dict) -> Any:
        return _over_batch(lambda n: self._simulate_one(static, seed, cell, n, numbers), counts)

    def _estimate(self, name: str, seed: Any, cell: Any, counts: Array, columns: dict) -> Any:
        def one(number: Array, own: dict) -> Any:
            return self.estimators[name](replication_keys(seed, cell, number)[1], own)

        return _over_batch(one, counts, columns)

    def _call(self, stage: Callable, label: Any, *arguments: Any) -> Any:
        """Run a stage, compiled once per shape however many threads ask for it at once."""
        leaves, tree = jax.tree.flatten(arguments)
        signature = (stage.__name__, label, tree, tuple(np.shape(leaf) for leaf in leaves))
        with self._locks.setdefault(signature, threading.Lock()):
            if signature not in self._programs:
                self._programs[signature] = (
                    jax.jit(partial(stage, label)).lower(*arguments).compile()
                )
        return self._programs[signature](*arguments)

    def simulate(self, batch: Batch) -> tuple[tuple, dict[str, Array]]:
        """A batch's data sets, left on the device, and the arguments that identify them."""
        static, numbers = split_cell(self.cells[batch.cell], self._row_count)
        # A short batch repeats its last replication, to keep the compiled shape.
        counts = np.minimum(batch.start + np.arange(self.batch_size(batch.cell)), batch.stop - 1)
        identity = self.config.seed, batch.cell, counts
        return identity, self._call(self._simulate, static, *identity, numbers)

    def run_batch(self, batch: Batch) -> BatchResult:
        """Simulate a batch and apply every estimator."""
        names = list(self.estimators)
        # Neighbouring batches start with different estimators, so that threads compile in parallel.
        turn = batch.start // self.batch_size(batch.cell) % len(names)
        with jax.enable_x64(True):
            identity, columns = self.simulate(batch)
            rows = {
                n: self._call(self._estimate, n, *identity, columns)
                for n in names[turn:] + names[:turn]
            }
            return jax.tree.map(lambda array: np.asarray(array)[: batch.stop - batch.start], rows)
