"""Prediction, marginal effects and tests, for every kind of result."""


class PostEstimation:
    """A mixin of `Result`."""
