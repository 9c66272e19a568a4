"""Functions of one row at a time, compiled once for any number of rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxsel.numerics.arrays import on_host
from jaxsel.runtime.programs import is_static, run_compiled

RowFunction = Callable[..., Sequence[Array] | Array]

_BY_ROW, _COMMON = "by row", "common"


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


def _on_block(call: _Call, columns: Array, scalars: Array) -> Array:
    remaining = {_BY_ROW: iter(columns), _COMMON: iter(scalars)}
    leaves = [own if at is None else next(remaining[at]).astype(str(own)) for at, own in call.roles]
    results = call.function(*jax.tree.unflatten(call.structure, leaves))
    return jnp.stack([jnp.broadcast_to(result, columns.shape[1:]) for result in results])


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
        roles.append((place, array.dtype.name))
        packed[place].append(array)

    rows, size = len(packed[_BY_ROW][0]), _block_rows()
    count = max(-(-rows // size), 1)
    columns = np.zeros((len(packed[_BY_ROW]), count * size))
    for column, vector in zip(columns, packed[_BY_ROW], strict=True):
        column[:rows] = vector
    # The spare rows repeat a real one, so that they are as valid as it is.
    columns[:, rows:] = columns[:, :1]
    call = _Call(function, structure, tuple(roles))
    scalars = np.array(packed[_COMMON], float)
    blocks = [run_compiled(_on_block, call, block, scalars) for block in np.hsplit(columns, count)]
    return np.hstack([np.asarray(block) for block in blocks])[:, :rows]  # type: ignore[return-value]
