"""Formulas, read into a response and terms without running any of their code."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import Any

from jaxsel.data.expressions import Expression, column, parse_expression
from jaxsel.exceptions import FormulaError

LONGEST_FORMULA, DEEPEST_NESTING, MOST_TERMS = 20_000, 20, 2_000
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")

#: The factors of one term; none for the intercept.
Term = tuple[Expression, ...]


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

    def binned(self, x: Any, least: Any, most: Any, array_module: Any) -> Any:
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
        parsed: the same as formulaic holds it.
        smooths: the smooth terms.
    """

    text: str
    response: Expression | None
    terms: tuple[Term, ...]
    parsed: Any
    smooths: tuple[SmoothTerm, ...] = ()

    @property
    def factors(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns on the right side."""
        used = *self.factors, *(term.covariate for term in self.smooths)
        return tuple(dict.fromkeys(name for factor in used for name in factor.variables))


def _most_terms(node: Any) -> float:
    """A bound on the terms that a syntax tree expands to, found without expanding it."""
    counts: dict[int, float] = {}
    pending = [node]
    for current in pending:
        pending.extend(getattr(current, "args", ()))
    for current in reversed(pending):
        sizes = [counts[id(argument)] for argument in getattr(current, "args", ())]
        symbol = current.operator.symbol if hasattr(current, "operator") else ""
        if symbol in ("**", "^"):
            power = str(current.args[1])
            size = sizes[0] ** min(int(power), 12) / 2 if power.isdigit() else math.inf
        elif symbol == ":":
            size = math.prod(sizes)
        elif symbol in ("*", "/", "in"):
            size = math.prod(size + 1 for size in sizes) - 1
        else:
            size = sum(sizes) or 1
        counts[id(current)] = min(max(size, 1), 1e9)
    return counts[id(node)]


def _parse_right_side(text: str, whole: str) -> Any:
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    try:
        if _most_terms(DefaultFormulaParser().get_ast(text)) > MOST_TERMS:
            raise FormulaError(f"{whole!r} expands to more than {MOST_TERMS:,} terms.")
        parsed = formulaic.Formula(text, _ordering="none")
    except FormulaError:
        raise
    except Exception as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split("\n")[0]
        raise FormulaError(f"Cannot read the formula {whole!r}: {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise FormulaError(f"{whole!r} has several parts. Give each equation its own formula.")
    return parsed


def _term(term: Any) -> Term:
    read = {"lookup": column, "python": parse_expression}
    methods = [(factor.eval_method.value, factor.expr) for factor in term.factors]
    return tuple(read[method](text) for method, text in methods if method != "literal")


def _smooth_term(term: Any, whole: str) -> SmoothTerm | None:
    calls = [f.expr for f in term.factors if f.eval_method.value == "python" and f.expr[:2] == "s("]
    if not calls:
        return None
    found = re.fullmatch(r"s\((.+?)(?:,\s*bins\s*=\s*(\d{1,9}))?\)", calls[0])
    if len(term.factors) > 1 or found is None or int(found[2] or 4) < 4:
        raise FormulaError(
            f"In {whole!r}, write a smooth term as s(x) or s(x, bins=50), with at least 4 bins "
            "and in no interaction."
        )
    covariate = parse_expression(found[1])
    if not (covariate.rowwise and covariate.variables):
        raise FormulaError(f"{calls[0]} must be of one column, or of arithmetic on columns.")
    return SmoothTerm(covariate, int(found[2]) if found[2] else None)


def _split_smooths(text: str, response: Expression | None, parsed: Any) -> Formula:
    found = [_smooth_term(term, text) for term in parsed]
    smooths = tuple(term for term in found if term)
    if smooths:
        linear = [term for term, smooth in zip(parsed, found, strict=True) if not smooth]
        parsed = type(parsed)(linear, _ordering="none")
    terms = tuple(_term(term) for term in parsed)
    covariates = [term.covariate for term in smooths]
    for term in smooths:
        if (term.covariate,) in terms or covariates.count(term.covariate) > 1:
            raise FormulaError(
                f"{term.covariate.text!r} enters {text!r} twice. {term.text} already includes "
                "the linear term, so keep that alone."
            )
    if smooths and not terms:
        raise FormulaError(f"{text!r} needs an intercept: smooth terms start from zero.")
    return Formula(text, response, terms, parsed, smooths)


def parse_formula(text: str) -> Formula:
    """Read `response ~ terms`. The response may be left out, or be an expression."""
    if not isinstance(text, str):
        raise FormulaError(f"A formula is text such as 'y ~ x1 + x2', not {text!r}.")
    return _parse_formula(text)


@lru_cache(maxsize=256)
def _parse_formula(text: str) -> Formula:
    if len(text) > LONGEST_FORMULA:
        raise FormulaError(f"A formula may have at most {LONGEST_FORMULA:,} characters.")
    plain = _QUOTED.sub(lambda match: "_" * len(match[0]), text)
    depths = list(accumulate((sign in "([{") - (sign in ")]}") for sign in plain))
    if max(depths, default=0) > DEEPEST_NESTING:
        raise FormulaError(f"Brackets in a formula may nest at most {DEEPEST_NESTING} deep.")
    tildes = [place for place, sign in enumerate(plain) if sign == "~" and depths[place] == 0]
    if len(tildes) != 1 or not text[tildes[0] + 1 :].strip():
        raise FormulaError(f"{text!r} is not a formula of the form 'y ~ x1 + x2'.")
    left, right = text[: tildes[0]].strip(), text[tildes[0] + 1 :]
    # Names such as R's "log.wage" are columns here, as they are on the right side.
    response = column(left) if re.fullmatch(r"[^\W\d][\w.]*", left) else None
    response = response or (parse_expression(left) if left else None)
    if response and not (response.rowwise and response.variables):
        raise FormulaError(f"The response {left!r} must be a column, or arithmetic on columns.")
    parsed = _parse_right_side(right, text)
    if not len(parsed):
        raise FormulaError(f"{text!r} has no regressor. Write '~ 1' for an intercept alone.")
    return _split_smooths(text, response, parsed)
