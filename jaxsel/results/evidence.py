"""Marginal likelihoods and Bayes factors, with their numerical errors."""

from typing import NamedTuple, SupportsFloat

from jaxsel.exceptions import ConvergenceWarning, warn

_LARGEST_ERROR = 0.5


class Evidence(NamedTuple):
    """A log marginal likelihood, or a log Bayes factor.

    Attributes:
        value: the estimate.
        std_error: its numerical standard error.
        method: how it was estimated.
    """

    value: float
    std_error: float
    method: str


def checked_evidence(estimate: tuple[SupportsFloat, SupportsFloat], method: str) -> Evidence:
    """An estimate and its error, with a warning if that error cannot itself be trusted."""
    result = Evidence(float(estimate[0]), float(estimate[1]), method)
    if not result.std_error < _LARGEST_ERROR:
        message = f"The {method} estimate rests on a few draws, and its error may be far above "
        warn(ConvergenceWarning(message + f"the stated {result.std_error:.2f}. Take more draws."))
    return result
