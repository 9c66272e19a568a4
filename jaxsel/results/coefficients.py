"""The parts of a coefficient's label: outcome[educ], or outcome[2,educ] for one alternative."""

from collections.abc import Mapping
from typing import NamedTuple


class Coefficient(NamedTuple):
    """`alternative` is None unless the model has an equation of that stem for each alternative."""

    stem: str
    alternative: str | None
    column: str

    @property
    def equation(self) -> str:
        return self.stem if self.alternative is None else f"{self.stem}[{self.alternative}]"

    def label(self, column: str, stem: str | None = None) -> str:
        """That of another column of its equation."""
        inside = column if self.alternative is None else f"{self.alternative},{column}"
        return f"{stem or self.stem}[{inside}]"


def _opens_with_alternative(inside: str) -> bool:
    """The commas of bs(x, df=4) and of a factor's levels stand within brackets."""
    first, comma, _ = inside.partition(",")
    return bool(comma) and sum(map(first.count, "([")) <= sum(map(first.count, ")]"))


def coefficients_of(
    kinds: Mapping[str, str], among: tuple[str, ...] = ("coefficient",)
) -> dict[str, Coefficient]:
    """By label, the parts of those that have an equation and whose kind is `among` these."""
    parts = {
        label: label[:-1].split("[", 1)
        for label, kind in kinds.items()
        if kind in among and "[" in label and label.endswith("]")
    }
    # A column's own name may hold a comma, but not those of a whole equation.
    plain = {stem for stem, inside in parts.values() if not _opens_with_alternative(inside)}
    return {
        label: Coefficient(stem, None, inside)
        if stem in plain
        else Coefficient(stem, *inside.split(",", 1))
        for label, (stem, inside) in parts.items()
    }
