"""From a term of a formula, such as a factor, to the labels of all its coefficients."""

import re
from collections.abc import Mapping
from itertools import permutations

from jaxsel.results.coefficients import coefficients_of

#: A factor's level, or the number of a spline's column. It may hold brackets of its own.
_LEVEL = r"(?:\[(?:(?!\]:).)*\])?"
_MOST_REORDERED = 5


def _factors(term: str) -> list[str]:
    """The parts between the colons that are not within parentheses."""
    parts, depth = [""], 0
    for character in term:
        depth += (character == "(") - (character == ")")
        if character == ":" and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def _factor_pattern(factor: str) -> str:
    """`region` also stands for `C(region)`, with any options."""
    name = re.escape(factor).replace(r"\ ", " ?")
    return rf"(?:{name}|C\({name}(?:,(?:(?!\]:).)*)?\)){_LEVEL}"


def _coefficients(term: str, equation: str | None, kinds: Mapping[str, str]) -> list[str]:
    patterns = [_factor_pattern(factor) for factor in _factors(term)]
    orders = permutations(patterns) if len(patterns) <= _MOST_REORDERED else [patterns]
    column = "|".join(":".join(order) for order in orders)
    column += rf"|{re.escape(term)}=.*"  # A panel's period dummies.
    return [
        label
        for label, own in coefficients_of(kinds).items()
        if equation in (None, own.stem, own.equation) and re.fullmatch(column, own.column)
    ]


def labels_of_term(name: str, kinds: Mapping[str, str]) -> list[str]:
    """The labels that `name` stands for; none if it is unknown.

    It is a label; or `equation[term]`, for that term's columns; or a term, in every equation.
    """
    if name in kinds:
        return [name]
    equation, bracket, rest = name.partition("[")
    if bracket and rest.endswith("]"):
        alternative, _, term = rest[:-1].partition(",")
        of_one = _coefficients(term, f"{equation}[{alternative}]", kinds) if term else []
        return of_one or _coefficients(rest[:-1], equation, kinds)
    return _coefficients(name, None, kinds)
