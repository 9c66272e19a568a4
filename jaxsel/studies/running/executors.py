"""Running batches a few at a time, on this machine's devices."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import cycle
from typing import TypeVar

from jaxsel.runtime.threads import one_blas_thread
from jaxsel.studies.running.study import Batch, BatchResult, Study

Finished = Iterator[tuple[Batch, BatchResult]]
Job = TypeVar("Job")


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_window(
    batches: Iterable[Batch],
    submit: Callable[[Batch], Job],
    results: Callable[[list[Job]], dict[Job, BatchResult]],
    width: Callable[[], int],
) -> Finished:
    """Yield batches as they finish. Few are in flight, so memory does not grow with the study.

    `results` waits, and returns those of the jobs that are done, which may be none.
    """
    waiting = iter(batches)
    running: dict[Job, Batch] = {}
    following = next(waiting, None)
    while running or following is not None:
        room = width()
        while following is not None and len(running) < room:
            running[submit(following)] = following
            following = next(waiting, None)
        for job, result in results(list(running)).items():
            yield running.pop(job), result


def _first_results(futures: list[Future]) -> dict[Future, BatchResult]:
    return {done: done.result() for done in wait(futures, return_when=FIRST_COMPLETED).done}


def run_locally(study: Study, batches: Iterable[Batch]) -> Finished:
    """Run batches on a thread per device, and on CPU at least one per core.

    XLA does not spread arrays this small over cores by itself.
    """
    workers = max(len(study.devices), core_count() if study.devices[0].platform == "cpu" else 1)
    own, devices = threading.local(), cycle(study.devices)
    pool = ThreadPoolExecutor(workers, initializer=lambda: setattr(own, "device", next(devices)))

    def submit(batch: Batch) -> Future:
        return pool.submit(lambda: study.run_batch(batch, own.device))

    try:
        with one_blas_thread():
            yield from in_window(batches, submit, _first_results, lambda: 2 * workers)
    finally:
        pool.shutdown(cancel_futures=True)
