"""`errors=js.Copula(...)`: its settings, and the models that can have it."""

from dataclasses import dataclass, replace
from numbers import Integral

from jaxsel.data.structure import Structure
from jaxsel.exceptions import OptionError, check_choice
from jaxsel.latent.copulas.base import Symmetric
from jaxsel.latent.copulas.families import FAMILIES
from jaxsel.latent.copulas.margins import MARGINS
from jaxsel.latent.laws.copula import ROTATIONS, CopulaLaw


@dataclass(frozen=True)
class Copula(CopulaLaw):
    """Errors of `Heckman`, `Treatment` or `Roy` that are joined by a copula.

    The selection error is standard normal. Results have `theta` and Kendall's `tau` in place of
    `rho`.

    Args:
        family: "gaussian", "frank", "clayton", "gumbel", "joe", "amh" or "fgm".
        rotation: 0, 90, 180 or 270 degrees. Clayton, Gumbel and Joe have positive dependence at 0
            and 180, and negative at 90 and 270.
        margin: the distribution of the outcome's error: "normal", "logistic" or "t".
    """

    def __post_init__(self) -> None:
        check_choice("family", self.family, FAMILIES)
        check_choice("margin", self.margin, MARGINS)
        rotation = self.rotation
        if isinstance(rotation, bool) or not isinstance(rotation, Integral):
            raise OptionError(f"rotation must be 0, 90, 180 or 270, not {rotation!r}.")
        if rotation not in ROTATIONS:
            raise OptionError(f"rotation must be 0, 90, 180 or 270, not {rotation}.")
        if rotation and isinstance(self.copula, Symmetric):
            raise OptionError(
                f"The {self.copula.title} copula has dependence of either sign, and a rotation "
                "gives the same family again. Leave out rotation=."
            )
        object.__setattr__(self, "rotation", int(rotation))

    def describe(self) -> str:
        turned = f" rotated by {self.rotation} degrees" if self.rotation else ""
        return f"{self.copula.title} copula{turned}, {self.margin} margin"


def joined_structure(structure: Structure, law: CopulaLaw, nu: float | None) -> Structure:
    """The structure with selection first in the engine's order, if it can have a copula."""
    equations = dict(structure.equations)
    selection = equations.pop("selection", None)
    if selection is None or not structure.short_labels or structure.independent:
        raise OptionError("A copula is for the Heckman, Treatment and Roy models.")
    if selection.kind != "binary":
        raise OptionError("A copula needs selection_type='binary'.")
    for response in equations.values():
        if response.kind not in ("continuous", "binary"):
            raise OptionError(
                f"A copula is for a continuous or binary outcome, and this one is {response.kind}."
            )
        if response.kind == "binary" and law.margin == "t" and nu is None:
            raise OptionError(
                "A binary outcome says next to nothing about nu. Fix it with nu=, or use "
                "margin='normal' for a probit or margin='logistic' for a logit."
            )
    if "atanh_rho" in structure.varying:
        raise OptionError("rho= is for normal or t errors. A copula has one theta for all rows.")
    if structure.smooths:
        raise OptionError("A copula cannot be combined with s(x). Use bs(x, df=5).")
    return replace(structure, reverse_links=structure.order[0] != "selection")


def theta_boundary_cause(law: CopulaLaw, theta: float) -> str:
    """What it means that theta ended at a limit."""
    family = law.copula
    if family.one_sided and theta <= 1:
        sign, others = ("positive", "90 or 270") if law.direction > 0 else ("negative", "0 or 180")
        return (
            f"is at its boundary, independence: this copula has only {sign} dependence, and the "
            f"data show none. Try rotation={others}"
        )
    if family.tau_range[1] < 1:
        return (
            f"is at its boundary, {theta:+.0f}: the data show more dependence than the "
            f"{family.title} copula allows. Try another family"
        )
    return (
        f"is at its boundary, {theta:.4g}: one error looks like a function of the other, as when "
        "a tobit variable is fitted as selection"
    )
