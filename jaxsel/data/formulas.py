"""Formulas, read into a response and terms without running any of their code."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import TYPE_CHECKING, Any

from jaxsel.data.expressions import QUOTED, Aliases, Expression, column, parse_expression
from jaxsel.exceptions import FormulaError

if TYPE_CHECKING:
    from formulaic import SimpleFormula
    from formulaic.parser import types as syntax

LONGEST_FORMULA, DEEPEST_NESTING, MOST_TERMS = 20_000, 20, 2_000
#: formulaic forms every product of a power such as (a + b)**3 before it drops the repeats.
HIGHEST_POWER, MOST_PRODUCTS = 100, 200_000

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
        parsed: the same as formulaic holds it, with each factor a value to be looked up.
        labelled_factors: those factors, by the label that they are looked up under.
        smooths: the smooth terms.
        doubts: a message for each part that is unlikely to mean what its writer meant.
    """

    text: str
    response: Expression | None
    terms: tuple[Term, ...]
    parsed: "SimpleFormula"
    labelled_factors: Mapping[str, Expression]
    smooths: tuple[SmoothTerm, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def factors(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns on the right side."""
        used = *self.factors, *(term.covariate for term in self.smooths)
        return tuple(dict.fromkeys(name for factor in used for name in factor.variables))


def _nodes(root: "syntax.ASTNode") -> "list[syntax.ASTNode]":
    """The operators and names of a syntax tree, each before its arguments."""
    nodes = [root]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    return nodes


def _symbol(node: "syntax.ASTNode") -> str:
    return node.operator.symbol if hasattr(node, "operator") else ""


def _check_expansion(root: "syntax.ASTNode", whole: str) -> None:
    """Refuse a formula of too many terms, without expanding it."""
    counts: dict[int, int] = {}
    products = 0
    for node in reversed(_nodes(root)):
        sizes = [counts[id(argument)] for argument in getattr(node, "args", ())]
        symbol = _symbol(node)
        if symbol in ("**", "^"):
            power = "" if _symbol(node.args[1]) else str(node.args[1])
            if not (re.fullmatch(r"[0-9]{1,3}", power) and int(power) <= HIGHEST_POWER):
                raise FormulaError(
                    f"In {whole!r}, {symbol} crosses terms, and takes a whole number up to "
                    f"{HIGHEST_POWER}. Write a power of a column inside I(), as in I(x**0.5)."
                )
            size = sum(math.comb(sizes[0], order) for order in range(1, int(power) + 1))
            products += sizes[0] ** int(power)
        elif symbol == ":":
            size = math.prod(sizes)
        elif symbol in ("*", "/", "in"):
            size = math.prod(size + 1 for size in sizes) - 1
        else:
            size = sum(sizes)
        if size > MOST_TERMS:
            raise FormulaError(f"{whole!r} expands to more than {MOST_TERMS:,} terms.")
        counts[id(node)] = max(size, 1)
    if products > MOST_PRODUCTS:
        raise FormulaError(
            f"The powers in {whole!r} multiply out to more than {MOST_PRODUCTS:,} products. "
            "Lower them, or cross the terms with '*'."
        )


def _crossed(node: "syntax.ASTNode", symbols: tuple[str, ...]) -> list[str]:
    """The factors of a plain product such as a:b:c; none if the node is anything else."""
    nodes = _nodes(node)
    if any(_symbol(inner) not in ("", *symbols) for inner in nodes):
        return []
    tokens = [inner for inner in nodes if not _symbol(inner) and inner.kind.value != "value"]
    quoted = [t.kind.value == "name" and not t.token.isidentifier() for t in tokens]
    return [f"`{t}`" if quote else str(t) for t, quote in zip(tokens, quoted, strict=True)]


def _lost_powers(root: "syntax.ASTNode") -> list[str]:
    """The powers that x**2, x^2 and x:x seem to ask for. To a formula, each of them is just x."""
    powers = []
    seen: set[int] = set()
    for node in _nodes(root):
        if _symbol(node) in ("**", "^") and int(str(node.args[1])) > 1:
            if factors := _crossed(node.args[0], (":",)):
                base = factors[0] if len(factors) == 1 else f"({' * '.join(factors)})"
                powers.append(f"I({base}**{node.args[1]})")
        elif _symbol(node) in (":", "*") and id(node) not in seen:
            repeats = Counter(_crossed(node, (":", "*")))
            powers += [f"I({name}**{count})" for name, count in repeats.items() if count > 1]
            if repeats:
                seen.update(map(id, _nodes(node)))
    return list(dict.fromkeys(powers))


def _hide_quoted_names(text: str, aliases: Aliases) -> str:
    """Inside a call, formulaic confuses `quoted names` with each other and with what is near."""
    from formulaic.parser.algos.tokenize import tokenize

    pieces, done = [], 0
    for token in tokenize(text):
        if token.kind.value == "python" and "`" in token.token:
            start = text.index(token.token, token.source_start)
            pieces += [text[done:start], aliases.hide(token.token)]
            done = start + len(token.token)
    return "".join(pieces) + text[done:]


def _parse_right_side(text: str, whole: str) -> "tuple[list[syntax.Term], tuple[str, ...]]":
    """formulaic's terms, and the doubts about them."""
    import formulaic
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.types import Factor, Term

    aliases = Aliases(text)
    try:
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            text = _hide_quoted_names(text, aliases)
            root = DefaultFormulaParser().get_ast(text)
            _check_expansion(root, whole)
            parsed = formulaic.Formula(text, _ordering="none")
    except FormulaError:
        raise
    except Exception as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split("\n")[0]
        raise FormulaError(f"Cannot read the formula {whole!r}: {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise FormulaError(f"{whole!r} has several parts. Give each equation its own formula.")
    terms = [
        Term([Factor(aliases.restore(f.expr), eval_method=f.eval_method) for f in term.factors])
        for term in parsed
    ]
    doubts = tuple(
        f"In {whole!r}, a term crossed with itself is that term again, so no power is fitted. "
        f"For the power, write {aliases.restore(power)}."
        for power in _lost_powers(root)
    )
    return terms, doubts


def _factors(term: "syntax.Term") -> dict[str, Expression]:
    """A term's checked factors, by label."""
    read = {"lookup": column, "python": parse_expression}
    methods = [(factor.eval_method.value, factor.expr) for factor in term.factors]
    return {text: read[method](text) for method, text in methods if method != "literal"}


def _for_lookup(terms: "list[syntax.Term]") -> "SimpleFormula":
    """The terms with no code left in them for formulaic to run."""
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    def looked_up(factor: Factor) -> Factor:
        literal = factor.eval_method.value == "literal"
        return factor if literal else Factor(factor.expr, eval_method="lookup")

    return SimpleFormula([Term(map(looked_up, term.factors)) for term in terms], _ordering="none")


def _smooth_term(term: "syntax.Term", whole: str) -> SmoothTerm | None:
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


def _read_terms(text: str, response: Expression | None, right: str) -> Formula:
    parsed, doubts = _parse_right_side(right, text)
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
        raise FormulaError(f"{text!r} needs an intercept: smooth terms start from zero.")
    labelled = {label: factor for own in factors for label, factor in own.items()}
    return Formula(text, response, terms, _for_lookup(linear), labelled, smooths, doubts)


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
    # Names such as R's "log.wage" are columns here, as they are on the right side.
    response = column(left) if re.fullmatch(r"[^\W\d][\w.]*", left) else None
    response = response or (parse_expression(left) if left else None)
    if response and not (response.rowwise and response.variables):
        raise FormulaError(f"The response {left!r} must be a column, or arithmetic on columns.")
    return _read_terms(text, response, right)
