"""Independent parts under a t law or a mixture: the law is the outcome's alone.

Some saved results come from a version that gave that law to both parts. They lack the note below,
and what is computed from them follows the model that they were estimated under.
"""

from dataclasses import replace

from jaxsel.exceptions import OptionError
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.system import Layout
from jaxsel.results.base import Result

#: Saved results are recognised by these words, so they must not change.
PROBIT_NOTE = "The error law is that of the outcome alone: selection is a probit."


def notes(layout: Layout, mixed: bool) -> list[str]:
    """What a result says of its parts. `mixed` is whether the errors are a mixture."""
    return [PROBIT_NOTE] if (mixed or layout.law != Normal()) and layout.probits else []


def _shares_law(layout: Layout, mixed: bool, result: Result) -> bool:
    """Whether a result's parts share an error law that the model gives to the outcome alone."""
    return bool(notes(layout, mixed)) and PROBIT_NOTE not in result.notes


def estimated_layout(layout: Layout, mixed: bool, result: Result) -> Layout:
    """The layout that a result was estimated under."""
    return replace(layout, independent=False) if _shares_law(layout, mixed, result) else layout


def check_continuable(layout: Layout, mixed: bool, start: Result) -> None:
    if _shares_law(layout, mixed, start):
        raise OptionError(
            "These chains cannot be continued: they come from an earlier version of jaxsel, in "
            "which the two parts shared their error distribution and so were not independent. "
            "Call sample() without start=."
        )
