"""Marginal likelihoods and Bayes factors, with their numerical errors."""

from typing import NamedTuple


class Evidence(NamedTuple):
    """A log marginal likelihood or log Bayes factor, its numerical standard error, and method."""

    value: float
    std_error: float
    method: str
