"""A mixture of normals fitted at the posterior's modes, for independence proposals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.mle.optimize import Optimum
from jaxsel.numerics import draws, linalg, normal

#: The most modes that get a component.
MODES = 4
# Each component is itself a mixture over these scales, so the proposal has heavy tails.
_SCALES, _SCALE_SHARES = np.array([1.0, 1.25, 2.5]), np.array([0.88, 0.1, 0.02])
_NEGLIGIBLE = 12.0  # A mode this many log units below the best in mass is left out.


def _times(matrices: Array, vector: Array) -> Array:
    """Each matrix times the vector, as one product."""
    return (matrices.reshape(-1, len(vector)) @ vector).reshape(matrices.shape[:2])


class Proposal(NamedTuple):
    """Components N(mean, root root'), with `whiten` the inverse of `root`."""

    shares: Array
    means: Array
    roots: Array
    whiten: Array
    white_means: Array
    log_heights: Array

    def draw(self, key: Array, widen: float = 1.0) -> Array:
        count, size = self.means.shape
        u = draws.uniform(key, (size + 2,), self.means.dtype)
        component = jnp.minimum(jnp.sum(u[-1] > jnp.cumsum(self.shares)), count - 1)
        scale = jnp.asarray(_SCALES, u.dtype)[jnp.sum(u[-2] > np.cumsum(_SCALE_SHARES)[:-1])]
        noise = widen * scale * draws.normal_from_uniform(u[:size])
        points = self.means + _times(self.roots, noise)
        return points[component]

    def log_density(self, point: Array) -> Array:
        size = len(point)
        white = _times(self.whiten, point) - self.white_means
        squares = jnp.sum(white * white, axis=-1, keepdims=True)
        by_scale = (np.log(_SCALE_SHARES) - size * np.log(_SCALES)).astype(point.dtype)
        terms = by_scale - squares * (0.5 / _SCALES**2).astype(point.dtype)
        terms += (jnp.log(self.shares) + self.log_heights)[:, None]
        return jax.nn.logsumexp(terms) - size * normal.LOG_SQRT_2PI


def normal_mixture(shares: Array, means: Array, precisions: Array) -> Proposal:
    def factorise(precision: Array) -> tuple[Array, Array, Array]:
        factor, identity = linalg.cholesky(precision), jnp.eye(len(precision), dtype=means.dtype)
        return (
            factor,
            linalg.solve_lower(factor, identity, True),
            linalg.half_log_determinant(factor),
        )

    factors, roots, heights = jax.lax.map(factorise, precisions)
    whiten = jnp.swapaxes(factors, 1, 2)
    white_means = jnp.einsum("cij,cj->ci", whiten, means)
    return Proposal(shares / jnp.sum(shares), means, roots, whiten, white_means, heights)


def laplace_mixture(ends: Optimum) -> Proposal:
    """Laplace approximations at the distinct ends of a search, heaviest first.

    A last, spare component has no share; warm-up may fill it. Shares are flatter than the
    modes' masses, so that minor modes are proposed often enough.
    """
    heights = jax.lax.map(
        lambda own: linalg.half_log_determinant(linalg.cholesky(own)), ends.information
    )
    masses = ends.value - heights
    gaps = ends.position[:, None] - ends.position[None]
    distances = jnp.einsum("abi,aij,abj->ab", gaps, ends.information, gaps)
    sound = ends.converged & jnp.isfinite(masses)
    repeated = jnp.any((distances < 0.25) & np.tri(len(masses), k=-1, dtype=bool) & sound, axis=1)
    masses = jnp.where(sound & ~repeated, masses, -jnp.inf)
    order = jnp.argsort(-masses)[:MODES]
    order = jnp.append(order, order[0])
    relative = masses[order] - masses[order[0]]
    shares = jnp.where(relative > -_NEGLIGIBLE, jnp.exp(relative) + 0.02, 0.0)
    shares = shares.at[0].set(1.0).at[-1].set(0.0)
    # Unused components repeat the first; if no climb was sound, that one is a plain sphere.
    order = jnp.where(shares > 0, order, order[0])
    sphere = 100 * jnp.eye(ends.position.shape[1], dtype=shares.dtype)
    precisions = jnp.where(jnp.any(sound), ends.information[order], sphere)
    return normal_mixture(shares, ends.position[order], precisions)
