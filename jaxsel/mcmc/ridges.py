"""Whether a proposal reaches along the posterior's ridges.

A weakly identified correlation has a long, curved ridge. Draws from the proposal seldom land on
its far parts, so they cannot show that a chain which got there would stick. Climbing finds them.
"""

# Here NumPy arrays go through functions that also serve JAX's, and are annotated for those.
# mypy: disable-error-code="arg-type, assignment, return-value"

from collections.abc import Iterator

import numpy as np

from jaxsel.mcmc.proposal import Proposal
from jaxsel.mcmc.target import Ridges
from jaxsel.mle.optimize import hold, newton

_STEP = 1.25  # In the proposal's standard deviations.
_MOST_STEPS = 12
_NEGLIGIBLE = 9.0  # A ridge is followed until its log density has fallen by this.
_ROUGH_TOLERANCE = 0.5


def _crest(
    ridges: Ridges, entry: int, centre: np.ndarray, step: np.ndarray
) -> Iterator[tuple[np.ndarray, float]]:
    """The highest point and its height, at each step of one entry away from the centre."""
    point = centre
    for _ in range(_MOST_STEPS):
        start = np.clip(point + step, *ridges.box)
        box = hold(ridges.box, [entry], start[entry])
        end = newton(ridges.objective, start, box, _ROUGH_TOLERANCE, 10)
        step = end.position - point
        point = end.position
        yield point, float(end.value)


def stickiness(ridges: Ridges, proposal: Proposal) -> float:
    """About what the worst ridge adds to the inefficiency factor of its entry, on the host.

    A chain stays at a point for about as many steps as its weight is times that of the centre.
    """
    centre, root = proposal.means[0], proposal.roots[0]
    top = float(ridges.objective.derivatives(centre).value)
    usual = top - proposal.log_density(centre)
    totals = [0.0]
    for entry in ridges.entries:
        step = _STEP * root @ root[entry] / proposal.spreads[0, entry]
        total = 0.0
        for sign in (-1, 1):
            for count, (point, height) in enumerate(_crest(ridges, entry, centre, sign * step), 1):
                if not height > top - _NEGLIGIBLE:
                    break
                mass = _STEP * np.exp(height - top) / np.sqrt(2 * np.pi)
                stay = np.exp(height - proposal.log_density(point) - usual)
                total += 2 * mass * (count * _STEP) ** 2 * max(stay - 1, 0)
        totals.append(total)
    return float(np.max(totals))
