"""How each variable enters a prediction, read from the syntax trees of its formulas."""

import ast
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from jaxsel.data.columns import is_numeric
from jaxsel.data.expressions import Expression, parse_expression
from jaxsel.data.formulas import Formula
from jaxsel.data.times import time_type

#: A number that is tested for equality is a code for categories, if it has no more values.
MOST_CODES = 30
_QUOTED = re.compile(r"""`([^`]*)`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")


@dataclass
class Role:
    """All the ways in which one variable enters.

    Attributes:
        smooth: whether some term moves with it between any steps.
        steps: text -> an expression of it alone that is constant but for jumps.
        poles: expressions at whose zero the slope is infinite, as under a root or a logarithm.
        kinked: whether the slope itself can jump.
        factor: whether each of its values is a category.
        tested: whether it is tested for equality with a constant.
        enumerated: whether some term exists only at the values that were fitted.
        bases: its name, or the text of a step -> the base level that a formula states.
        obstacle: why its steps cannot be placed, if they cannot.
    """

    smooth: bool = False
    steps: dict[str, Expression] = field(default_factory=dict)
    poles: list[Expression] = field(default_factory=list)
    kinked: bool = False
    factor: bool = False
    tested: bool = False
    enumerated: bool = False
    bases: dict[str, Hashable] = field(default_factory=dict)
    obstacle: str = ""


def _tree(expression: Expression) -> ast.expr:
    """The syntax tree, whose names keep any backticks, so that a branch can be read again."""
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        name = f"__quoted{len(quoted)}"  # No formula may hold such a name.
        quoted[name] = match[0]
        return name

    tree = ast.parse(_QUOTED.sub(alias, expression.text), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


def _called(node: ast.expr) -> str:
    return ast.unparse(node.func).rpartition(".")[2] if isinstance(node, ast.Call) else ""


def _operands(node: ast.AST) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        return arguments[:1] if _called(node) == "C" else arguments
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def _variables(node: ast.expr) -> set[str]:
    if isinstance(node, ast.Name):
        return {node.id.strip("`")}
    return {name for operand in _operands(node) for name in _variables(operand)}


def _constant(node: ast.expr) -> Hashable:
    try:
        value = ast.literal_eval(node)
    except ValueError:
        return None
    return tuple(value) if isinstance(value, list) else value


def _stated_base(call: ast.Call) -> Hashable:
    """The base level that a call of C() names, or None."""
    settings = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
    for setting in settings:
        if _called(setting).lower() == "treatment" and _operands(setting):
            return _constant(_operands(setting)[0])
    for keyword in call.keywords:
        levels = _constant(keyword.value)
        if keyword.arg == "levels" and isinstance(levels, tuple) and levels:
            return levels[0]
    return None


def _is_step(node: ast.expr) -> bool:
    match node:
        case ast.Compare() | ast.UnaryOp(op=ast.Invert()):
            return True
        case ast.BinOp(op=ast.FloorDiv() | ast.BitAnd() | ast.BitOr()):
            return True
    return _called(node) in ("sign", "floor", "ceil")


def _pole(node: ast.expr) -> ast.expr | None:
    """The operand at whose zero this operation has no finite slope."""
    match node:
        case ast.BinOp(op=ast.Div(), right=divisor):
            return divisor
        case ast.BinOp(op=ast.Pow(), left=base, right=exponent):
            power = _constant(exponent)
            return None if isinstance(power, int | float) and power >= 1 else base
        case ast.Call(args=[argument]) if _called(node) in ("sqrt", "log", "log2", "log10"):
            return argument
    return None


def _spline_degree(node: ast.expr) -> Hashable:
    if not (isinstance(node, ast.Call) and _called(node) == "bs"):
        return None
    stated = [*node.args[3:4], *(k.value for k in node.keywords if k.arg == "degree")]
    return _constant(stated[0]) if stated else None


class _Reader:
    """Fills in the role of one variable."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.role = Role()

    def moves(self, node: ast.expr) -> bool:
        """Whether a branch changes with the variable between steps. Its steps are recorded."""
        if self.name not in _variables(node):
            return False
        if isinstance(node, ast.Name):
            return True
        if _is_step(node):
            self.step(node)
            return False
        match node:
            case ast.Call() if _called(node) == "C":
                self.categories(node)
                return False
            case ast.Call(args=[condition, *branches]) if _called(node) == "where":
                if self.moves(condition):
                    self.step(ast.Compare(condition, [ast.NotEq()], [ast.Constant(0)]))
                return self.any_moves(branches)
            case ast.BinOp(left=left, op=ast.Mod(), right=right):
                self.step(ast.BinOp(left, ast.FloorDiv(), right))
        moving = self.any_moves(_operands(node))
        if moving:
            self.bend(node)
        return moving

    def any_moves(self, nodes: Sequence[ast.expr]) -> bool:
        answers = [self.moves(node) for node in nodes]  # Every branch must be read.
        return any(answers)

    def bend(self, node: ast.expr) -> None:
        degree, pole = _spline_degree(node), _pole(node)
        if _called(node) in ("abs", "minimum", "maximum", "clip") or degree == 1:
            self.role.kinked = True
        if degree == 0:
            self.role.obstacle = f"the steps of {ast.unparse(node)} are at its knots"
        if pole is not None and self.name in _variables(pole):
            expression = parse_expression(ast.unparse(pole))
            if expression.rowwise:
                self.role.poles.append(expression)

    def step(self, node: ast.expr) -> None:
        text = ast.unparse(node)
        if _variables(node) != {self.name}:
            if self.any_moves(_operands(node)):
                self.role.obstacle = f"the point at which {text} jumps depends on another variable"
            return
        expression = parse_expression(text)
        if not expression.rowwise:
            self.role.obstacle = f"the point at which {text} jumps depends on the sample"
            return
        self.role.steps[text] = expression
        for inner in ast.walk(node):
            match inner:
                case ast.Compare(ops=[ast.Eq() | ast.NotEq()]):
                    self.role.tested |= any(isinstance(x, ast.Name) for x in _operands(inner))

    def categories(self, call: ast.Call) -> None:
        (argument,) = _operands(call)
        if isinstance(argument, ast.Name):
            self.role.factor = True
        elif _variables(argument) == {self.name}:
            self.role.enumerated |= _Reader(self.name).moves(argument)
            self.step(argument)
        elif self.moves(argument):
            self.role.obstacle = f"the levels of {ast.unparse(call)} depend on another variable"
        base = _stated_base(call)
        if base is not None:
            self.role.bases.setdefault(ast.unparse(argument).strip("`"), base)


@dataclass(frozen=True, eq=False)
class Roles:
    """The formulas behind a prediction, and the rows that they were fitted to.

    Attributes:
        numbers: variables that the prediction also reads outside its formulas, such as an
            alternative's cost. They are smooth, even if a formula has only a step in them.
        factors: those that it also reads as categories, such as a panel's period.
    """

    formulas: tuple[Formula, ...]
    training: pd.DataFrame
    numbers: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()

    @cached_property
    def terms(self) -> list[tuple[Expression, ...]]:
        """The factors of every term, smooth ones and offsets included."""
        linear = [term for formula in self.formulas for term in formula.terms]
        linear += [(offset,) for formula in self.formulas for offset in formula.offsets]
        return linear + [(s.covariate,) for formula in self.formulas for s in formula.smooths]

    def of(self, name: str) -> Role:
        """A variable that stands in no formula is smooth."""
        reader = _Reader(name)
        role, series = reader.role, self.training[name]
        holding = dict.fromkeys(f for term in self.terms for f in term if name in f.variables)
        moving = reader.any_moves([_tree(factor) for factor in holding if not factor.bare])
        outside = not holding or name in self.numbers
        role.smooth = moving or outside or any(factor.bare for factor in holding)
        role.factor |= name in self.factors
        coded = role.tested or (role.enumerated and (role.smooth or len(role.steps) > 1))
        if time_type(series) is not None and not any(factor.bare for factor in holding):
            if role.smooth or len(role.steps) > 1:
                role.obstacle = "it holds dates; for a slope, make a column of the days elapsed"
        elif not is_numeric(series) or (coded and series.nunique() <= MOST_CODES):
            role.factor = True
        elif coded and role.enumerated:
            role.obstacle = "a factor made from it has no level between its values"
        return role
