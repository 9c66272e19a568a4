"""Where batches run."""

import os
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from itertools import islice

from jaxsel.studies.study import Batch, BatchResult, Study


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(study: Study, batches: Iterable[Batch]) -> Iterator[tuple[Batch, BatchResult]]:
    """Run batches on a thread per core, and yield them as they finish.

    XLA does not spread arrays this small over cores by itself. Few batches are in flight at
    once, so memory does not grow with the replications.
    """
    waiting, workers = iter(batches), core_count()
    pool = ThreadPoolExecutor(workers)
    try:
        running = {pool.submit(study.run_batch, b): b for b in islice(waiting, 2 * workers)}
        while running:
            for done in wait(running, return_when=FIRST_COMPLETED).done:
                running |= {pool.submit(study.run_batch, b): b for b in islice(waiting, 1)}
                yield running.pop(done), done.result()
    finally:
        pool.shutdown(cancel_futures=True)
