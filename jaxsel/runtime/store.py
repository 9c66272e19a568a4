"""Finding a program in memory, or else on disk, or else compiling it, once for all threads."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future, wait
from pathlib import Path

import jax

from jaxsel.runtime import background, executables, memory
from jaxsel.runtime.descriptions import Description
from jaxsel.runtime.entry import refuse_if_forked
from jaxsel.runtime.executables import Executable

#: What stays in memory, in programs and in the operations of their sources.
MOST_PROGRAMS, MOST_OPERATIONS = 128, 80_000
#: JAX's traces are dropped after so many operations: about six samplers.
TRACED_BEFORE_FORGETTING = 50_000
_LARGE_PROGRAM = 1_000

#: Traces a program, given where it will be saved.
Tracing = Callable[[Path | None], jax.stages.Lowered]

_lock = threading.Lock()
_held: OrderedDict[Description, Executable] = OrderedDict()
#: A promise is cancelled if the thread that made it gives up before the compiler has it.
_awaited: dict[Description, Future[Executable]] = {}
_traced = 0


def _hold(key: Description, executable: Executable) -> None:
    with _lock:
        _held[key] = executable
        total = sum(held.size for held in _held.values())
        while len(_held) > MOST_PROGRAMS or (total > MOST_OPERATIONS and len(_held) > 1):
            total -= _held.popitem(last=False)[1].size


def _withdraw(key: Description, promise: Future[Executable]) -> None:
    with _lock:
        if _awaited.get(key) is promise:
            del _awaited[key]


def _tidy_up(operations: int) -> None:
    global _traced
    with _lock:
        _traced += operations
        # With the lock held and just this program awaited, none of ours is being traced.
        if _traced > TRACED_BEFORE_FORGETTING and len(_awaited) <= 1:
            memory.forget_traces()
            _traced = 0
    if operations > _LARGE_PROGRAM:
        memory.return_free_memory()


def _make(
    key: Description, promise: Future[Executable], lower: Tracing, quick: bool, x64: bool
) -> None:
    """Load the program, or else trace it and hand it to the compiler."""
    path = executables.path_for(key)
    with jax.enable_x64(x64):
        loaded = None if path is None else executables.load(path)
        if loaded is not None:
            _hold(key, loaded)
            _withdraw(key, promise)
            promise.set_result(loaded)
            return
        executables.log.debug("Compiling %s", key.text)
        lowered = lower(path)
    if background.leaving.is_set() and threading.current_thread().daemon:
        raise RuntimeError("The process is ending.")

    def build() -> None:
        if not promise.set_running_or_notify_cancel():
            return
        try:
            with jax.enable_x64(x64):
                executable = executables.build(lowered, quick, path)
            _hold(key, executable)
            _tidy_up(executable.size)
        except BaseException as error:
            _withdraw(key, promise)
            promise.set_exception(error)
        else:
            _withdraw(key, promise)
            promise.set_result(executable)

    # XLA does not heed Ctrl-C, but a thread that waits for it does.
    background.start(build)


def obtain(key: Description, lower: Tracing, quick: bool, x64: bool) -> Executable:
    """The program that `key` describes. `lower` traces it, and is called only if it is new."""
    refuse_if_forked()
    while True:
        with _lock:
            if key in _held:
                _held.move_to_end(key)
                return _held[key]
        mine: Future[Executable] = Future()
        try:
            with _lock:
                if key in _held:
                    continue
                promise = _awaited.setdefault(key, mine)
            if promise is mine:
                _make(key, mine, lower, quick, x64)
        except BaseException:
            if mine.cancel():
                _withdraw(key, mine)
            raise
        while not promise.done():
            wait([promise], timeout=0.1)  # On Windows, a wait without end ignores Ctrl-C.
        if not promise.cancelled():
            return promise.result()
        _withdraw(key, promise)


def is_known(key: Description) -> bool:
    """Whether a program is in memory, or on its way."""
    return key in _held or key in _awaited


def forget_programs() -> None:
    """Empty the memory, and leave the disk."""
    with _lock:
        _held.clear()
