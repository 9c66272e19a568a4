"""A checked study, and the compiled programs that run its replications in batches."""

from collections.abc import Callable, Iterator, Mapping, Sized
from dataclasses import replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxsel.exceptions import ConfigError, JaxselError, suggestion
from jaxsel.mle.status import Status
from jaxsel.numerics.draws import make_key
from jaxsel.numerics.whitening import in_single_precision
from jaxsel.results.bounds import BOUND, EFFECT
from jaxsel.runtime.entry import double_precision
from jaxsel.studies.config.grid import look_up, split_cell
from jaxsel.studies.config.limits import MOST_ROWS
from jaxsel.studies.config.reading import blamed_on
from jaxsel.studies.config.schema import StudyConfig
from jaxsel.studies.running import devices
from jaxsel.studies.running.estimators import Inputs, StudyEstimator
from jaxsel.studies.running.fingerprint import Fingerprint, fingerprint_of
from jaxsel.studies.running.programs import Programs, over_batch
from jaxsel.studies.running.regime_truth import true_effects
from jaxsel.studies.running.rows import SUSPICIOUS, Row
from jaxsel.studies.running.truth import true_values
from jaxsel.studies.simulation.simulator import DescribedSimulator, SimulatorFunction

#: Estimator -> name -> array with a leading axis over replications.
BatchResult = dict[str, dict[str, np.ndarray]]


class Batch(NamedTuple):
    """Replications start, ..., stop - 1 of one cell."""

    cell: int
    start: int
    stop: int


def replication_keys(seed: Array, cell: Array, number: Array) -> tuple[Array, Array]:
    """The keys that simulate and estimate one replication. Nothing else enters them."""
    key = jax.random.fold_in(jax.random.fold_in(make_key(seed), cell), number)
    return jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)


class Study:
    """A study whose config has been checked in full, without computing anything."""

    def __init__(
        self,
        config: StudyConfig,
        simulator: SimulatorFunction | None = None,
        device: str | None = None,
    ) -> None:
        if (simulator is None) == (config.simulator is None):
            raise ConfigError(
                "A study needs a [simulator] table or a simulator function, and not both."
            )
        self.config, self.cells = config, config.cells
        self.described = DescribedSimulator(config.simulator) if config.simulator else None
        self.simulator: Any = self.described or simulator
        self._row_count = config.simulator.n if config.simulator else "n"
        if self.described:
            self.described.check(self.cells)
            self.described.check_grid_is_used(self.cells, config.truth)
        with double_precision():
            shapes = [self._shapes(cell) for cell in range(len(self.cells))]
            self.rows = [len(next(iter(shape.values()))) for shape in shapes]
            categories = self.described.category_counts() if self.described else {}
            self.estimators: dict[str, StudyEstimator] = {}
            columns, has_truth = list(shapes[0]), bool(self.described)
            for name, table in config.estimators.items():
                with blamed_on(f"estimators.{name}"):
                    self.estimators[name] = StudyEstimator(
                        table, columns, self.rows[0], categories, has_truth, config.level
                    )
        if self.described and any(estimator.smooths for estimator in self.estimators.values()):
            self.simulator = replace(self.described, with_truth=True)
        labels = {label for estimator in self.estimators.values() for label in estimator.kinds}
        if any(BOUND in estimator.kinds.values() for estimator in self.estimators.values()):
            labels.add(EFFECT)
        unknown = sorted(config.truth.keys() - labels)
        if unknown:
            raise ConfigError(f"truth names {unknown[0]!r}. {suggestion(unknown[0], labels)}")
        self.truths = [
            {name: self._truth(name, cell) for name in self.estimators} for cell in self.cells
        ]
        self.devices, self.programs = devices.find_devices(device), Programs()

    def _shapes(self, cell: int) -> Mapping[str, Sized]:
        values = self.cells[cell]
        if self.described:
            rows = look_up(self._row_count, values, "simulator.n")
            return dict.fromkeys(self.described.columns, range(rows))
        static, numbers = split_cell(values, self._row_count)
        try:
            shapes = jax.eval_shape(partial(self._simulate_one, static), 0, 0, 0, numbers)
            (shape,) = {column.shape for column in shapes.values()}
            (rows,) = shape
        except JaxselError:
            raise
        except Exception as error:
            raise ConfigError(
                "The simulator must be a JAX function of (key, cell) that returns a dict of "
                f"vectors of one length. It gave: {error!r}"
            ) from error
        if rows > MOST_ROWS:
            raise ConfigError(f"The simulator makes {rows:,} rows; the limit is {MOST_ROWS:,}.")
        return shapes

    def _truth(self, name: str, cell: dict) -> dict[str, float]:
        known = true_values(self.described, self.estimators[name], cell) if self.described else {}
        return known | {
            k: float(look_up(v, cell, f"truth.{k}")) for k, v in self.config.truth.items()
        }

    def simulated_truths(self, cell: int) -> dict[str, float]:
        """The true values that take a simulation to find, and so are not among `truths`."""
        return (
            true_effects(self.described, self.cells[cell], self.programs) if self.described else {}
        )

    def batch_size(self, cell: int) -> int:
        estimators, rows = self.estimators.values(), self.rows[cell]
        memory = (self.devices[0].memory_stats() or {}).get("bytes_limit")
        if self.devices[0].platform == "cpu" or memory is None:
            return devices.cpu_batch_size(rows, any(e.table.bayesian for e in estimators))
        needed = max(estimator.working_bytes(rows) for estimator in estimators)
        shared = -(-self.config.replications // len(self.devices))
        return devices.device_batch_size(memory, needed, shared)

    def batches(self, cell: int, start: int, stop: int) -> Iterator[Batch]:
        size = self.batch_size(cell)
        return (Batch(cell, first, min(first + size, stop)) for first in range(start, stop, size))

    def _simulate_one(
        self, static: tuple, seed: Array, cell: Array, number: Array, numbers: dict
    ) -> dict[str, Array]:
        return dict(self.simulator(replication_keys(seed, cell, number)[0], dict(static) | numbers))

    def simulate(
        self, batch: Batch, device: jax.Device | None = None
    ) -> tuple[tuple, dict[str, Array]]:
        """A batch's data sets, left on the device, and the arguments that identify them."""
        static, numbers = split_cell(self.cells[batch.cell], self._row_count)
        device = device or self.devices[0]
        # A short batch repeats its last replication, to keep the compiled shape.
        counts = np.minimum(batch.start + np.arange(self.batch_size(batch.cell)), batch.stop - 1)
        identity = np.int32(self.config.seed), np.int32(batch.cell), counts.astype(np.int32)

        def program(seed: Array, cell: Array, counts: Array, numbers: dict) -> dict[str, Array]:
            one = partial(self._simulate_one, static, seed, cell, numbers=numbers)
            return over_batch(one, device.platform)(counts)

        # Always in double precision, so that `precision` changes the estimators and not the data.
        with double_precision():
            return identity, self.programs.call(static, program, device, *identity, numbers)

    def estimator_program(self, name: str, platform: str, prepared: bool = False) -> Callable:
        """One estimator, as a function of a batch's identity and its columns, or prepared data."""
        estimator = self.estimators[name]

        def program(seed: Array, cell: Array, counts: Array, data_sets: dict | Inputs) -> Row:
            def one(number: Array, own: Any) -> Row:
                key = replication_keys(seed, cell, number)[1]
                return estimator.estimate(key, own if prepared else estimator.prepare(own))

            return over_batch(one, platform)(counts, data_sets)

        return program

    def _estimate(self, name: str, identity: tuple, columns: dict, device: jax.Device) -> Row:
        single = self.config.precision == "float32"
        data_sets = columns
        if single:

            def prepare(own: dict) -> tuple:
                return in_single_precision(self.estimators[name].prepare(own, whiten=True))

            with double_precision():
                program = over_batch(prepare, device.platform)
                data_sets = self.programs.call((name, "prepare"), program, device, columns)
        with jax.enable_x64(not single):
            program = self.estimator_program(name, device.platform, prepared=single)
            return self.programs.call(name, program, device, *identity, data_sets)

    def _fail_separated(
        self, name: str, rows: dict[str, np.ndarray], columns: dict, device: jax.Device
    ) -> dict[str, np.ndarray]:
        """Mark as failed the replications that `fit` would refuse, since they have no estimate."""
        suspicious = rows.pop(SUSPICIOUS, np.array(False))
        # As a program of its own, the test is not even compiled for most studies.
        if not suspicious.any():
            return rows

        def test(wanted: Array, own: dict) -> Array:
            return lax.cond(wanted, self.estimators[name].is_separated, lambda _: False, own)

        with double_precision():
            program = over_batch(test, device.platform)
            found = self.programs.call((name, "separation"), program, device, suspicious, columns)
        rows = {field: values.copy() for field, values in rows.items()}
        for field, values in rows.items():
            values[np.asarray(found)] = Status.FAILED if field == "status" else np.nan
        return rows

    def run_batch(self, batch: Batch, device: jax.Device | None = None) -> BatchResult:
        """Simulate a batch and apply every estimator. Just the results come back to the host."""
        device, names, result = device or self.devices[0], list(self.estimators), {}
        identity, columns = self.simulate(batch, device)
        # Neighbouring batches start with different estimators, so that threads compile in parallel.
        turn = batch.start // self.batch_size(batch.cell) % len(names)
        for name in names[turn:] + names[:turn]:
            rows = jax.device_get(self._estimate(name, identity, columns, device))
            result[name] = self._fail_separated(name, rows, columns, device)
        return jax.tree.map(lambda array: array[: batch.stop - batch.start], result)

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return fingerprint_of(self.data_set(0, 0))

    def data_set(self, cell: int, replication: int) -> pd.DataFrame:
        """The data of one replication, exactly as its estimators saw them."""
        for name, value, count in (
            ("cell", cell, len(self.cells)),
            ("replication", replication, 2**31 - 1),
        ):
            if not (isinstance(value, Integral) and 0 <= value < count):
                raise ConfigError(
                    f"{name} must be a whole number from 0 to {count - 1}, not {value!r}."
                )
        columns = self.simulate(Batch(cell, replication, replication + 1))[1]
        names = self.described.columns if self.described else columns
        return pd.DataFrame({name: np.asarray(columns[name])[0] for name in names})
