"""Numbers that depend on the parameters, with their derivatives.

A `Linked` quantity is a small JAX function of a row's indices. The indices are linear in the
parameters, so NumPy computes them, and the compiled program knows nothing of formulas or data.
A `Traced` one is any JAX function of the whole vector, and is compiled for each use.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxsel.exceptions import OptionError
from jaxsel.runtime.entry import double_precision
from jaxsel.runtime.programs import program_for

#: Labels that stand for plain numbers, wherever a parameter's label is asked for.
ZERO, ONE = "(zero)", "(one)"
#: The blocks that programs are compiled for: rows at one vector, and rows by draws.
BLOCK_ROWS, BLOCK_SHAPE = 2048, (128, 64)
#: Smaller ones, where filling up a block would cost more than the calls do.
_COSTLY_ROWS, _COSTLY_SHAPE = 64, (4, 64)

#: Nested arrays, dense or sparse, each with a leading axis over rows.
Inputs: TypeAlias = np.ndarray | csr_array | Sequence["Inputs"] | Mapping[str, "Inputs"]
#: From indices, of shape (index, row), and scalar parameters to a number for each row, by JAX. It
#: is a frozen dataclass or a function that closes over nothing, so equal ones share a program.
Link = Callable[[Array, Array], Array]


class Vectors:
    """A row per draw, or one for a fit: the parameters, any extra draws, and then zero and one."""

    def __init__(
        self, labels: Iterable[str], values: np.ndarray, extras: Mapping[str, np.ndarray]
    ) -> None:
        widths = dict.fromkeys(labels, 1) | {name: own.shape[1] for name, own in extras.items()}
        widths |= {ZERO: 1, ONE: 1}
        ends = np.cumsum(list(widths.values()))
        self._places = {
            name: np.arange(end - width, end)
            for (name, width), end in zip(widths.items(), ends, strict=True)
        }
        self.values = np.hstack([values, *extras.values(), np.tile([0.0, 1.0], (len(values), 1))])

    def including(self, extras: Mapping[str, np.ndarray]) -> "Vectors":
        """With further extra draws."""
        own = {name: self.values[:, places] for name, places in list(self._places.items())[:-2]}
        return Vectors((), self.values[:, :0], own | dict(extras))

    def places(self, labels: Sequence[str]) -> np.ndarray:
        """The columns of some labels. That of an extra draw has several."""
        try:
            return np.concatenate([np.zeros(0, int), *(self._places[label] for label in labels)])
        except KeyError as error:
            raise OptionError(
                f"This needs the parameter {error.args[0]!r}, which this result does not have."
            ) from None


class Quantity(Protocol):
    """A number for each of some rows. Derivatives are at the first vector, in all its entries."""

    def at(self, vectors: Vectors, draws: slice) -> np.ndarray:
        """The values, of shape (row, draw)."""

    def jacobian(self, vectors: Vectors) -> tuple[np.ndarray, np.ndarray]:
        """Each row's value and gradient."""

    def total_gradient(self, vectors: Vectors, shares: np.ndarray) -> tuple[float, np.ndarray]:
        """The weighted sums of those."""


class Piece(NamedTuple):
    """What is added to one index: `matrix` times the parameters that `labels` name."""

    target: int
    matrix: csr_array | np.ndarray
    labels: Sequence[str]

    def at(self, vectors: Vectors, draws: slice) -> np.ndarray:
        return self.matrix @ vectors.values[draws, vectors.places(self.labels)].T


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Slope:
    """A link's rate of change, at the first half of the indices, as they move by the second."""

    link: Link

    def __call__(self, indices: Array, scalars: Array) -> Array:
        centre, direction = jnp.split(indices, 2)
        return jax.jvp(lambda at: self.link(at, scalars), (centre,), (direction,))[1]


class Costly:
    """Marks a link that integrates over many points on each row."""


def _is_costly(link: Link) -> bool:
    return isinstance(link.link if isinstance(link, Slope) else link, Costly)


def _at_one_vector(link: Link, indices: Array, scalars: Array) -> Array:
    return link(indices, scalars)


def _at_draws(link: Link, indices: Array, scalars: Array) -> Array:
    return jax.vmap(link, (2, 0), 1)(indices, scalars)


def _with_derivatives(link: Link, indices: Array, scalars: Array) -> Array:
    """The values, then a row of derivatives for each index and for each scalar."""
    count = len(indices)

    def shifted(shift: Array) -> tuple[Array, Array]:
        values = link(indices + shift[:count, None], scalars + shift[count:])
        return values, values

    slopes, values = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(count + len(scalars)))
    return jnp.vstack([values, slopes.T])


def in_blocks(array: np.ndarray, size: int, axis: int = 0) -> list[np.ndarray]:
    """Equal blocks along an axis. The last is filled up with repeats, which are as valid as any."""
    whole = array.shape[axis] // size * size
    blocks = np.split(array, range(size, whole + 1, size), axis)
    rest = blocks.pop()
    if rest.shape[axis]:
        blocks.append(np.take(rest, np.arange(size), axis, mode="clip"))
    return blocks


def _over_rows(
    function: Callable[[Link, Array, Array], Array],
    link: Link,
    indices: np.ndarray,
    scalars: np.ndarray,
) -> np.ndarray:
    blocks = in_blocks(indices, _COSTLY_ROWS if _is_costly(link) else BLOCK_ROWS, 1)
    run = program_for(function, link, blocks[0], scalars)
    results = [np.asarray(run(link, block, scalars)) for block in blocks]
    return np.concatenate(results, -1)[..., : indices.shape[1]]


def _over_rows_and_draws(link: Link, indices: np.ndarray, scalars: np.ndarray) -> np.ndarray:
    height, width = _COSTLY_SHAPE if _is_costly(link) else BLOCK_SHAPE
    columns, stacks = in_blocks(indices, width, 2), in_blocks(scalars, width)
    run = program_for(_at_draws, link, in_blocks(columns[0], height, 1)[0], stacks[0], quick=False)
    results = [
        np.vstack([run(link, block, stack) for block in in_blocks(column, height, 1)])
        for column, stack in zip(columns, stacks, strict=True)
    ]
    return np.hstack(results)[: indices.shape[1], : indices.shape[2]]


@dataclass(frozen=True, eq=False)
class Linked:
    """A link of indices that are sums of pieces, and of the parameters labelled `scalars`.

    Without a link, the quantity is its one index.
    """

    link: Link | None
    pieces: Sequence[Piece]
    scalars: Sequence[str]

    def _indices(self, vectors: Vectors, draws: slice) -> np.ndarray:
        count = 1 + max(piece.target for piece in self.pieces)
        indices = np.zeros((count, self.pieces[0].matrix.shape[0], len(vectors.values[draws])))
        for piece in self.pieces:
            indices[piece.target] += piece.at(vectors, draws)
        return indices

    def at(self, vectors: Vectors, draws: slice) -> np.ndarray:
        indices = self._indices(vectors, draws)
        if self.link is None:
            return indices[0]
        scalars = vectors.values[draws, vectors.places(self.scalars)]
        if len(vectors.values) == 1:
            return _over_rows(_at_one_vector, self.link, indices[..., 0], scalars[0])[:, None]
        return _over_rows_and_draws(self.link, indices, scalars)

    def _derivatives(self, vectors: Vectors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By row: the values, their derivatives in each index, and those in each scalar."""
        indices = self._indices(vectors, slice(1))[..., 0]
        if self.link is None:
            return indices[0], np.ones_like(indices), indices[:0]
        scalars = vectors.values[0, vectors.places(self.scalars)]
        found = _over_rows(_with_derivatives, self.link, indices, scalars)
        return found[0], found[1 : 1 + len(indices)], found[1 + len(indices) :]

    def jacobian(self, vectors: Vectors) -> tuple[np.ndarray, np.ndarray]:
        values, in_indices, in_scalars = self._derivatives(vectors)
        jacobian = np.zeros((len(values), vectors.values.shape[1]))
        for target, matrix, labels in self.pieces:
            dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
            jacobian[:, vectors.places(labels)] += in_indices[target, :, None] * dense
        for place, slopes in zip(vectors.places(self.scalars), in_scalars, strict=True):
            jacobian[:, place] += slopes
        return values, jacobian

    def total_gradient(self, vectors: Vectors, shares: np.ndarray) -> tuple[float, np.ndarray]:
        values, in_indices, in_scalars = self._derivatives(vectors)
        gradient = np.zeros(vectors.values.shape[1])
        for target, matrix, labels in self.pieces:
            gradient[vectors.places(labels)] += (shares * in_indices[target]) @ matrix
        np.add.at(gradient, vectors.places(self.scalars), in_scalars @ shares)
        return values @ shares, gradient


class Tangent:
    """The rates at which a linked quantity changes, as its indices move in various ways."""

    def __init__(self, centre: Linked) -> None:
        self.centre = centre
        self._place: tuple[Vectors, slice] | None = None
        self._partials: dict[int, np.ndarray] = {}

    def along(self, rates: Sequence[Piece]) -> Linked:
        centre, rows = self.centre, rates[0].matrix.shape[0]
        if centre.link is None:
            return Linked(None, rates, ())
        count = 1 + max(piece.target for piece in centre.pieces)
        # The empty piece makes room for the rates of the last indices, if they do not move.
        moves = [*rates, Piece(count - 1, np.zeros((rows, 0)), ())]
        moves = [piece._replace(target=count + piece.target) for piece in moves]
        return Linked(Slope(centre.link), [*centre.pieces, *moves], centre.scalars)

    def partial(self, target: int, vectors: Vectors, draws: slice) -> np.ndarray:
        """The derivative in one index. Those at the latest draws are kept for the next variable."""
        if self._place != (vectors, draws):
            self._place = vectors, draws
            self._partials = {}
        if target not in self._partials:
            unit = Piece(target, np.ones((self.centre.pieces[0].matrix.shape[0], 1)), [ONE])
            self._partials[target] = self.along([unit]).at(vectors, draws)
        return self._partials[target]


@dataclass(frozen=True, eq=False)
class Rate:
    """One of those, for indices that move by the sums of `pieces`."""

    tangent: Tangent
    pieces: Sequence[Piece]

    def at(self, vectors: Vectors, draws: slice) -> np.ndarray:
        first, *others = (
            self.tangent.partial(piece.target, vectors, draws) * piece.at(vectors, draws)
            for piece in self.pieces
        )
        return sum(others, first)

    def jacobian(self, vectors: Vectors) -> tuple[np.ndarray, np.ndarray]:
        return self.tangent.along(self.pieces).jacobian(vectors)

    def total_gradient(self, vectors: Vectors, shares: np.ndarray) -> tuple[float, np.ndarray]:
        return self.tangent.along(self.pieces).total_gradient(vectors, shares)


@dataclass(frozen=True, eq=False)
class Programs:
    """A JAX function of (vector, inputs), compiled in two forms for as long as this is kept."""

    function: Callable[[Array, Inputs], Array]

    @cached_property
    def at_each(self) -> Callable[[np.ndarray, Inputs], Array]:
        return jax.jit(lambda stack, own: jax.lax.map(lambda x: self.function(x, own), stack))

    @cached_property
    def linearised(self) -> Callable[[np.ndarray, Inputs], tuple[Array, Array]]:
        return jax.jit(jax.jacfwd(lambda x, own: (self.function(x, own),) * 2, has_aux=True))


@dataclass(frozen=True, eq=False)
class Traced:
    """Any function of the parameters and extra draws, at some inputs."""

    programs: Programs
    inputs: Inputs

    def at(self, vectors: Vectors, draws: slice) -> np.ndarray:
        with double_precision():
            return np.asarray(self.programs.at_each(vectors.values[draws, :-2], self.inputs)).T

    def jacobian(self, vectors: Vectors) -> tuple[np.ndarray, np.ndarray]:
        with double_precision():
            jacobian, values = self.programs.linearised(vectors.values[0, :-2], self.inputs)
        return np.asarray(values), np.pad(np.asarray(jacobian), ((0, 0), (0, 2)))

    def total_gradient(self, vectors: Vectors, shares: np.ndarray) -> tuple[float, np.ndarray]:
        values, jacobian = self.jacobian(vectors)
        return values @ shares, shares @ jacobian
