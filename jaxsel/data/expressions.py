"""The Python expressions that may stand in a formula.

Formulas come from configs and saved files, so every expression's syntax tree is checked against
an allowlist. Each allowed function works row by row or remembers its training data, so a
prediction never depends on other rows.
"""

import ast
import re
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from keyword import iskeyword
from types import ModuleType

import numpy as np
import pandas as pd

from jaxsel.data.arithmetic import (
    ARITHMETIC,
    COMPARISONS,
    LOGIC,
    ROWWISE,
    Evaluator,
    Value,
    as_numbers,
)
from jaxsel.data.habits import habit_advice
from jaxsel.data.times import WRITTEN_TIME
from jaxsel.exceptions import FormulaError, listing

BASES = ("poly", "bs", "cr", "cc")
#: The functions that remember their training data.
STATEFUL = ("center", "scale", "standardize", *BASES)
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff")
_TRANSFORMS = ("I", "C", *STATEFUL)
_OPERATORS = (*ARITHMETIC, *LOGIC, ast.Invert)
_ARITY = {"minimum": 2, "maximum": 2, "clip": 3, "where": 3}
MOST_BASIS_COLUMNS = 50
QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")


@dataclass(frozen=True)
class Expression:
    """A checked expression.

    Attributes:
        text: as written.
        variables: the columns it reads.
        calls: the functions it calls.
        bare: whether it is just a column's name.
    """

    text: str
    variables: tuple[str, ...]
    calls: tuple[str, ...] = ()
    bare: bool = False

    @property
    def rowwise(self) -> bool:
        """Whether `evaluate` can compute it, without formulaic's transforms."""
        return all(name in (*ROWWISE, "I") for name in self.calls)

    @property
    def tree(self) -> ast.expr:
        """Its syntax, with columns under their own names."""
        return ast.Name(self.variables[0]) if self.bare else _checked(self.text)[0]

    def evaluate(self, columns: Mapping[str, Value], array_module: ModuleType) -> Value:
        """Its value on a table with NumPy, or on a dict of arrays with `jax.numpy`."""
        with np.errstate(all="ignore"):
            value = Evaluator(columns, array_module).value(self.tree)
        return value if isinstance(value, pd.Series) else as_numbers(value)


def unquoted(name: str) -> str:
    """The column that an option names, with or without backticks."""
    return name[1:-1] if re.fullmatch("`[^`]+`", name) else name


def column(name: str) -> Expression:
    return Expression(name, (name,), bare=True)


class Aliases:
    """Plain names for the `quoted names` of a text, which no other name in it can be."""

    def __init__(self, text: str) -> None:
        self.prefix = "quoted"
        while self.prefix in text:
            self.prefix += "x"
        self.aliases: dict[str, str] = {}

    def hide(self, code: str) -> str:
        def alias(match: re.Match) -> str:
            if match[0][0] != "`":
                return match[0]
            fresh = f"{self.prefix}{len(self.aliases)}_"
            return f" {self.aliases.setdefault(match[0][1:-1], fresh)} "

        return QUOTED.sub(alias, code).strip()

    @property
    def names(self) -> dict[str, str]:
        return {alias: name for name, alias in self.aliases.items()}

    def restore(self, code: str) -> str:
        names = self.names
        return re.sub(rf"{self.prefix}\d+_", lambda match: f"`{names[match[0]]}`", code)


def keyword_advice(text: str) -> str:
    """A sentence on the first name that Python reserves, if the text has one without backticks."""
    words = re.findall(r"\w+", QUOTED.sub(" ", text))
    others = ("True", "False", "None", "and", "or", "not", "in", "is", "if", "else", "for")
    reserved = [word for word in words if iskeyword(word) and word not in others]
    if not reserved:
        return ""
    return f" If {reserved[0]} is a column, write it in backticks: `{reserved[0]}`."


def _is_size(node: ast.expr) -> bool:
    value = node.value if isinstance(node, ast.Constant) else None
    return isinstance(value, int | float) and value <= MOST_BASIS_COLUMNS


def _without_date(operands: list[ast.expr]) -> list[ast.expr]:
    """The operands, less a date in quotes that stands beside something else."""
    texts = [node.value if isinstance(node, ast.Constant) else None for node in operands]
    dated = [isinstance(text, str) and WRITTEN_TIME.fullmatch(text) for text in texts]
    return [node for node, date in zip(operands, dated, strict=True) if not date] or operands


class _Checker:
    def __init__(self, text: str, quoted: Mapping[str, str]) -> None:
        self.text, self.quoted = text, quoted
        self.names: list[str] = []
        self.calls: list[str] = []

    def refuse(self, what: str, advice: str = "") -> FormulaError:
        allowed = (
            " Formulas may hold columns, numbers, arithmetic, comparisons and "
            f"{listing(_TRANSFORMS + ROWWISE, 40)}. Compute anything else as a column of the "
            f"data.{keyword_advice(self.text)}"
        )
        advice = advice or habit_advice(QUOTED.sub("x", self.text)) or allowed
        return FormulaError(f"{self.text!r} is not allowed in a formula: {what}.{advice}")

    def function_name(self, node: ast.expr) -> str:
        match node:
            case ast.Name(id=name) if name in ROWWISE + _TRANSFORMS + CONTRASTS:
                return name
            case ast.Attribute(value=ast.Name(id="np"), attr=name) if name in ROWWISE:
                return name
            case ast.Attribute(value=ast.Name(id="contr"), attr=name) if name.title() in CONTRASTS:
                return name
        raise self.refuse(f"it calls {ast.unparse(node)}")

    def call(self, node: ast.Call) -> None:
        name = self.function_name(node.func)
        self.calls.append(name)
        if name.title() in CONTRASTS:
            raise self.refuse(f"{name} belongs inside C(), after the column")
        if name in (*ROWWISE, "I") and (node.keywords or len(node.args) != _ARITY.get(name, 1)):
            raise self.refuse(f"{name} takes {_ARITY.get(name, 1)} arguments, without names")
        if not node.args:
            raise self.refuse(f"{name} needs a column")
        before = len(self.calls)
        if name in ("minimum", "maximum"):
            self.operands(_without_date(node.args))
        elif name in ROWWISE:
            self.operands(node.args)
        else:
            self.visit(node.args[0])
            self.settings(name, node.args[1:], node.keywords)
        if name in BASES and set(self.calls[before:]) & set(BASES):
            raise self.refuse("it has one spline or polynomial inside another")
        if name in STATEFUL:
            texts = [str(x.value) for x in ast.walk(node) if isinstance(x, ast.Constant)]
            if any(quote in text for text in texts for quote in "'\""):
                raise self.refuse(f"the text inside {name}() contains a quotation mark")

    def settings(self, name: str, unnamed: list[ast.expr], named: list[ast.keyword]) -> None:
        """The arguments of a transform or contrast that are not its column."""
        if any(keyword.arg is None or keyword.arg.startswith("_") for keyword in named):
            raise self.refuse(f"{name} has no such argument")
        if name in BASES:
            sizes = [*unnamed, *(k.value for k in named if k.arg in ("df", "degree"))]
            if not all(_is_size(size) for size in sizes):
                raise self.refuse(
                    "the df or degree of a spline or polynomial must be a number of at most "
                    f"{MOST_BASIS_COLUMNS}"
                )
        for setting in (*unnamed, *(keyword.value for keyword in named)):
            named_by = setting.func if isinstance(setting, ast.Call) else setting
            if name == "C" and isinstance(named_by, ast.Name | ast.Attribute):
                contrast = self.function_name(named_by)
                if contrast.title() not in CONTRASTS:
                    raise self.refuse(f"{contrast} is not a contrast")
                if isinstance(setting, ast.Call):
                    self.calls.append(contrast)
                    self.settings(contrast, setting.args, setting.keywords)
            else:
                self.constant(setting)

    def constant(self, node: ast.expr) -> None:
        match node:
            case ast.Constant(value=None | str()):
                pass
            case ast.List(elts=items) | ast.Tuple(elts=items):
                for item in items:
                    self.constant(item)
            case _:
                before = len(self.names)
                self.visit(node)
                if self.names[before:]:
                    raise self.refuse(f"the setting {ast.unparse(node)} is not a constant")

    def visit(self, node: ast.expr) -> None:
        match node:
            case ast.Name(id=name) if not name.startswith("__"):
                node.id = self.quoted.get(name, name)
                self.names.append(node.id)
            case ast.Constant(value=int() | float() as number):
                if isinstance(number, int) and number > sys.float_info.max:
                    raise self.refuse("its constant is too large")
            case ast.Call():
                self.call(node)
            case ast.UnaryOp(op=op, operand=operand) if isinstance(op, _OPERATORS):
                self.visit(operand)
            case ast.BinOp(left=left, op=ast.Sub(), right=right):
                self.operands(_without_date([left, right]))
            case ast.BinOp(left=left, op=op, right=right) if isinstance(op, _OPERATORS):
                names, calls = len(self.names), len(self.calls)
                self.operands([left, right])
                if isinstance(op, ast.Pow) and not self.names[names:]:
                    self.constant_power(node, self.calls[calls:])
            case ast.BinOp(op=ast.BitXor()):
                raise self.refuse("it contains ^", " Write a power with **, as in I(x**2).")
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in COMPARISONS:
                sides = [x for x in (left, right) if not isinstance(getattr(x, "value", 0), str)]
                if not sides:
                    raise self.refuse("it compares one text with another")
                self.operands(sides)
            case _:
                raise self.refuse(f"it contains {ast.unparse(node)}")

    def operands(self, nodes: list[ast.expr]) -> None:
        is_basis = set()
        for node in nodes:
            names, calls = len(self.names), len(self.calls)
            self.visit(node)
            if self.names[names:]:
                is_basis.add(any(name in BASES for name in self.calls[calls:]))
        # NumPy would pair every row of the one with every row of the other.
        if len(is_basis) > 1:
            raise self.refuse(
                "it does arithmetic on a spline or polynomial and a column. For their "
                "interaction, use ':'"
            )

    def constant_power(self, node: ast.BinOp, calls: list[str]) -> None:
        if set(calls) & {"C", *STATEFUL}:
            raise self.refuse("a transform needs a column")
        with np.errstate(all="ignore"):
            if np.isinf(Evaluator({}, np).value(node)):
                raise self.refuse("its constant is too large")


@lru_cache(maxsize=4096)
def _checked(text: str) -> tuple[ast.expr, tuple[str, ...], tuple[str, ...]]:
    """An allowed syntax tree, the columns that it reads and the functions that it calls."""
    aliases = Aliases(text)
    try:
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            tree = ast.parse(aliases.hide(text), mode="eval").body
        checker = _Checker(text, aliases.names)
        checker.visit(tree)
    except FormulaError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        advice = keyword_advice(text) or " Put a column name with spaces or signs in `backticks`."
        raise FormulaError(f"Cannot read {text!r}.{advice}") from None
    return tree, tuple(dict.fromkeys(checker.names)), tuple(checker.calls)


def parse_expression(text: str) -> Expression:
    """Check an expression, and find the columns it reads."""
    text = text.strip()
    tree, variables, calls = _checked(text)
    return (
        column(variables[0]) if isinstance(tree, ast.Name) else Expression(text, variables, calls)
    )
