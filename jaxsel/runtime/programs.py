"""Compiled programs, each made once for a function and the shapes of its arguments."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from jaxsel.runtime.compilation import quick_options

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_programs: dict[Hashable, jax.stages.Compiled] = {}


def is_static(leaf: object) -> bool:
    """Whether a leaf of the arguments is part of the program, as all but numbers and arrays are."""
    return not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float)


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
    leaves, structure = jax.tree.flatten(arguments)
    statics = [leaf if is_static(leaf) else None for leaf in leaves]
    arrays = [x if hasattr(x, "dtype") else np.asarray(x) for x in leaves if not is_static(x)]
    shapes = tuple((array.shape, array.dtype) for array in arrays)
    key = function, structure, tuple(statics), shapes, quick, x64

    def of_arrays(*given: jax.Array) -> Returned:
        remaining = iter(given)
        joined = [next(remaining) if static is None else static for static in statics]
        return function(*jax.tree.unflatten(structure, joined))

    with jax.enable_x64(x64):
        if key not in _programs:
            options = quick_options() if quick else None
            _programs[key] = jax.jit(of_arrays, compiler_options=options).lower(*arrays).compile()
        return _programs[key](*arrays)


def compiled(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """On NumPy arguments, run `function` compiled and return NumPy. On JAX ones, just call it."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments)):
            return function(*arguments, **options)
        return jax.tree.map(np.asarray, run_compiled(function, *arguments, **options))

    return call
