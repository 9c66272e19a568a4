"""Compiled programs over a batch of replications."""

import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import lax


def over_batch(function: Callable, platform: str) -> Callable:
    """`function` for arguments with a leading axis over replications.

    That is `vmap` on an accelerator. On CPU a loop is faster: one data set stays in cache, and no
    replication waits for the slowest to converge.
    """
    if platform == "cpu":
        return lambda *arguments: lax.map(lambda each: function(*each), arguments)
    return jax.vmap(function)


class Programs:
    """Compiles each function once per shape and device, however many threads ask at once."""

    def __init__(self) -> None:
        self._compiled: dict[Hashable, jax.stages.Compiled] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def __len__(self) -> int:
        return len(self._compiled)

    def call(
        self, name: Hashable, function: Callable, device: jax.Device, *arguments: object
    ) -> Any:
        """Run `function`, which `name` must identify, on a device. The results stay there."""
        arguments = jax.device_put(arguments, device)
        leaves, tree = jax.tree.flatten(arguments)
        signature = name, device, tree, tuple(np.shape(leaf) for leaf in leaves)
        with self._locks.setdefault(signature, threading.Lock()):
            if signature not in self._compiled:
                self._compiled[signature] = jax.jit(function).lower(*arguments).compile()
        return self._compiled[signature](*arguments)
