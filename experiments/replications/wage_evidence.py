"""A second estimate of the wage models' marginal likelihoods, from NumPy and SciPy alone.

It takes our posterior draws, but writes the likelihood and the paper's prior afresh, with the
smoothness variances integrated out, and joins them by bridge sampling.
"""

import numpy as np
from scipy import special, stats

from jaxsel import Posterior
from jaxsel.data.design import Design

NAMES = ("wage", "educ", "hours")
BELOW = np.tril_indices(3)


def _points(posterior: Posterior) -> np.ndarray:
    """Coefficients, each function's free values, and the Cholesky factor of the covariance."""
    draws, design = posterior.draws, posterior.model.design
    sigmas, omega = draws[[f"sigma[{n}]" for n in NAMES]].to_numpy(), np.ones((len(draws), 3, 3))
    for j, k in zip(*np.tril_indices(3, -1), strict=True):
        omega[:, j, k] = omega[:, k, j] = draws[f"rho[{NAMES[k]},{NAMES[j]}]"]
    factor = np.linalg.cholesky(omega * sigmas[:, :, None] * sigmas[:, None])
    linear = draws[[label for label, kind in posterior.kinds.items() if kind == "coefficient"]]
    functions = [np.concatenate(posterior.extras[term.label])[:, 1:] for term in design.smooths]
    return np.hstack([linear, *functions, factor[:, *BELOW]])


def _log_function_prior(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    h = np.diff(points)
    errors = np.column_stack([values[:, 1] / 10, np.diff(np.diff(values) / h) * np.sqrt(h[1:])])
    shape, rate = 3 + len(h) / 2, 0.02 + np.sum(errors**2, axis=1) / 2
    height = np.log(10) + np.log(h[1:]).sum() / 2 + len(h) * np.log(2 * np.pi) / 2
    return (
        special.gammaln(shape)
        - special.gammaln(3)
        + 3 * np.log(0.02)
        - shape * np.log(rate)
        - height
    )


def _log_joint(points: np.ndarray, design: Design) -> np.ndarray:
    frame, means, place = design.frame, {}, 0
    for name in NAMES:
        matrix = design.equations[name].encoding.matrix(frame)
        means[name] = points[:, place : place + matrix.shape[1]] @ matrix.T
        place += matrix.shape[1]
    total = stats.norm(0, 5**0.5).logpdf(points[:, :place]).sum(axis=1)
    for term in design.smooths:
        values = np.pad(points[:, place : place + len(term.points) - 1], ((0, 0), (1, 0)))
        nearest = np.abs(frame[term.term.covariate.text].to_numpy()[:, None] - term.points).argmin(
            1
        )
        means[term.equation] += values[:, nearest]
        total += _log_function_prior(values, term.points)
        place += len(term.points) - 1
    factor = np.zeros((len(points), 3, 3))
    factor[:, *BELOW] = points[:, place:]
    omega, roots = factor @ factor.transpose(0, 2, 1), np.diagonal(factor, axis1=1, axis2=2)
    total += (
        stats.invwishart(7, 1.2 * np.eye(3)).logpdf(omega.T) + np.log(8) + np.log(roots) @ [3, 2, 1]
    )

    works, seen = (
        (frame.hours > 0).to_numpy(),
        np.array([frame.lwage, frame.educ, frame.hours**0.5]),
    )
    errors = np.stack([seen[j] - means[name] for j, name in enumerate(NAMES)], axis=1)
    white = np.linalg.inv(factor) @ errors[..., works]
    total += stats.norm.logpdf(white).sum(axis=(1, 2)) - works.sum() * np.log(roots).sum(axis=1)
    educ, hours = errors[:, 1, ~works], errors[:, 2, ~works]
    own, cross, other = omega[:, 1, 1, None], omega[:, 1, 2, None], omega[:, 2, 2, None]
    idle = special.log_ndtr((hours - cross / own * educ) / np.sqrt(other - cross**2 / own))
    return total + np.sum(idle + stats.norm.logpdf(educ, 0, np.sqrt(own)), axis=1)


def log_marginal_likelihood(posterior: Posterior) -> float:
    fitted, used = np.array_split(_points(posterior), 2)
    centre, root = fitted.mean(axis=0), np.linalg.cholesky(np.cov(fitted.T))

    def log_weights(points: np.ndarray) -> np.ndarray:
        white = np.linalg.solve(root, (points - centre).T)
        joint = [_log_joint(part, posterior.model.design) for part in np.array_split(points, 10)]
        return np.concatenate(joint) - stats.norm.logpdf(white).sum(0) + np.log(np.diag(root)).sum()

    own = log_weights(used)
    other = log_weights(centre + np.random.default_rng(0).normal(size=used.shape) @ root.T)
    estimate = np.median(own)
    for _ in range(200):
        above = special.logsumexp(other - np.logaddexp(other, estimate))
        estimate = above - special.logsumexp(-np.logaddexp(own, estimate))
    return float(estimate)
