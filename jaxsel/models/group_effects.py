"""Each group's effects in a hierarchical model, predicted from a fit."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxsel.families.hierarchical import HierarchicalData
from jaxsel.numerics.arrays import group_sums
from jaxsel.problem import Problem
from jaxsel.results.estimated import Estimated


class GroupEffects(NamedTuple):
    """Both are of shape (term, group)."""

    estimates: np.ndarray
    std_errors: np.ndarray


def _random_covariance(result: Estimated, terms: Sequence[str]) -> np.ndarray:
    params, correlation = result.params, np.eye(len(terms))
    for j, k in combinations(range(len(terms)), 2):
        # A term that does not vary has no correlations.
        rho = np.nan_to_num(params[f"rho[{terms[j]},{terms[k]}]"])
        correlation[j, k] = correlation[k, j] = rho
    sigmas = params[[f"sigma[{term}]" for term in terms]].to_numpy()
    return correlation * np.outer(sigmas, sigmas)


def predicted_effects(
    problem: Problem[HierarchicalData], result: Estimated, terms: Sequence[str]
) -> GroupEffects:
    """The best linear unbiased predictions, with the errors of Henderson (1975).

    Those allow for the estimated coefficients, and take the variances as known.
    """
    data, report = problem.data, problem.report
    labels = [label.name for label in report.labels[: len(data.fixed)]]
    regressors = np.linalg.solve(np.transpose(report.to_user), data.fixed)  # type: ignore[arg-type]
    residual = data.response - result.params[labels].to_numpy() @ regressors

    def by_group(columns: np.ndarray) -> np.ndarray:
        """Products with the random terms, of shape (group, term, column)."""
        sums = [group_sums(term * columns, data.groups, problem.unit_count) for term in data.random]
        return np.moveaxis(np.array(sums), -1, 0)

    covariance, variance = _random_covariance(result, terms), result.params["sigma"] ** 2
    # In this form the covariance needs no inverse, which it lacks on a boundary.
    total = covariance @ by_group(np.asarray(data.random)) + variance * np.eye(len(terms))
    gain = np.linalg.solve(total, covariance[None])
    estimates, pull = gain @ by_group(np.asarray(residual)[None]), gain @ by_group(regressors)
    variances = variance * np.diagonal(gain, axis1=1, axis2=2)
    variances += np.sum((pull @ result.cov.loc[labels, labels].to_numpy()) * pull, axis=-1)
    return GroupEffects(estimates[..., 0].T, np.sqrt(variances).T)
