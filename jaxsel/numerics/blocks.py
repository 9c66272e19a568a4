"""Sums over many rows, taken in blocks that fit a CPU's cache and need little memory."""

import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsel.numerics.arrays import on_host

Data = TypeVar("Data")
Total = TypeVar("Total")

_BLOCK_ROWS = 4096


def _cut(cut: Callable[[Array], Array], data: Data) -> Data:
    """Numbers that are common to all rows stay as they are."""
    return jax.tree.map(lambda x: cut(x) if getattr(x, "ndim", 0) else x, data)


def _sum_on_host(function: Callable[[Data], Total], data: Data, rows: int) -> Total:
    def block(start: int) -> Total:
        return function(_cut(lambda x: x[..., start : start + size], data))

    size = _BLOCK_ROWS * (2 if jax.default_backend() == "cpu" else 64)
    total = block(0)
    for start in range(size, rows, size):
        total = jax.tree.map(operator.add, total, block(start))
    return total


def sum_over_blocks(function: Callable[[Data], Total], data: Data) -> Total:
    """`function(data)`, for a function that sums over the last axis of all the arrays in `data`."""
    rows = jax.tree.leaves(data)[0].shape[-1]
    if rows <= 2 * _BLOCK_ROWS:
        return function(data)
    if on_host(data):
        return _sum_on_host(function, data, rows)
    if rows <= 4 * _BLOCK_ROWS or jax.default_backend() != "cpu":
        return function(data)
    size = next((n for n in range(_BLOCK_ROWS, _BLOCK_ROWS // 8, -1) if rows % n == 0), rows)

    def block(start: Array) -> Total:
        return function(_cut(lambda x: lax.dynamic_slice_in_dim(x, start, size, -1), data))

    return jax.tree.map(lambda parts: parts.sum(axis=0), lax.map(block, jnp.arange(0, rows, size)))
