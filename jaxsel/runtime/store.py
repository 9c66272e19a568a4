"""Finding a program in memory, or else on disk, or else compiling it, once for all threads."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future, wait
from pathlib import Path

import jax

from jaxsel.runtime import background, executables
from jaxsel.runtime.descriptions import Description
from jaxsel.runtime.executables import Executable

#: What stays in memory, in programs and in the operations of their sources.
MOST_PROGRAMS, MOST_OPERATIONS = 128, 100_000

#: Traces a program, given where it will be saved.
Tracing = Callable[[Path | None], jax.stages.Lowered]

_lock = threading.Lock()
_held: OrderedDict[Description, Executable] = OrderedDict()
#: A result of None says that the thread which was making the program gave up.
_awaited: dict[Description, Future[Executable | None]] = {}


def _settle(key: Description, executable: Executable | None) -> None:
    with _lock:
        promise = _awaited.pop(key, None)
        if executable is not None:
            _held[key] = executable
            total = sum(held.size for held in _held.values())
            while len(_held) > MOST_PROGRAMS or (total > MOST_OPERATIONS and len(_held) > 1):
                total -= _held.popitem(last=False)[1].size
    if promise is not None:
        promise.set_result(executable)


def _compile(
    key: Description, lowered: jax.stages.Lowered, path: Path | None, quick: bool, x64: bool
) -> None:
    try:
        with jax.enable_x64(x64):
            executable = executables.build(lowered, quick, path)
    except BaseException as error:
        with _lock:
            promise = _awaited.pop(key, None)
        if promise is not None:
            promise.set_exception(error)
    else:
        _settle(key, executable)


def _make(key: Description, lower: Tracing, quick: bool, x64: bool) -> None:
    path = executables.path_for(key)
    with jax.enable_x64(x64):
        loaded = None if path is None else executables.load(path)
        if loaded is not None:
            return _settle(key, loaded)
        lowered = lower(path)
    if background.leaving.is_set() and threading.current_thread().daemon:
        raise RuntimeError("The process is ending.")
    # XLA does not heed Ctrl-C, but a thread that waits for it does.
    background.start(lambda: _compile(key, lowered, path, quick, x64))


def obtain(key: Description, lower: Tracing, quick: bool, x64: bool) -> Executable:
    """The program that `key` describes. `lower` traces it, and is called only if it is new."""
    while True:
        mine: Future[Executable | None] | None = None
        try:
            with _lock:
                if key in _held:
                    _held.move_to_end(key)
                    return _held[key]
                mine = Future()
                promise = _awaited.setdefault(key, mine)
            if promise is mine:
                _make(key, lower, quick, x64)
        except BaseException:
            if mine is not None and _awaited.get(key) is mine:
                _settle(key, None)
            raise
        while not promise.done():
            wait([promise], timeout=0.2)  # On Windows, a wait without end ignores Ctrl-C.
        executable = promise.result()
        if executable is not None:
            return executable


def is_known(key: Description) -> bool:
    """Whether a program is in memory, or on its way."""
    return key in _held or key in _awaited


def forget_programs() -> None:
    """Empty the memory, and leave the disk."""
    with _lock:
        _held.clear()
