"""Formulas, read into a response and terms without running any of their code."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

from jaxsel.data.expressions import QUOTED, Expression, column, parse_expression
from jaxsel.exceptions import FormulaError

if TYPE_CHECKING:
    from formulaic import SimpleFormula
    from formulaic.parser import types as syntax
    from jax import Array
    from numpy import ndarray

LONGEST_FORMULA, DEEPEST_NESTING = 20_000, 20
_OFFSET_CALL = re.compile(r"(?<![\w.])offset\s*\(")

#: The factors of one term; none for the intercept.
Term = tuple[Expression, ...]
Numbers = TypeVar("Numbers", "ndarray", "Array")


@dataclass(frozen=True)
class SmoothTerm:
    """`s(x)`, or `s(x, bins=k)` to round x to k equally spaced points over its range."""

    covariate: Expression
    bins: int | None = None

    @property
    def text(self) -> str:
        return f"s({self.covariate.text})"

    def label(self, equation: str) -> str:
        return f"{equation}[{self.text}]"

    def variance_label(self, equation: str) -> str:
        return f"smoothness[{equation},{self.covariate.text}]"

    def binned(
        self,
        x: Numbers,
        least: "float | Numbers",
        most: "float | Numbers",
        array_module: ModuleType,
    ) -> Numbers:
        if self.bins is None:
            return x
        width = array_module.where(most > least, most - least, 1.0) / (self.bins - 1)
        return least + array_module.round((x - least) / width) * width


@dataclass(frozen=True, eq=False)
class Formula:
    """A checked formula.

    Attributes:
        text: as written.
        response: the left side, if there is one.
        terms: the right side, but for its smooth terms.
        parsed: the same as formulaic holds it, with each factor a value to be looked up.
        labelled_factors: those factors, by the label that they are looked up under.
        smooths: the smooth terms.
        doubts: a message for each part that is unlikely to mean what its writer meant.
        offsets: what is added to the index with a coefficient of one.
    """

    text: str
    response: Expression | None
    terms: tuple[Term, ...]
    parsed: "SimpleFormula"
    labelled_factors: Mapping[str, Expression]
    smooths: tuple[SmoothTerm, ...] = ()
    doubts: tuple[str, ...] = ()
    offsets: tuple[Expression, ...] = ()

    @property
    def factors(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns on the right side."""
        used = *self.factors, *(term.covariate for term in self.smooths), *self.offsets
        return tuple(dict.fromkeys(name for factor in used for name in factor.variables))

    def refuse_offsets(self) -> None:
        if self.offsets:
            raise FormulaError(
                f"offset() cannot be used in {self.text!r}: this part of the model takes none. "
                "Leave it out, or enter it as a regressor."
            )


def _factors(term: "syntax.Term") -> dict[str, Expression]:
    """A term's checked factors, by label."""
    read = {"lookup": column, "python": parse_expression}
    methods = [(factor.eval_method.value, factor.expr) for factor in term.factors]
    return {text: read[method](text) for method, text in methods if method != "literal"}


def _smooth_term(term: "syntax.Term", whole: str) -> SmoothTerm | None:
    calls = [f.expr for f in term.factors if f.eval_method.value == "python" and f.expr[:2] == "s("]
    if not calls:
        return None
    found = re.fullmatch(r"s\((.+?)(?:,\s*bins\s*=\s*(\d{1,9}))?\)", calls[0])
    if len(term.factors) > 1 or found is None or int(found[2] or 4) < 4:
        raise FormulaError(
            f"In {whole!r}, write a smooth term as s(x) or s(x, bins=50), with at least 4 bins, "
            "and not in an interaction."
        )
    covariate = parse_expression(found[1])
    if not (covariate.rowwise and covariate.variables):
        raise FormulaError(f"{calls[0]} must be of one column, or of arithmetic on columns.")
    return SmoothTerm(covariate, int(found[2]) if found[2] else None)


def _offset(term: "syntax.Term") -> Expression | None:
    """What stands inside a term that is just `offset(...)`."""
    first = term.factors[0]
    found = re.fullmatch(r"offset\((.*)\)", first.expr, re.DOTALL)
    if len(term.factors) > 1 or first.eval_method.value != "python" or found is None:
        return None
    inside = parse_expression(found[1])
    if not (inside.rowwise and inside.variables):
        raise FormulaError(f"{first.expr} must be of one column, or of arithmetic on columns.")
    return inside


def _split_offsets(
    parsed: list["syntax.Term"], right: str, whole: str
) -> tuple[list["syntax.Term"], tuple[Expression, ...]]:
    """The other terms, and the offsets."""
    found = [_offset(term) for term in parsed]
    offsets = tuple(filter(None, found))
    others = [term for term, offset in zip(parsed, found, strict=True) if not offset]
    # Expansion drops a term that is subtracted or repeated, and copies one that is crossed.
    written = len(_OFFSET_CALL.findall(QUOTED.sub("_", right)))
    calls = [f.expr for term in others for f in term.factors if f.eval_method.value == "python"]
    if written != len(offsets) or any(_OFFSET_CALL.match(call) for call in calls):
        raise FormulaError(
            f"In {whole!r}, add each offset once, as a term of its own: '+ offset(log(t))'. "
            "Arithmetic goes inside it, as in offset(-2 * t)."
        )
    return others, offsets


def _read_terms(text: str, response: Expression | None, right: str) -> Formula:
    from jaxsel.data.expansion import expand, for_lookup

    parsed, doubts = expand(right, text)
    parsed, offsets = _split_offsets(parsed, right, text)
    if not parsed:
        raise FormulaError(f"{text!r} has no regressor. Write '~ 1' for an intercept alone.")
    found = [_smooth_term(term, text) for term in parsed]
    smooths = tuple(term for term in found if term)
    linear = [term for term, smooth in zip(parsed, found, strict=True) if not smooth]
    factors = [_factors(term) for term in linear]
    terms = tuple(tuple(own.values()) for own in factors)
    covariates = [term.covariate for term in smooths]
    for term in smooths:
        if (term.covariate,) in terms or covariates.count(term.covariate) > 1:
            raise FormulaError(
                f"{term.covariate.text!r} enters {text!r} twice. {term.text} already includes "
                "the linear term, so keep that alone."
            )
    if smooths and not terms:
        raise FormulaError(
            f"{text!r} needs an intercept, because each smooth term is set to zero at its first "
            "point."
        )
    labelled = {label: factor for own in factors for label, factor in own.items()}
    return Formula(text, response, terms, for_lookup(linear), labelled, smooths, doubts, offsets)


def row_expression(text: str, role: str) -> Expression:
    """A column, or arithmetic on columns."""
    # Names such as R's "log.wage" are columns here, as they are on the right side.
    found = column(text) if re.fullmatch(r"[^\W\d][\w.]*", text) else parse_expression(text)
    if not (found.rowwise and found.variables):
        raise FormulaError(f"The {role} {text!r} must be a column, or arithmetic on columns.")
    return found


def parse_formula(text: str) -> Formula:
    """Read `response ~ terms`. The response may be left out, or be an expression."""
    if not isinstance(text, str):
        raise FormulaError(f"A formula is text such as 'y ~ x1 + x2', not {text!r}.")
    return _parse_formula(text)


@lru_cache(maxsize=256)
def _parse_formula(text: str) -> Formula:
    if len(text) > LONGEST_FORMULA:
        raise FormulaError(f"A formula may have at most {LONGEST_FORMULA:,} characters.")
    plain = QUOTED.sub(lambda match: "_" * len(match[0]), text)
    depths = list(accumulate((sign in "([{") - (sign in ")]}") for sign in plain))
    if max(depths, default=0) > DEEPEST_NESTING:
        raise FormulaError(f"Brackets in a formula may nest at most {DEEPEST_NESTING} deep.")
    tildes = [place for place, sign in enumerate(plain) if sign == "~" and depths[place] == 0]
    if len(tildes) != 1 or not text[tildes[0] + 1 :].strip():
        raise FormulaError(f"{text!r} is not a formula of the form 'y ~ x1 + x2'.")
    left, right = text[: tildes[0]].strip(), text[tildes[0] + 1 :]
    return _read_terms(text, row_expression(left, "response") if left else None, right)
