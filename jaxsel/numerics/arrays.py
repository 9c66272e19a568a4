"""One piece of mathematics for two kinds of array.

Given JAX arrays, a function built on this module can be traced, compiled and vmapped. Given NumPy
arrays it runs *on the host*: its loops are Python's, and nothing is compiled for its shapes.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

#: An array of either kind.
Values = Array | np.ndarray
SameKind = TypeVar("SameKind", Array, np.ndarray)
State = TypeVar("State")
Item = TypeVar("Item")


def on_host(*trees: object) -> bool:
    """Whether no JAX array is among these."""
    return not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(trees))


def namespace(*trees: object) -> ModuleType:
    """NumPy on the host, and else `jax.numpy`."""
    return np if on_host(*trees) else jnp


def replaced(array: Array, index: object, values: object) -> Array:
    """A copy of `array` with `values` at `index`."""
    xp = namespace(array, index, values)
    if xp is jnp:
        return xp.asarray(array).at[index].set(values)
    copy = xp.array(array)
    copy[index] = values
    return copy


def group_sums(rows: Array, groups: Array, count: int) -> Array:
    """The sums over the last axis, by group."""
    xp = namespace(rows, groups)
    if xp is jnp:
        return xp.moveaxis(jax.ops.segment_sum(xp.moveaxis(rows, -1, 0), groups, count), 0, -1)
    return xp.apply_along_axis(lambda row: xp.bincount(groups, row, count), -1, rows)


def cond(condition: object, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    if isinstance(condition, Array):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def while_loop(
    test: Callable[[State], Array], body: Callable[[State], State], state: State
) -> State:
    if not on_host(state):
        return lax.while_loop(test, body, state)
    while test(state):
        state = body(state)
    return state


def fori_loop(count: int | Array, body: Callable[[Array, State], State], state: State) -> State:
    if not on_host(count, state):
        return lax.fori_loop(0, count, body, state)
    for number in namespace(state).arange(count):
        state = body(number, state)
    return state


def map_stack(function: Callable[[Item], State], stack: Item) -> State:
    """`function` of each item along the first axis, one at a time, stacked."""
    if not on_host(stack):
        return lax.map(function, stack)
    return stacked([function(item(stack, k)) for k in range(len(jax.tree.leaves(stack)[0]))])


def item(stack: Item, number: int | Array | slice) -> Item:
    """One item of a pytree whose arrays have a leading axis."""
    return jax.tree.map(lambda field: field[number], stack)


def stacked(items: list[Item]) -> Item:
    """The inverse of `item`."""
    return jax.tree.map(lambda *fields: namespace(fields).stack(fields), *items)


def choose(condition: Array, new: State, old: State) -> State:
    """`new` if the condition holds, else `old`, over a whole pytree."""
    return jax.tree.map(lambda a, b: namespace(condition, a, b).where(condition, a, b), new, old)


def roomy_size(count: int, least: int) -> int:
    """The size to pad to, so that similar counts share a program: `least` times a power of two."""
    return least << (max(count - 1, 0) // least).bit_length()


def roomy_rows(count: int) -> int:
    """As `roomy_size`, with finer steps where the spare rows would cost more than compiling."""
    step = roomy_size(count, 256) // (1 if count <= 16_384 else 16)
    return -(-count // step) * step


def padded_to(array: Array, *shape: int) -> Array:
    """A host array with zeros added along its first axes."""
    larger = namespace(array).zeros((*shape, *array.shape[len(shape) :]), array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger
