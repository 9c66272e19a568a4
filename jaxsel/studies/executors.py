"""Where batches run: on this machine's devices, or on a Dask cluster."""

import os
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from itertools import cycle, islice
from typing import Any

import jax
import numpy as np

import jaxsel
from jaxsel.exceptions import OptionError
from jaxsel.studies.config import parse_config
from jaxsel.studies.study import Batch, BatchResult, Study
from jaxsel.threads import one_blas_thread

Finished = Iterator[tuple[Batch, BatchResult]]
_CONNECT_SECONDS, _WORKER_SECONDS = 15, 3600


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_window(
    batches: Iterable[Batch], submit: Callable, wait_for_any: Callable, width: Callable[[], int]
) -> Finished:
    """Yield batches as they finish. Few are in flight, so memory does not grow with the study."""
    waiting, running = iter(batches), {}  # type: ignore[var-annotated]
    while True:
        running |= {submit(b): b for b in islice(waiting, max(width() - len(running), 0))}
        if not running:
            return
        for done in wait_for_any(list(running), return_when=FIRST_COMPLETED).done:
            yield running.pop(done), done.result()


def run_locally(study: Study, batches: Iterable[Batch]) -> Finished:
    """Run batches on a thread per device, and on CPU at least one per core.

    XLA does not spread arrays this small over cores by itself.
    """
    workers = max(len(study.devices), core_count() if study.devices[0].platform == "cpu" else 1)
    own, devices = threading.local(), cycle(study.devices)
    pool = ThreadPoolExecutor(workers, initializer=lambda: setattr(own, "device", next(devices)))

    def submit(batch: Batch) -> Any:
        return pool.submit(lambda: study.run_batch(batch, own.device))

    try:
        with one_blas_thread():
            yield from _in_window(batches, submit, wait, lambda: 2 * workers)
    finally:
        pool.shutdown(cancel_futures=True)


_worker_study: dict[str, Study] = {}
_worker_lock = threading.Lock()


def _run_on_worker(token: str, version: str, recipe: tuple, batch: Batch) -> BatchResult:
    """A worker keeps the study that it is serving, and with it the compiled programs."""
    if version != jaxsel.__version__:
        raise OptionError(f"A worker has jaxsel {jaxsel.__version__}, and this run {version}.")
    with _worker_lock:
        if token not in _worker_study:
            table, simulator, device = recipe
            _worker_study.clear()
            _worker_study[token] = Study(parse_config(table), simulator, device)  # type: ignore[arg-type]
        study = _worker_study[token]
    size = study.batch_size(batch.cell)
    parts = [
        study.run_batch(part, study.devices[part.start // size % len(study.devices)])
        for part in study.batches(*batch)
    ]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def connect(address: str) -> Any:
    """A Dask client, as a context manager."""
    try:
        from distributed import Client
    except ImportError:
        raise OptionError("A scheduler needs Dask. Install jaxsel's `dask` extra.") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OptionError(f"Cannot reach a Dask scheduler at {address!r}: {error}") from None


def run_on_cluster(
    client: Any, study: Study, device: str | None, batches: Iterable[Batch]
) -> Finished:
    """Run batches on Dask's workers. The scheduler reruns those of a worker that dies."""
    import distributed

    simulator = None if study.described else study.simulator
    recipe = study.config.model_dump(exclude_unset=True), simulator, device
    token, version = uuid.uuid4().hex, jaxsel.__version__

    def task(batch: tuple) -> BatchResult:
        return _run_on_worker(token, version, recipe, Batch(*batch))

    def submit(batch: Batch) -> Any:
        return client.submit(task, tuple(batch), pure=False)

    def wait_for_any(futures: list, return_when: str) -> Any:
        with client.as_current():
            return distributed.wait(futures, return_when=return_when)

    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        yield from _in_window(
            batches, submit, wait_for_any, lambda: 2 * sum(client.nthreads().values()) + 1
        )
    except (TimeoutError, distributed.KilledWorker, distributed.CancelledError) as error:
        raise OptionError(
            f"The cluster stopped working ({error!r}). Finished batches are kept, and the same "
            "command continues from them."
        ) from None
