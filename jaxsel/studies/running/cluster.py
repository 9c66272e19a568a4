"""Running batches on a Dask cluster, and saying why when that stops."""

import pkgutil
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxsel.exceptions import JaxselWarning, OptionError, warn
from jaxsel.studies.config.reading import parse_config
from jaxsel.studies.config.schema import StudyConfig
from jaxsel.studies.running.executors import Finished, in_window
from jaxsel.studies.running.fingerprint import Fingerprint, same_fingerprint
from jaxsel.studies.running.study import Batch, BatchResult, Study
from jaxsel.studies.simulation.simulator import SimulatorFunction

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_SECONDS, _POLL_SECONDS = 15, 1.0
#: The first worker may sit in a queue for long. One that is restarted comes back sooner.
_FIRST_WORKER_SECONDS, _NEXT_WORKER_SECONDS = 3600, 60
_QUIET_SECONDS = 10
_KEPT = "Finished batches are kept, and the same command continues from them."
#: A question that any Python can answer, with or without jaxsel.
_ASK_VERSION = pkgutil.resolve_name, "jaxsel:__version__"


class _Recipe(NamedTuple):
    """What a worker needs to make a study, and to know that it is the same one."""

    token: str
    table: dict
    simulator: SimulatorFunction | None
    device: str | None
    fingerprint: Fingerprint


_worker_study: dict[str, Study] = {}
_worker_lock = threading.Lock()


def _study_on_worker(recipe: _Recipe) -> Study:
    """A worker keeps the study that it is serving, and with it the compiled programs."""
    with _worker_lock:
        if recipe.token not in _worker_study:
            config = parse_config(recipe.table)
            assert isinstance(config, StudyConfig)
            study = Study(config, recipe.simulator, recipe.device)
            if not same_fingerprint(study.fingerprint, recipe.fingerprint):
                raise OptionError(
                    f"A Dask worker (with JAX {jax.__version__}) and this machine simulate "
                    "different data from the same seed. Install the same packages on both, and "
                    f"draw all of a simulator's random numbers from its key. {_KEPT}"
                )
            _worker_study.clear()
            _worker_study[recipe.token] = study
        return _worker_study[recipe.token]


def _run_on_worker(recipe: _Recipe, batch: Batch) -> BatchResult:
    study = _study_on_worker(recipe)
    size = study.batch_size(batch.cell)
    parts = [
        study.run_batch(part, study.devices[part.start // size % len(study.devices)])
        for part in study.batches(*batch)
    ]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _check_installed(who: str, answer: object) -> None:
    """`answer` is a machine's reply to `_ASK_VERSION`."""
    if isinstance(answer, Exception):
        raise OptionError(
            f"{who} cannot import jaxsel ({answer}). Install jaxsel {version('jaxsel')} for the "
            "scheduler and for every worker."
        )


@contextmanager
def connect(address: str) -> Iterator["Client"]:
    """A client of a scheduler that has jaxsel."""
    try:
        from distributed import Client
    except ImportError:
        raise OptionError("A scheduler needs Dask. Install jaxsel's `dask` extra.") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        client.__enter__()
    except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
        raise OptionError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from None
    try:
        try:
            client.run_on_scheduler(*_ASK_VERSION)
        except (ImportError, AttributeError) as error:
            _check_installed(f"The Dask scheduler at {address!r}", error)
        except OSError as error:
            raise OptionError(f"Lost the Dask scheduler at {address!r} ({error}).") from None
        yield client
    finally:
        with suppress(OSError):  # A scheduler that is gone must not hide why the run ended.
            client.__exit__(None, None, None)


class _Workers:
    """Watches a cluster's workers: checks each that joins, and notices when there is none."""

    def __init__(self, client: "Client") -> None:
        self.client = client
        self.checked: set[str] = set()
        self.threads = 0

    def refresh(self) -> None:
        """Return once there is a worker."""
        threads = self.client.nthreads() or self._await_one()
        self.threads = sum(threads.values())
        new = list(threads.keys() - self.checked)
        answers = self.client.run(*_ASK_VERSION, workers=new, on_error="return") if new else {}
        for address, answer in answers.items():
            if isinstance(answer, OSError):  # It has just died, which the scheduler will see.
                continue
            _check_installed(f"The Dask worker at {address!r}", answer)
            if answer != version("jaxsel"):
                raise OptionError(
                    f"The Dask worker at {address!r} has jaxsel {answer}, and this run "
                    f"{version('jaxsel')}. Install the same version on both."
                )
        self.checked.update(new)

    def _await_one(self) -> dict[str, int]:
        cause, patience = "No worker has joined the Dask scheduler", _FIRST_WORKER_SECONDS
        if self.checked:
            cause, patience = "The last Dask worker has died or left", _NEXT_WORKER_SECONDS
        began, told = time.monotonic(), False
        while not (threads := self.client.nthreads()):
            waited = time.monotonic() - began
            if waited > patience:
                raise OptionError(
                    f"{cause}, and none came in {patience:,} seconds. Start one with "
                    f"`dask worker`. {_KEPT}"
                )
            if not told and (self.checked or waited > _QUIET_SECONDS):
                warn(JaxselWarning(f"{cause}. Waiting up to {patience:,} seconds for one."))
                told = True
            time.sleep(_POLL_SECONDS)
        return threads


def run_on_cluster(
    client: "Client", study: Study, device: str | None, batches: Iterable[Batch]
) -> Finished:
    """Run batches on Dask's workers. The scheduler reruns those of a worker that dies."""
    import distributed

    simulator = None if study.described else study.simulator
    table = study.config.model_dump(exclude_unset=True)
    recipe = _Recipe(uuid.uuid4().hex, table, simulator, device, study.fingerprint)
    workers = _Workers(client)

    # Dask would look for tasks and keys inside arguments, so the recipe travels in a closure.
    def task(batch: tuple) -> BatchResult:
        return _run_on_worker(recipe, Batch(*batch))

    def submit(batch: Batch) -> "Future":
        return client.submit(task, tuple(batch), pure=False)

    def width() -> int:
        workers.refresh()
        return 2 * workers.threads + 1

    def results(futures: list["Future"]) -> dict["Future", BatchResult]:
        """Those that are ready within a moment, so that the workers are never long unwatched."""
        with suppress(TimeoutError), client.as_current():
            distributed.wait(futures, _POLL_SECONDS, return_when="FIRST_COMPLETED")
        ready = {}
        for future in futures:
            # A finished batch is lost again if its worker dies before it is fetched.
            with suppress(TimeoutError):
                if future.done():
                    ready[future] = future.result(_CONNECT_SECONDS)
        return ready

    try:
        yield from in_window(batches, submit, results, width)
    except distributed.KilledWorker:
        raise OptionError(
            "One batch has killed several Dask workers in turn, perhaps for lack of memory. "
            f"See their logs. {_KEPT}"
        ) from None
    except ImportError as error:
        raise OptionError(
            f"A Dask worker lacks a package that this study needs ({error}). Install it there. "
            f"{_KEPT}"
        ) from None
    except (OSError, distributed.CancelledError) as error:
        raise OptionError(f"Lost the Dask scheduler ({error}). {_KEPT}") from None
