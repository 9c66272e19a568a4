"""Independence proposals: a mixture fitted at the posterior's modes, and then to its moments.

All of it can be traced, and runs on the host when given NumPy arrays.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import special

from jaxsel.mcmc.padding import Spare
from jaxsel.mcmc.target import GROUP
from jaxsel.mle.optimize import Optimum
from jaxsel.numerics import draws, linalg, normal
from jaxsel.numerics.arrays import choose, fori_loop, item, map_stack, namespace, on_host, replaced

#: The most modes that get a component.
MODES = 4
#: The times that a proposal is refitted.
ROUNDS = 3
# For heavy tails, a component's draws are widened by one of these scales, or else stretched along
# the line on which one entry of the point moves the others.
_SCALES, _SCALE_SHARES = np.array([1.0, 1.25, 2.5]), np.array([0.73, 0.1, 0.02])
_STRETCH = 2.5
_STRETCH_SHARE = 1 - float(_SCALE_SHARES.sum())
_NEGLIGIBLE = 12.0  # A mode this many log units below the best in mass is left out.
_EXTRA_SHARE = 0.02  # So that minor modes are proposed often enough.


def _times(matrices: Array, vectors: Array) -> Array:
    """Each matrix times each vector, by vector and then by matrix, as one product."""
    count, size, _ = matrices.shape
    return (vectors @ matrices.reshape(-1, size).T).reshape(-1, count, size)


def _log_sum(terms: Array) -> Array:
    """Of the exponentials along the last axis."""
    xp = namespace(terms)
    top = xp.maximum(terms.max(axis=-1), xp.finfo(terms.dtype).min)
    return top + xp.log(xp.exp(terms - top[..., None]).sum(axis=-1))


def _shares_of(logs: Array) -> Array:
    return namespace(logs).exp(logs - _log_sum(logs)[..., None])


def _pick(shares: Array, u: Array) -> Array:
    return (u[:, None] > shares.cumsum()[:-1]).sum(axis=1)


class Proposal(NamedTuple):
    """Components around N(mean, root root'), along the first axis of every field.

    Attributes:
        whiten: the inverse of `root`.
        spreads: the standard deviation of each entry.
        stretches: each entry's share of the stretched draws. One with none is held at zero.
    """

    shares: Array
    means: Array
    roots: Array
    whiten: Array
    white_means: Array
    log_heights: Array
    spreads: Array
    stretches: Array

    @property
    def moving(self) -> Array:
        """Which entries are not held at zero."""
        return self.stretches[0] > 0

    @property
    def uniform_count(self) -> int:
        """The uniform numbers that a draw takes."""
        return self.means.shape[1] + 2

    def _kind_shares(self) -> Array:
        """Of each scale, and then of each stretch."""
        scaled = _SCALE_SHARES.astype(self.means.dtype)
        return namespace(self).concatenate([scaled, _STRETCH_SHARE * self.stretches[0]])

    def from_uniform(self, u: Array, widen: float = 1.0) -> Array:
        """A point for each row of uniform numbers."""
        xp = namespace(self, u)
        size = self.means.shape[1]
        component = _pick(self.shares, u[:, size])
        kind = _pick(self._kind_shares(), u[:, size + 1])
        stretched = kind >= len(_SCALES)
        scale = xp.asarray(_SCALES, u.dtype)[xp.where(stretched, 0, kind)]
        quantile = special.ndtri if on_host(u) else draws.normal_from_uniform
        noise = widen * scale[:, None] * quantile(u[:, :size]) * self.moving
        entry = xp.maximum(kind - len(_SCALES), 0)
        line = self.roots[component, entry] / self.spreads[component, entry][:, None]
        along = (_STRETCH - 1) * (noise * line).sum(axis=1) * stretched
        points = self.means + _times(self.roots, noise + along[:, None] * line)
        return points[xp.arange(len(u)), component]

    def draw(self, key: Array, widen: float = 1.0) -> Array:
        u = draws.uniform(key, (1, self.uniform_count), self.means.dtype)
        return self.from_uniform(u, widen)[0]

    def whitened(self, points: Array) -> Array:
        """By point and component."""
        return _times(self.whiten, points) - self.white_means

    def log_parts(self, points: Array) -> Array:
        """By point and component, the log of its share times its density."""
        xp = namespace(self, points)
        size = self.moving.sum(dtype=points.dtype)
        squares = (self.whitened(points) ** 2).sum(axis=-1, keepdims=True)
        scales = _SCALES.astype(points.dtype)
        scaled = -size * np.log(scales) - squares * (0.5 / scales**2)
        along = (points[:, None] - self.means) / self.spreads
        stretched = 0.5 * ((1 - _STRETCH**-2) * along**2 - squares) - float(np.log(_STRETCH))
        terms = xp.concatenate([scaled, stretched], axis=-1) + xp.log(self._kind_shares())
        return _log_sum(terms) + xp.log(self.shares) + self.log_heights - size * normal.LOG_SQRT_2PI

    def log_densities(self, points: Array) -> Array:
        return _log_sum(self.log_parts(points))

    def log_density(self, point: Array) -> Array:
        return self.log_densities(point[None])[0]


def accepts(log_u: Array, trial_log_weight: Array, log_weight: Array) -> Array:
    """Metropolis's rule. A point's weight is its posterior density over the proposal's."""
    return log_u < trial_log_weight - log_weight


def normal_mixture(
    shares: Array, means: Array, precisions: Array, stretches: Array | None = None
) -> Proposal:
    """A held entry has no stretch, a mean of zero, and a row of the identity for its precision."""
    xp = namespace(shares, means, precisions)
    size = means.shape[1]
    if stretches is None:
        # The parameters of the errors come last in a point, and are the most often skewed.
        falling = 1 / np.arange(size, 0, -1) ** 2
        stretches = xp.asarray(0.7 * falling / falling.sum() + 0.3 / size, means.dtype)

    def factorise(precision: Array) -> tuple[Array, Array, Array]:
        factor = linalg.cholesky(precision)
        root = linalg.solve_lower(factor, xp.eye(size, dtype=means.dtype), True)
        return factor.T, root, xp.log(factor.diagonal()).sum()

    whiten, roots, heights = map_stack(factorise, precisions)
    return Proposal(
        shares / shares.sum(),
        means,
        roots,
        whiten,
        xp.einsum("cij,cj->ci", whiten, means),
        heights,
        xp.sqrt((roots**2).sum(axis=-1)),
        xp.broadcast_to(stretches, means.shape),
    )


def with_spare(proposal: Proposal, spare: Spare) -> Proposal:
    """On the host, the proposal for padded points."""
    precisions = spare.insert_square(proposal.whiten.swapaxes(1, 2) @ proposal.whiten)
    stretches = spare.insert(proposal.stretches[0])
    return normal_mixture(proposal.shares, spare.insert(proposal.means), precisions, stretches)


def laplace_mixture(ends: Optimum) -> Proposal:
    """Laplace approximations at the distinct ends of a search, heaviest first.

    A last, spare component has no share; the chains' warm-up may fill it.
    """
    xp = namespace(ends)
    heights = map_stack(lambda own: xp.log(linalg.cholesky(own).diagonal()).sum(), ends.information)
    masses = ends.value - heights
    gaps = ends.position[:, None] - ends.position[None]
    distances = xp.einsum("abi,aij,abj->ab", gaps, ends.information, gaps)
    sound = ends.converged & xp.isfinite(masses)
    repeated = xp.any((distances < 0.25) & np.tri(len(masses), k=-1, dtype=bool) & sound, axis=1)
    masses = xp.where(sound & ~repeated, masses, -xp.inf)
    order = xp.argsort(-masses)[:MODES]
    order = xp.append(order, order[0])
    relative = masses[order] - masses[order[0]]
    shares = xp.where(relative > -_NEGLIGIBLE, xp.exp(relative) + _EXTRA_SHARE, 0.0)
    shares = replaced(replaced(shares, 0, 1.0), -1, 0.0)
    # Unused components repeat the first; if no climb was sound, that one is a plain sphere.
    order = xp.where(shares > 0, order, order[0])
    sphere = 100 * xp.eye(ends.position.shape[1], dtype=shares.dtype)
    precisions = xp.where(xp.any(sound), ends.information[order], sphere)
    return normal_mixture(shares, ends.position[order], precisions)


def _shrunk(estimate: Array, noise: Array) -> Array:
    """Towards zero, as far as its expected squared error explains it (James and Stein, 1961)."""
    xp = namespace(estimate)
    signal = xp.maximum((estimate**2).sum(), xp.finfo(estimate.dtype).tiny)
    return estimate * xp.maximum(signal - noise, 0) / signal


def _moved_moments(white: Array, excess: Array) -> tuple[Array, Array]:
    """The mean and covariance of points whose weights exceed a standard normal's by `excess`.

    That normal's moments are known, so a posterior close to it is matched with little noise.
    """
    xp = namespace(white)
    squares = (white**2).sum(axis=1)
    mean = _shrunk(excess @ white, excess**2 @ squares)
    change = (white.T * excess) @ white - xp.outer(mean, mean)
    return mean, xp.eye(len(mean), dtype=mean.dtype) + _shrunk(change, excess**2 @ squares**2)


def _refit(proposal: Proposal, points: Array, log_posterior: Array) -> tuple[Proposal, Array]:
    """Move each component to the importance-weighted moments of its share of the posterior."""
    xp = namespace(proposal, points)
    parts = proposal.log_parts(points).T
    log_proposal = _log_sum(parts.T)
    weights = _shares_of(log_posterior - log_proposal)
    own_weights = weights * xp.exp(parts - log_proposal)
    masses = own_weights.sum(axis=1)

    def moved(arguments: tuple[Proposal, Array, Array]) -> tuple[Array, Array]:
        own, white, posterior = arguments
        standard = _shares_of(-0.5 * (white**2).sum(axis=1) - log_proposal)
        mean, covariance = _moved_moments(white, posterior / posterior.sum() - standard)
        new = own.means + own.roots @ mean, own.whiten.T @ linalg.inverse(covariance) @ own.whiten
        return choose(xp.isfinite(new[1].sum()), new, (own.means, own.whiten.T @ own.whiten))

    whites = proposal.whitened(points).swapaxes(0, 1)
    means, precisions = map_stack(moved, (proposal, whites, own_weights))
    effective = 1 / (weights @ weights)
    trust = effective / (effective + 20)
    shares = trust * (masses + _EXTRA_SHARE) + (1 - trust) * proposal.shares
    new = normal_mixture(shares * (proposal.shares > 0), means, precisions, proposal.stretches[0])
    sound = xp.isfinite(new.shares.sum() + new.roots.sum())
    return choose(sound, new, proposal), xp.where(sound, effective / len(points), 0)


def round_size(warmup_points: int) -> int:
    """The draws in a round of refitting: about its part of the warm-up's, in whole groups."""
    return GROUP * (min(max(warmup_points // ROUNDS, 256), 4096) // GROUP)


def refitted(
    proposal: Proposal, uniforms: Array, log_posterior: Callable[[Array], Array]
) -> tuple[Proposal, Array]:
    """The proposal after rounds of importance sampling, and the last one's effective share.

    Args:
        proposal: where to start.
        uniforms: by round and draw, the numbers for `Proposal.from_uniform`.
        log_posterior: of each of several points.
    """

    def one_round(number: Array, last: tuple[Proposal, Array]) -> tuple[Proposal, Array]:
        points = last[0].from_uniform(item(uniforms, number))
        return _refit(last[0], points, log_posterior(points))

    return fori_loop(len(uniforms), one_round, (proposal, 0 * proposal.shares[0]))
