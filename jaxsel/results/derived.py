"""A user's function of the parameters by label."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsel.exceptions import OptionError, suggestion
from jaxsel.results.quantities import Programs, Quantity, Traced, Vectors, in_blocks
from jaxsel.runtime.entry import double_precision

Derivation = Callable[[Mapping[str, Array]], Mapping[str, ArrayLike]]

_DRAWS_AT_ONCE, _DIRECTIONS_AT_ONCE = 1024, 8


class Labelled(dict):
    """Parameter values by label, as a function passed to `derive` receives them."""

    def __missing__(self, label: str) -> Array:
        raise OptionError(f"There is no parameter {label!r}. {suggestion(label, self)}")


@dataclass(frozen=True, eq=False)
class _Arithmetic:
    """A function of scalars alone, run an operation at a time, so no program depends on the model.

    Attributes:
        used: the places of the parameters that it reads.
    """

    function: Callable[[Sequence[Array]], list[Array]]
    used: list[int]

    def _of_used(self, vectors: Vectors) -> Callable[..., list[Array]]:
        def function(*own: Array) -> list[Array]:
            values = list(vectors.values[0, :-2])
            for place, value in zip(self.used, own, strict=True):
                values[place] = value
            return self.function(values)

        return function

    def at(self, vectors: Vectors, draws: slice) -> np.ndarray:
        values, function = vectors.values[draws][:, self.used], jax.vmap(self._of_used(vectors))
        with double_precision():
            blocks = [np.array(function(*x.T)) for x in in_blocks(values, _DRAWS_AT_ONCE)]
        return np.hstack(blocks)[:, : len(values)]

    def jacobian(self, vectors: Vectors) -> tuple[np.ndarray, np.ndarray]:
        function, point = self._of_used(vectors), tuple(vectors.values[0, self.used])
        along = jax.vmap(lambda *direction: jax.jvp(function, point, direction), 0, (None, 0))
        with double_precision():
            blocks = [along(*x.T) for x in in_blocks(np.eye(len(point)), _DIRECTIONS_AT_ONCE)]
        values = np.array(blocks[0][0])
        jacobian = np.zeros((len(values), vectors.values.shape[1]))
        jacobian[:, self.used] = np.hstack([np.array(x) for _, x in blocks])[:, : len(point)]
        return values, jacobian

    def total_gradient(self, vectors: Vectors, shares: np.ndarray) -> tuple[float, np.ndarray]:
        values, jacobian = self.jacobian(vectors)
        return values @ shares, shares @ jacobian


def derived_quantity(function: Derivation, labels: Sequence[str]) -> tuple[list[str], Quantity]:
    """The names of what a function returns, and a quantity with a row for each."""
    names: list[str] = []

    def listed(values: Sequence[Array] | Array) -> list[Array]:
        found = function(Labelled(zip(labels, values[: len(labels)], strict=True)))
        if not (isinstance(found, Mapping) and found) or any(map(jnp.ndim, found.values())):
            raise OptionError("The function must return a dict of named scalars.")
        names[:] = found
        return [jnp.asarray(value, float) for value in found.values()]

    try:
        with double_precision():
            trace = jax.make_jaxpr(listed)([np.float64(0)] * len(labels)).jaxpr
    except jax.errors.JAXTypeError:
        raise OptionError(
            "The function must use jax.numpy, and not numpy, scipy, math or `if`, on the "
            "parameters. Write `import jax.numpy as jnp`, then jnp.exp for np.exp, jnp.where "
            "for `if`, and so on."
        ) from None
    read = {id(x) for step in trace.eqns for x in step.invars} | set(map(id, trace.outvars))
    used = [place for place, x in enumerate(trace.invars) if id(x) in read]
    if used and not any(getattr(x.aval, "shape", ()) for step in trace.eqns for x in step.outvars):
        return list(names), _Arithmetic(listed, used)
    return list(names), Traced(Programs(lambda vector, _: jnp.array(listed(vector))), ())
