"""Exact draws of an outcome's error, on rows whose selection error is known to lie below an edge.

They are made on the host, so nothing is compiled for the number of rows.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, stdtr, stdtrit

#: A t law with more degrees of freedom than these is taken to be normal.
_MOST_NU = 1e6


def normal_below(rng: np.random.Generator, edge: np.ndarray) -> np.ndarray:
    """Standard normal draws, each below its edge."""
    return ndtri_exp(log_ndtr(edge) - rng.standard_exponential(len(edge)))


def normal_errors(
    rng: np.random.Generator, edge: np.ndarray, rho: float | np.ndarray
) -> np.ndarray:
    """Both errors are standardised."""
    return rho * normal_below(rng, edge) + np.sqrt(1 - rho**2) * rng.standard_normal(len(edge))


def student_errors(
    rng: np.random.Generator, edge: np.ndarray, rho: float | np.ndarray, nu: float
) -> np.ndarray:
    """Given the selection error u, the other is t with nu + 1, and spreads out with u^2."""
    if nu > _MOST_NU:
        return normal_errors(rng, edge, rho)
    chance = stdtr(nu, edge) * np.exp(-rng.standard_exponential(len(edge)))
    # So far out that the chance underflows, the law is all but normal.
    selection = np.where(chance > 1e-300, stdtrit(nu, chance), normal_below(rng, edge))
    spread = np.sqrt((1 - rho**2) * (nu + selection**2) / (nu + 1))
    return rho * selection + spread * rng.standard_t(nu + 1, len(edge))


def mixture_errors(
    rng: np.random.Generator, edge: np.ndarray, components: Sequence[np.ndarray]
) -> np.ndarray:
    """From weights, means and covariances, in which the selection comes first.

    A row's component is drawn given that the row is unselected.
    """
    weights, means, covariances = (part[components[0] > 0] for part in components)
    scales = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    edges = (edge[:, None] - means[:, 0]) / scales[:, 0]
    chosen = np.argmax(np.log(weights) + log_ndtr(edges) + rng.gumbel(size=edges.shape), axis=1)
    rho = np.clip(covariances[:, 0, 1] / scales.prod(axis=1), -1, 1)
    standard = normal_errors(rng, edges[np.arange(len(edge)), chosen], rho[chosen])
    return means[chosen, 1] + scales[chosen, 1] * standard
