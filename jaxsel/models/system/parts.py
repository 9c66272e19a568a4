"""Independent parts under a t law or a mixture: the law is the outcome's alone.

Some saved results come from a version that gave that law to both parts. They lack the note below,
and what is computed from them follows the model that they were estimated under.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

from jaxsel.exceptions import OptionError
from jaxsel.latent.system import Layout
from jaxsel.results.base import Result

if TYPE_CHECKING:
    from jaxsel.models.system.model import SystemModel

#: Saved results are recognised by these words, so they must not change.
PROBIT_NOTE = "The error law is that of the outcome alone: selection is a probit."


def notes(model: "SystemModel") -> list[str]:
    """What a result of this model says of its parts."""
    return [PROBIT_NOTE] if model.errors != "normal" and model.design.layout.probits else []


def shares_law(model: "SystemModel", result: Result) -> bool:
    """Whether a result's parts share an error law that the model gives to the outcome alone."""
    return bool(notes(model)) and PROBIT_NOTE not in result.notes


def estimated_layout(model: "SystemModel", result: Result) -> Layout:
    """The layout that a result was estimated under."""
    layout = model.design.layout
    return replace(layout, independent=False) if shares_law(model, result) else layout


def check_continuable(model: "SystemModel", start: Result) -> None:
    if shares_law(model, start):
        raise OptionError(
            "These chains cannot be continued: they come from an earlier version of jaxsel, in "
            "which the two parts shared their error law and so were not independent. "
            "Call sample() without start=."
        )
