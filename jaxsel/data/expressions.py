"""The Python expressions that may stand in a formula.

formulaic evaluates whatever it is given, and formulas come from configs and saved files. So
every expression's syntax tree is checked against an allowlist first. Each allowed function works
row by row or remembers its training data, so a prediction never depends on other rows.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from types import SimpleNamespace
from typing import Any

from jaxsel.exceptions import FormulaError, listing

ROWWISE = (
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "abs", "sign"),
    *("sin", "cos", "tanh", "arcsinh", "floor", "ceil", "minimum", "maximum", "clip", "where"),
    "normal_cdf",
)
_BASES = ("poly", "bs", "cr", "cc")
_TRANSFORMS = ("I", "C", "center", "scale", "standardize", *_BASES)
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff")
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.USub, ast.UAdd, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
MOST_BASIS_COLUMNS = 50


def functions(array_module: Any) -> dict[str, Any]:
    """The row-wise functions, from NumPy or `jax.numpy`, with and without the `np.` prefix."""
    table = {name: getattr(array_module, name, None) for name in ROWWISE}
    special = "scipy.special" if array_module.__name__ == "numpy" else "jax.scipy.special"
    table["normal_cdf"] = lambda x: import_module(special).ndtr(x)
    return {**table, "np": SimpleNamespace(**table), "I": lambda x: x}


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

    def evaluate(self, columns: Mapping[str, Any], array_module: Any) -> Any:
        if self.bare:
            return columns[self.variables[0]]
        code, aliases = _sanitise(self.text)
        names = {name: columns[name] for name in self.variables}
        names |= {alias: columns[name] for alias, name in aliases.items()}
        return eval(code, {"__builtins__": {}}, {**functions(array_module), **names})


def column(name: str) -> Expression:
    return Expression(name, (name,), bare=True)


def _sanitise(text: str) -> tuple[str, dict[str, str]]:
    """Replace `quoted names` exactly as formulaic will, so that both see the same code."""
    from formulaic.utils.code import sanitize_variable_names

    aliases: dict[str, str] = {}
    return sanitize_variable_names(text, {}, aliases), aliases


def _has_name(node: ast.AST) -> bool:
    return any(isinstance(inner, ast.Name) for inner in ast.walk(node))


class _Checker:
    def __init__(self, text: str) -> None:
        self.text = text
        self.names: list[str] = []
        self.calls: list[str] = []

    def refuse(self, what: str) -> FormulaError:
        return FormulaError(
            f"{self.text!r} is not allowed in a formula: {what}. Formulas may hold columns, "
            f"numbers, arithmetic, comparisons and {listing(_TRANSFORMS + ROWWISE, 40)}. "
            "Compute anything else as a column of the data."
        )

    def function_name(self, node: ast.expr) -> str:
        match node:
            case ast.Name(id=name) if name in ROWWISE + _TRANSFORMS + _CONTRASTS:
                return name
            case ast.Attribute(value=ast.Name(id="np"), attr=name) if name in ROWWISE:
                return name
            case ast.Attribute(value=ast.Name(id="contr"), attr=name) if name.title() in _CONTRASTS:
                return name
        raise self.refuse(f"it calls {ast.unparse(node)}")

    def call(self, node: ast.Call) -> None:
        name = self.function_name(node.func)
        self.calls.append(name)
        if name in ROWWISE and (node.keywords or len(node.args) > _ARITY.get(name, 1)):
            raise self.refuse(f"{name} has too many arguments")
        settings = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        if name in _BASES:
            sizes = [*node.args[1:], *(k.value for k in node.keywords if k.arg in ("df", "degree"))]
            if not all(_is_number(size, MOST_BASIS_COLUMNS) for size in sizes):
                raise self.refuse(f"a basis takes a plain size of at most {MOST_BASIS_COLUMNS}")
        for argument in node.args[:1]:
            self.visit(argument, literal=name.title() in _CONTRASTS)
        for argument in settings:
            if name == "C" and isinstance(argument, ast.Name | ast.Attribute):
                self.function_name(argument)
            else:
                self.visit(argument, literal=name not in ROWWISE)

    def visit(self, node: ast.expr, literal: bool = False) -> None:
        """`literal` admits text and lists, which are harmless outside arithmetic."""
        match node:
            case ast.Name(id=name) if not name.startswith("__"):
                self.names.append(name)
            case ast.Constant(value=value) if literal or isinstance(value, int | float):
                pass
            case ast.List(elts=items) | ast.Tuple(elts=items) if literal:
                for item in items:
                    self.visit(item, literal)
            case ast.Call():
                self.call(node)
            case ast.UnaryOp(op=op, operand=operand) if isinstance(op, _OPERATORS):
                self.visit(operand)
            case ast.BinOp(left=left, op=op, right=right) if isinstance(op, _OPERATORS):
                tower = isinstance(op, ast.Pow) and not _has_name(node)
                if tower and not (_is_number(left, 1e6) and _is_number(right, 100)):
                    raise self.refuse("its constant is too large")
                self.visit(left)
                self.visit(right)
            case ast.Compare(left=left, ops=[op], comparators=[right]) if isinstance(
                op, _OPERATORS
            ):
                self.visit(left, literal=True)
                self.visit(right, literal=True)
            case _:
                raise self.refuse(f"it contains {ast.unparse(node)}")


_ARITY = {"minimum": 2, "maximum": 2, "clip": 3, "where": 3}


def _is_number(node: ast.expr, largest: float) -> bool:
    node = node.operand if isinstance(node, ast.UnaryOp) else node
    value = node.value if isinstance(node, ast.Constant) else None
    return isinstance(value, int | float) and value <= largest


def parse_expression(text: str) -> Expression:
    """Check an expression, and find the columns it reads."""
    text = text.strip()
    try:
        code, aliases = _sanitise(text)
        tree = ast.parse(code, mode="eval").body
        checker = _Checker(text)
        checker.visit(tree)
    except (SyntaxError, IndexError, RecursionError, MemoryError):
        raise FormulaError(
            f"Cannot read {text!r}. Put a column name with spaces or signs in `backticks`."
        ) from None
    variables = tuple(dict.fromkeys(aliases.get(name, name) for name in checker.names))
    if isinstance(tree, ast.Name):
        return column(variables[0])
    return Expression(text, variables, tuple(checker.calls))
