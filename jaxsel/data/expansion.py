"""The right side of a formula, multiplied out into terms by formulaic, within limits.

formulaic is slow to import, so this module is imported when the first formula is read.
"""

import math
import re
import warnings
from collections import Counter

import formulaic
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Factor, Operator, OrderedSet, Term

from jaxsel.data.columns import quoted
from jaxsel.data.expressions import QUOTED, Aliases, keyword_advice
from jaxsel.data.habits import habit_advice
from jaxsel.exceptions import FormulaError

MOST_TERMS = 2_000
_POWERS = ("**", "^")


def _power(base: OrderedSet[Term], exponent: OrderedSet[Term]) -> OrderedSet[Term]:
    """formulaic's own keeps all n**k products of (a + b + ...)**k before it drops the repeats."""
    terms = base
    for _ in range(min(int(str(next(iter(exponent)))), len(base)) - 1):
        terms = OrderedSet(left * right for left in terms for right in base)
    return terms


class _Operators(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        powers = [
            Operator(symbol, arity=2, precedence=500, associativity="right", to_terms=_power)
            for symbol in _POWERS
        ]
        return [own for own in super().operators if own.symbol not in _POWERS] + powers


def _nodes(root: ASTNode) -> list[ASTNode]:
    """The operators and names of a syntax tree, each before its arguments."""
    nodes = [root]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    return nodes


def _symbol(node: ASTNode) -> str:
    return node.operator.symbol if hasattr(node, "operator") else ""


def _check_expansion(root: ASTNode, whole: str) -> None:
    """Refuse a formula of too many terms, without expanding it."""
    counts: dict[int, int] = {}
    for node in reversed(_nodes(root)):
        sizes = [counts[id(argument)] for argument in getattr(node, "args", ())]
        symbol = _symbol(node)
        if symbol in _POWERS:
            power = "" if _symbol(node.args[1]) else str(node.args[1])
            if not re.fullmatch(r"[1-9][0-9]{0,8}", power):
                raise FormulaError(
                    f"In {whole!r}, {symbol} makes interactions, and takes a positive whole "
                    "number. Write a power of a column inside I(), as in I(x**0.5)."
                )
            orders = range(1, min(int(power), sizes[0]) + 1)
            size = sum(math.comb(sizes[0], order) for order in orders)
        elif symbol == ":":
            size = math.prod(sizes)
        elif symbol in ("*", "/", "in"):
            size = math.prod(size + 1 for size in sizes) - 1
        else:
            size = sum(sizes)
        if size > MOST_TERMS:
            raise FormulaError(f"{whole!r} expands to more than {MOST_TERMS:,} terms.")
        counts[id(node)] = max(size, 1)


def _factor_names(node: ASTNode) -> list[str]:
    """The columns and calls under a node, as they are written."""
    tokens = [inner for inner in _nodes(node) if not _symbol(inner) and inner.kind.value != "value"]
    return [quoted(str(token)) if token.kind.value == "name" else str(token) for token in tokens]


def _crossed(node: ASTNode, symbols: tuple[str, ...]) -> list[str]:
    """The factors of a plain product such as a:b:c; none if the node is anything else."""
    plain = all(_symbol(inner) in ("", *symbols) for inner in _nodes(node))
    return _factor_names(node) if plain else []


def _lost_powers(root: ASTNode) -> list[str]:
    """The powers that x**2, x^2 and x:x seem to ask for. To a formula, each of them is just x."""
    powers = []
    seen: set[int] = set()
    for node in _nodes(root):
        if _symbol(node) in _POWERS and int(str(node.args[1])) > 1:
            if factors := _crossed(node.args[0], (":",)):
                base = factors[0] if len(factors) == 1 else f"({' * '.join(factors)})"
                powers.append(f"I({base}**{node.args[1]})")
        elif _symbol(node) in (":", "*") and id(node) not in seen:
            repeats = Counter(_crossed(node, (":", "*")))
            powers += [f"I({name}**{count})" for name, count in repeats.items() if count > 1]
            if repeats:
                seen.update(map(id, _nodes(node)))
    return list(dict.fromkeys(powers))


def _idle_subtractions(root: ASTNode) -> list[str]:
    """What follows a minus sign and stands nowhere else, as x9 in x1 - x9. It has no effect."""
    everywhere = Counter(_factor_names(root))
    idle = []
    for node in _nodes(root):
        if _symbol(node) == "-":
            subtracted = Counter(_factor_names(node.args[-1]))
            idle += [name for name, count in subtracted.items() if count == everywhere[name]]
    return list(dict.fromkeys(idle))


def _hide_quoted_names(text: str, aliases: Aliases) -> str:
    """Inside a call, formulaic confuses `quoted names` with each other and with what is near."""
    pieces, done = [], 0
    for token in tokenize(text):
        if token.kind.value == "python" and "`" in token.token:
            start = text.index(token.token, token.source_start)
            pieces += [text[done:start], aliases.hide(token.token)]
            done = start + len(token.token)
    return "".join(pieces) + text[done:]


def expand(text: str, whole: str) -> tuple[list[Term], tuple[str, ...]]:
    """formulaic's terms, and the doubts about them."""
    parser = DefaultFormulaParser(operator_resolver=_Operators())
    aliases = Aliases(text)
    try:
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            text = _hide_quoted_names(text, aliases)
            root = parser.get_ast(text)
            _check_expansion(root, whole)
            parsed = formulaic.Formula(text, _ordering="none", _parser=parser)
    except FormulaError:
        raise
    except Exception as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split("\n")[0]
        if advice := habit_advice(QUOTED.sub("x", text)) or keyword_advice(text):
            reason = f"{reason.rstrip('.')}.{advice}"
        raise FormulaError(f"Cannot read the formula {whole!r}: {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise FormulaError(f"{whole!r} has several parts. Give each equation its own formula.")
    terms = [
        Term([Factor(aliases.restore(f.expr), eval_method=f.eval_method) for f in term.factors])
        for term in parsed
    ]
    doubts = [
        f"In {whole!r}, the interaction of a term with itself is the same term, so no power is "
        f"fitted. For the power, write {aliases.restore(power)}."
        for power in _lost_powers(root)
    ]
    doubts += [
        f"In {whole!r}, '- {aliases.restore(name)}' has no effect: a minus sign removes a term, "
        "and this one was never added. For a difference, write I(a - b). For a range of columns, "
        "list them all."
        for name in _idle_subtractions(root)
    ]
    return terms, tuple(doubts)


def for_lookup(terms: list[Term]) -> formulaic.SimpleFormula:
    """The terms with no code left in them for formulaic to run."""

    def looked_up(factor: Factor) -> Factor:
        literal = factor.eval_method.value == "literal"
        return factor if literal else Factor(factor.expr, eval_method="lookup")

    plain = [Term(map(looked_up, term.factors)) for term in terms]
    return formulaic.SimpleFormula(plain, _ordering="none")
