"""Linear equations in labelled parameters, such as "2*a[x] + a[z] = 1", read and solved."""

import ast
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxsel.exceptions import OptionError, listing, suggestion

_ROUNDING = 1e-10
_STAND_IN = "_parameter_"
_LIKE_A_LABEL = re.compile(r"(?<![\w.])[^\W\d]\w*(\[[^=]*?\]+)?")


def _linear_form(node: ast.expr, size: int) -> np.ndarray:
    """The weights of `size` parameters, and then a constant. Raises ValueError if there is none."""
    form = np.zeros(size + 1)
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            form[-1] = number
            return form
        case ast.Name(id=name):
            form[int(name.removeprefix(_STAND_IN))] = 1
            return form
        case ast.UnaryOp(op=ast.USub()):
            return -_linear_form(node.operand, size)
        case ast.UnaryOp(op=ast.UAdd()):
            return _linear_form(node.operand, size)
        case ast.BinOp():
            left, right = _linear_form(node.left, size), _linear_form(node.right, size)
            match node.op:
                case ast.Add():
                    return left + right
                case ast.Sub():
                    return left - right
                case ast.Mult() if not left[:-1].any():
                    return left[-1] * right
                case ast.Mult() if not right[:-1].any():
                    return left * right[-1]
                case ast.Div() if not right[:-1].any() and right[-1]:
                    return left / right[-1]
    raise ValueError


def _with_stand_ins(text: str, labels: Sequence[str]) -> str:
    """Labels hold brackets, quotes and operators, so each is replaced by a plain name."""
    longest_first = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    pieces = re.split(rf"(?<!\w)({longest_first})(?![\w\[])", text)
    for between in pieces[::2]:
        if unknown := _LIKE_A_LABEL.search(between):
            raise OptionError(
                f"The constraint {text!r} names {unknown[0]!r}, which is not a parameter. "
                + suggestion(unknown[0], labels)
            )
    pieces[1::2] = [f" {_STAND_IN}{labels.index(label)} " for label in pieces[1::2]]
    return "".join(pieces)


def linear_equations(text: str, labels: Sequence[str]) -> list[np.ndarray]:
    """For each equals sign, the weight of each label, and then what their weighted sum equals."""
    sides = re.split("==?", _with_stand_ins(text, labels))
    try:
        forms = [
            _linear_form(ast.parse(side.strip(), mode="eval").body, len(labels)) for side in sides
        ]
    except (SyntaxError, ValueError, OverflowError, RecursionError):
        forms = []
    if len(forms) < 2 or not np.isfinite(forms).all():
        raise OptionError(
            f"The constraint {text!r} is not a linear equation. Write sums of coefficients, each "
            "times a number, on the two sides of '=', as in '2*a[x] + a[z] = 1'."
        )
    return [np.append((a - b)[:-1], b[-1] - a[-1]) for a, b in pairwise(forms)]


class LinearEquation(NamedTuple):
    """The user's words, and the weight of each parameter followed by the weighted sum."""

    words: str
    numbers: np.ndarray


def independent_rows(equations: Sequence[LinearEquation]) -> np.ndarray:
    """The equations as a matrix with rows of unit length, if each adds to those before it."""
    rows = np.zeros((0, len(equations[0].numbers)))
    for words, numbers in equations:
        if not numbers[:-1].any():
            raise OptionError(f"The constraint {words!r} restricts no coefficient. Leave it out.")
        row = numbers / np.linalg.norm(numbers[:-1])
        shares = np.linalg.lstsq(rows[:, :-1].T, row[:-1])[0]
        rest = row - shares @ rows
        if np.linalg.norm(rest[:-1]) < _ROUNDING:
            used = np.flatnonzero(abs(shares) > _ROUNDING).tolist()
            others = listing(equations[k].words for k in used)
            if abs(rest[-1]) <= _ROUNDING * (abs(row[-1]) + abs(shares) @ abs(rows[:, -1])):
                raise OptionError(f"The constraint {words!r} follows from {others}. Leave it out.")
            raise OptionError(f"The constraint {words!r} contradicts {others}. Leave one out.")
        rows = np.vstack([rows, row])
    return rows


def decided_values(rows: np.ndarray) -> dict[int, float]:
    """The parameters that the equations leave one value for."""
    inverse = np.linalg.pinv(rows[:, :-1])
    values, left = inverse @ rows[:, -1], np.eye(len(inverse)) - inverse @ rows[:, :-1]
    return {int(k): float(values[k]) for k in np.flatnonzero(abs(left).max(axis=1) < 1e-13)}
