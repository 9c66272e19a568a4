"""Sums over many rows, taken in blocks that fit a CPU's cache and need little memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_BLOCK_ROWS = 4096


def sum_over_blocks(function: Callable[[Any], Any], data: Any) -> Any:
    """`function(data)`, for a function that sums over the last axis of all the arrays in `data`."""
    rows = jax.tree.leaves(data)[0].shape[-1]
    if rows <= 4 * _BLOCK_ROWS or jax.default_backend() != "cpu":
        return function(data)
    size = next((n for n in range(_BLOCK_ROWS, _BLOCK_ROWS // 8, -1) if rows % n == 0), rows)

    def block(start: Array) -> Any:
        return function(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size, -1), data))

    return jax.tree.map(lambda parts: parts.sum(axis=0), lax.map(block, jnp.arange(0, rows, size)))
