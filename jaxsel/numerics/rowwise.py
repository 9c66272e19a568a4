"""Functions of one row at a time, compiled once for any number of rows."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxsel.numerics.arrays import on_host, padded_to
from jaxsel.runtime.environment import jax_settings
from jaxsel.runtime.programs import Program, is_static, program_for

RowFunction = Callable[..., Sequence[Array] | Array]

_BY_ROW, _COMMON = "by row", "common"
#: So many are packed together: few enough to stay in cache, however long the data.
_BLOCKS_AT_ONCE = 32


@cache
def _block_rows() -> int:
    """On CPU a block stays in cache. An accelerator needs many rows to be kept busy."""
    return 1024 if jax.default_backend() == "cpu" else 65_536


@dataclass(frozen=True)
class _Call:
    """A function, and how to unpack its arguments.

    Each leaf's role is where it is packed and its type, or else None and the static leaf itself.
    """

    function: RowFunction
    structure: PyTreeDef
    roles: tuple[tuple[str | None, object], ...]


@lru_cache(maxsize=256)
def _earlier(call: _Call) -> _Call:
    """The first of the equal calls. Its description is remembered, which saves milliseconds."""
    return call


def _on_block(call: _Call, columns: Array, scalars: Array) -> Array:
    remaining = {_BY_ROW: iter(columns), _COMMON: iter(scalars)}
    leaves = [own if at is None else next(remaining[at]).astype(str(own)) for at, own in call.roles]
    results = call.function(*jax.tree.unflatten(call.structure, leaves))
    return jnp.stack([jnp.broadcast_to(result, columns.shape[1:]) for result in results])


def _blocks(vectors: list[np.ndarray], first: int, last: int, size: int) -> np.ndarray:
    """Rows `first` to `last`, indexed by block, vector and row. There is at least one block."""
    whole, rest = divmod(last - first, size)
    blocks = np.empty((whole + (rest > 0 or whole == 0), len(vectors), size))
    for number, vector in enumerate(vectors):
        blocks[:whole, number] = vector[first : last - rest].reshape(whole, size)
        # The spare rows repeat a real one, so that they are as valid as it is.
        blocks[whole:, number] = vector[0] if len(vector) else 0
        blocks[whole:, number, :rest] = vector[last - rest : last]
    return blocks


def rowwise(function: RowFunction, *arguments: object) -> Array:
    """Several results for each row, indexed by result and then by row.

    On JAX arrays this just calls `function`. On the host it runs one compiled program over blocks
    of a fixed size, each packed into a single array, since every argument of a call has a cost.

    Args:
        function: a JAX function at the top of a module, whose rows do not affect each other.
        arguments: pytrees of vectors over rows, scalars common to all rows, and static objects.
    """
    if not on_host(arguments):
        return function(*arguments)  # type: ignore[return-value]
    leaves, structure = jax.tree.flatten(arguments)
    roles: list[tuple[str | None, object]] = []
    packed: dict[str, list[np.ndarray]] = {_BY_ROW: [], _COMMON: []}
    for leaf in leaves:
        if is_static(leaf):
            roles.append((None, leaf))
            continue
        array = np.asarray(leaf)
        place = _BY_ROW if array.ndim else _COMMON
        roles.append((place, array.dtype.char))
        packed[place].append(array)

    vectors = packed[_BY_ROW]
    rows, size = len(vectors[0]), _block_rows()
    scalars = np.array(packed[_COMMON], float)
    if any(vector.shape != (rows,) for vector in vectors):
        raise ValueError(f"The vectors differ in shape: {[vector.shape for vector in vectors]}.")
    call = _Call(function, structure, tuple(roles))
    with suppress(TypeError):  # A static argument need not be hashable.
        call = _earlier(call)
    program = program_for(_on_block, call, np.empty((len(vectors), size)), scalars)
    results = np.empty((0, rows))
    for first in range(0, max(rows, 1), _BLOCKS_AT_ONCE * size):
        last = min(first + _BLOCKS_AT_ONCE * size, rows)
        # All are started before any is awaited, so that XLA works while Python does.
        started = [program.of_arrays(x, scalars) for x in _blocks(vectors, first, last, size)]
        if first == 0:
            results = np.empty((len(started[0]), rows), started[0].dtype)
        for start, block in zip(range(first, last, size), started, strict=False):
            results[:, start : start + size] = np.asarray(block)[:, : last - start]
    return results  # type: ignore[return-value]


def _on_entries(function: Callable[[Array], Sequence[Array]], entries: Array) -> Array:
    return jnp.stack(function(entries))


@lru_cache(maxsize=8)
def _entry_program(function: RowFunction, size: int, settings: tuple) -> Program[Array]:
    """Looking a program up takes as long as running this one."""
    return program_for(_on_entries, function, np.empty(size), quick=False)


def elementwise(function: Callable[[Array], Sequence[Array]], array: Array) -> Sequence[Array]:
    """As `rowwise`, for a function of the entries of one array, which has many of them.

    The function must accept zero, with which the last block is filled.
    """
    if not on_host(array):
        return function(array)
    entries = array.ravel()
    found: list[Array] = []
    short, long = 2 * _block_rows(), 8 * _block_rows()
    while len(entries) or not found:
        size = long if len(entries) > 2 * short else short
        block, entries = entries[:size], entries[size:]
        program = _entry_program(function, size, jax_settings())
        found.append(program.of_arrays(block if len(block) == size else padded_to(block, size)))
    return list(np.concatenate(found, axis=1)[:, : array.size].reshape(len(found[0]), *array.shape))
