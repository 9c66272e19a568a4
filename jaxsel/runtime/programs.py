"""Compiled programs, each made once for a function and the shapes of its arguments.

They are kept on disk as well, unless the function or a static argument is not this package's own.
"""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial, wraps
from pathlib import Path
from typing import Generic, ParamSpec, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxsel.runtime import background, folder, store
from jaxsel.runtime.descriptions import describe
from jaxsel.runtime.environment import jax_settings
from jaxsel.runtime.executables import name_for

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_TRACED = (np.ndarray, float, int, np.generic, jax.Array, jax.ShapeDtypeStruct)

_one_in_background = threading.Lock()
_dtype_name = cache(str)  # NumPy takes microseconds to name a type.


def is_static(leaf: object) -> bool:
    """Whether a leaf of the arguments is part of the program, as all but numbers and arrays are."""
    return not isinstance(leaf, _TRACED)


def _arrays(leaves: Sequence[object]) -> list:
    return [x if hasattr(x, "dtype") else np.asarray(x) for x in leaves if not is_static(x)]


def _placement(array: object) -> jax.sharding.Sharding | None:
    """Where an array is, if that is not the first device."""
    if not isinstance(array, jax.Array) or jax.device_count() == 1:
        return None
    return None if array.devices() == {jax.local_devices()[0]} else array.sharding


@dataclass(frozen=True)
class Program(Generic[Returned]):
    """A compiled function, for arguments like those that it was made for.

    The shapes of the arrays are checked. Static arguments are not: they stay what they were.
    """

    executable: jax.stages.Compiled
    x64: bool

    def __call__(self, *arguments: object) -> Returned:
        return self.of_arrays(*_arrays(jax.tree.leaves(arguments)))

    def of_arrays(self, *arrays: ArrayLike) -> Returned:
        """The quickest call: just the arrays among the arguments, in the order of their leaves."""
        with jax.enable_x64(self.x64):
            return self.executable(*arrays)


class _Request(Generic[Returned]):
    """A function and all about its arguments except the values of their arrays."""

    def __init__(
        self, function: Callable[..., Returned], arguments: tuple, quick: bool, x64: bool
    ) -> None:
        leaves, self.structure = jax.tree.flatten(arguments)
        self.function = function
        self.quick = quick
        self.x64 = x64
        self.statics = [leaf if is_static(leaf) else None for leaf in leaves]
        self.shapes = [(x.shape, x.dtype, _placement(x)) for x in _arrays(leaves)]
        self.settings = jax_settings()
        places = [place for _, _, place in self.shapes]
        shapes = repr([(shape, _dtype_name(dtype)) for shape, dtype, _ in self.shapes])
        self.key = describe(
            (function, self.structure, self.statics, shapes, places, quick, x64, self.settings)
        )

    def _lower(self, path: Path | None) -> jax.stages.Lowered:
        # A new function each time, since JAX keeps a trace for as long as its function lives.
        def program(*arrays: jax.Array) -> Returned:
            remaining = iter(arrays)
            leaves = [next(remaining) if static is None else static for static in self.statics]
            return self.function(*jax.tree.unflatten(self.structure, leaves))

        program.__name__ = name_for(getattr(self.function, "__name__", "program"), path)
        narrowed = partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
        shapes = [
            jax.ShapeDtypeStruct(shape, narrowed(dtype), sharding=place)
            for shape, dtype, place in self.shapes
        ]
        return jax.jit(program).lower(*shapes)

    def program(self) -> Program[Returned]:
        return Program(store.obtain(self.key, self._lower, self.quick, self.x64).run, self.x64)


def program_for(
    function: Callable[..., Returned], *arguments: object, quick: bool = True, x64: bool = True
) -> Program[Returned]:
    """What `run_compiled` would run, to call many times without looking it up again.

    A `jax.ShapeDtypeStruct` can stand for an array.
    """
    return _Request(function, arguments, quick, x64).program()


def run_compiled(
    function: Callable[..., Returned], *arguments: object, quick: bool = True, x64: bool = True
) -> Returned:
    """`function(*arguments)`, compiled. The results are JAX arrays, and may not be ready yet.

    Args:
        function: a function at the top of a module, which closes over nothing.
        arguments: pytrees. Python numbers are traced; text, functions and objects are static.
        quick: compile in under half the time, for code that runs at about half the speed.
        x64: whether the program may use double precision.
    """
    return program_for(function, *arguments, quick=quick, x64=x64)(*arguments)


def prepare_in_background(
    function: Callable[..., object], *arguments: object, quick: bool = True, x64: bool = True
) -> None:
    """Have another thread load or compile what `run_compiled` will need for such arguments.

    Programs are prepared one at a time. A failure is left for the real call to meet.
    """
    request = _Request(function, arguments, quick, x64)
    if store.is_known(request.key):
        return
    folder.usable_folder()  # If it warns, it does so in the caller's thread.

    def prepare() -> None:
        with _one_in_background, suppress(Exception):
            # A thread does not inherit the settings that `with` gave its parent.
            if not background.leaving.is_set() and jax_settings() == request.settings:
                request.program()

    background.start(prepare)


def _with_keywords(function: Callable[..., Returned], arguments: tuple, keywords: dict) -> Returned:
    return function(*arguments, **keywords)


def compiled(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """On NumPy arguments, run `function` compiled and return NumPy. On JAX ones, just call it."""

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((arguments, keywords))):
            return function(*arguments, **keywords)
        if keywords:
            results = run_compiled(_with_keywords, function, arguments, keywords)
        else:
            results = run_compiled(function, *arguments)
        return jax.tree.map(np.asarray, results)

    return call
