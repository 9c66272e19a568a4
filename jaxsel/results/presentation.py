"""Plots and rich display, for every kind of result."""


class Presentation:
    """A mixin of `Result`."""
