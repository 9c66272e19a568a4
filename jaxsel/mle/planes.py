"""Maximisation over the positions that satisfy some linear equations.

The objective is read at a position's projection onto that plane. So positions keep their length
and meaning, and the same compiled programs serve with and without constraints.
"""

from typing import NamedTuple

from jax import Array

from jaxsel.mle.derivatives import Derivatives
from jaxsel.mle.optimize import Objective
from jaxsel.numerics.arrays import namespace


class Plane(NamedTuple):
    """The positions `projection @ x + shift`. `involved` marks the blocks of the equations."""

    projection: Array
    shift: Array
    involved: Array

    def nearest(self, positions: Array) -> Array:
        """Along the last axis."""
        return positions @ self.projection + self.shift

    def along(self, matrix: Array) -> Array:
        """A symmetric matrix, without what it holds across the plane."""
        return self.projection @ matrix @ self.projection

    def information(self, matrix: Array) -> Array:
        """As `along`, with a curvature of like size across the plane, so that it has an inverse."""
        xp = namespace(self, matrix)
        size = xp.max(xp.abs(xp.diagonal(matrix)) * self.involved)
        across = xp.eye(len(matrix), dtype=matrix.dtype) - self.projection
        return self.along(matrix) + xp.where(size > 0, size, 1) * across

    def confined(self, objective: Objective) -> Objective:
        def derivatives(position: Array) -> Derivatives:
            value, gradient, hessian = objective.derivatives(self.nearest(position))
            return Derivatives(value, self.projection @ gradient, -self.information(-hessian))

        return Objective(lambda position: objective.value(self.nearest(position)), derivatives)


def plane_of(rows: Array, targets: Array, involved: Array) -> Plane:
    """Where `rows @ position == targets`. The rows are linearly independent."""
    xp = namespace(rows, targets)
    done = xp.zeros((0, rows.shape[1] + 1), rows.dtype)
    for equation in xp.column_stack([rows, targets]):
        # Gram and Schmidt's method, whose second pass removes the rounding of the first.
        for _ in range(2):
            equation = equation - (done[:, :-1] @ equation[:-1]) @ done
        done = xp.vstack([done, equation / xp.linalg.norm(equation[:-1])])
    normals, distances = done[:, :-1], done[:, -1]
    projection = xp.eye(rows.shape[1], dtype=rows.dtype) - normals.T @ normals
    return Plane(projection, distances @ normals, involved)
