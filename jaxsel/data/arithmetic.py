"""The value of a checked syntax tree, on a table's columns or on JAX arrays.

Nothing is handed to Python's `eval`. Arithmetic is that of float64 whatever the columns' types,
and a truth value counts as 0 or 1.
"""

import ast
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from importlib import import_module
from numbers import Real
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from jaxsel.data import times
from jaxsel.data.columns import LARGEST_EXACT, is_numeric, quoted, settle
from jaxsel.data.levels import describe_levels, label_codes, level_numbers, places_among
from jaxsel.exceptions import DataError

if TYPE_CHECKING:
    from jax import Array

Value: TypeAlias = "np.ndarray | Array | pd.Series | float | str"

ROWWISE = (
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "abs", "sign"),
    *("sin", "cos", "tanh", "arcsinh", "floor", "ceil", "minimum", "maximum", "clip", "where"),
    "normal_cdf",
)
ARITHMETIC: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
LOGIC: dict[type, Callable] = {ast.BitAnd: operator.and_, ast.BitOr: operator.or_}
COMPARISONS: dict[type, Callable] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_KEEP_WHOLE = ("square", "abs", "sign", "floor", "ceil", "minimum", "maximum", "clip")


def function_name(node: ast.expr) -> str:
    """Without the prefix `np.` or `contr.`."""
    return node.attr if isinstance(node, ast.Attribute) else getattr(node, "id", "")


def is_categorical(value: Value) -> bool:
    return isinstance(value, pd.Series) and not is_numeric(value)


def not_a_number(dates: pd.Series) -> DataError:
    name, first = quoted(str(dates.name)), times.printed(dates.min())
    return DataError(
        f"{dates.name!r} holds dates, which are not numbers. Write I({name} - '{first}') for the "
        f"{times.unit(dates.dtype)}s since then, subtract another column of dates, or write "
        f"C({name}) for a dummy for each date."
    )


def _has_times(operands: Sequence[Value]) -> bool:
    return any(isinstance(x, str) or times.time_type(x) is not None for x in operands)


def as_numbers(value: Value) -> "np.ndarray | Array":
    if isinstance(value, pd.Series):
        if times.is_time(value):
            raise not_a_number(value)
        if not is_numeric(value):
            raise DataError(
                f"{value.name!r} is not numeric, and arithmetic needs numbers. "
                "Convert it to numbers, or compare it with one of its levels."
            )
        if isinstance(value.dtype, np.dtype):
            return value.to_numpy()
        return value.to_numpy(float if value.hasnans else value.dtype.numpy_dtype)
    if isinstance(value, float | str | int):
        return np.asarray(float(value) if type(value) is int and value >= 2**63 else value)
    return value


def _compare_with_level(test: Callable, column: pd.Series, level: Hashable) -> np.ndarray:
    factor = pd.Categorical(column)
    place = places_among(factor.categories, [level], label_codes(column))[0]
    if test in (operator.eq, operator.ne):
        return test(factor.codes, place if place >= 0 else -2)
    if factor.ordered and place >= 0:
        return test(factor.codes, place)
    numbers = level_numbers(column)
    if numbers is not None and isinstance(level, Real):
        return test(numbers, level)
    if isinstance(level, str) and not factor.ordered and numbers is None:
        return np.append(test(factor.categories.astype(str), level), False)[factor.codes]
    raise DataError(
        f"{column.name!r} cannot be compared by order with {level!r}. Its levels are "
        f"{describe_levels(factor.categories)}."
    )


def _compare_factors(test: Callable, left: pd.Series, right: pd.Series) -> np.ndarray:
    ranked = all(getattr(side.dtype, "ordered", False) for side in (left, right))
    if ranked and left.dtype == right.dtype:
        return test(left.cat.codes, right.cat.codes).to_numpy()
    if ranked and test not in (operator.eq, operator.ne):
        raise DataError(
            f"{left.name!r} and {right.name!r} have different levels, so they cannot be compared "
            "by order."
        )
    return test(left.astype(object), right.astype(object)).to_numpy()


def _comparable(value: Value, other: Value) -> "np.ndarray | Array":
    """One side of a comparison of numbers, in which a label stands for its code."""
    if isinstance(value, str):
        codes = label_codes(other) if isinstance(other, pd.Series) else {}
        if value not in codes:
            raise DataError(f"Numbers are compared with the text {value!r}. Write a number.")
        return np.asarray(codes[value])
    numbers = level_numbers(value) if is_categorical(value) else None
    return as_numbers(value) if numbers is None else numbers


def _compare(test: Callable, left: Value, right: Value) -> Value:
    if times.is_time(left) or times.is_time(right):
        return test(*times.paired(left, right)).to_numpy()
    if is_categorical(left) and is_categorical(right):
        return _compare_factors(test, left, right)
    if is_categorical(left) and np.ndim(right) == 0:
        return _compare_with_level(test, left, np.asarray(right).item())
    if is_categorical(right) and np.ndim(left) == 0:
        mirrored = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}.get(test.__name__)
        return _compare(getattr(operator, mirrored) if mirrored else test, right, left)
    return test(*_weakly_typed(_comparable(left, right), _comparable(right, left)))


def _on_host(values: "Sequence[np.ndarray | Array]") -> bool:
    return all(isinstance(value, np.ndarray | np.generic) for value in values)


def _weakly_typed(*values: "np.ndarray | Array") -> list:
    """Beside JAX arrays, constants as Python's numbers, which take on the arrays' precision."""
    if _on_host(values):
        return list(values)
    return [
        x.item() if isinstance(x, np.ndarray | np.generic) and not x.ndim else x for x in values
    ]


def _in_floats(function: Callable, operands: "list[np.ndarray | Array]", whole: bool) -> Value:
    """A function of numbers. If `whole`, integers give integers for as long as those are exact.

    That keeps the last digits of long identifiers, and the names of levels such as C(age // 10).
    """
    floats = [x if x.dtype.kind == "f" else x.astype(float) for x in operands]
    result = function(*_weakly_typed(*floats))
    if not (whole and _on_host(operands) and all(x.dtype.kind in "bi" for x in operands)):
        return result
    if function is operator.pow and np.any(operands[1] < 0):
        return result
    largest = 2**63 if function in (operator.floordiv, operator.mod) else LARGEST_EXACT
    if np.all(np.abs(result) < largest):
        return function(*(x.astype(np.int64, copy=False) for x in operands))
    return result


class Evaluator:
    """Computes the row-wise parts of an expression."""

    def __init__(self, columns: Mapping[str, Value], array_module: ModuleType) -> None:
        self.columns, self.array_module = columns, array_module

    def value(self, node: ast.expr) -> Value:
        match node:
            case ast.Name(id=name):
                return self.column(name)
            case ast.Constant(value=str() | int() | float() as constant):
                return constant
            case ast.UnaryOp(op=ast.Invert(), operand=operand):
                return as_numbers(self.value(operand)) == 0
            case ast.UnaryOp(op=sign, operand=operand):
                return _in_floats(ARITHMETIC[type(sign)], [as_numbers(self.value(operand))], True)
            case ast.BinOp(left=left, op=op, right=right):
                return self.binary(type(op), self.value(left), self.value(right))
            case ast.Compare(left=left, ops=[test], comparators=[right]):
                return _compare(COMPARISONS[type(test)], self.value(left), self.value(right))
            case ast.Call():
                return self.call(node)
        raise DataError(f"{ast.unparse(node)} has no value on a row.")

    def column(self, name: str) -> Value:
        values = self.columns[name]
        if self.array_module is not np:
            return self.array_module.asarray(values)
        if isinstance(values, pd.Series):
            return settle(values)
        return settle(pd.Series(values, name=name)) if np.ndim(values) == 1 else values

    def binary(self, op: type, left: Value, right: Value) -> Value:
        if op is ast.Sub and _has_times([left, right]):
            return times.difference(left, right)
        if op is ast.Add and all(is_categorical(x) and not times.is_time(x) for x in (left, right)):
            texts = [pd.Series(x) for x in (left, right)]
            if all(level_numbers(x) is None for x in texts):
                return texts[0].astype(object) + texts[1].astype(object)
        operands = [as_numbers(left), as_numbers(right)]
        if op is ast.Mult and all(x.dtype == bool for x in operands):
            op = ast.BitAnd
        if op in LOGIC:
            return self.logic(LOGIC[op], operands)
        return _in_floats(ARITHMETIC[op], operands, whole=op is not ast.Div)

    def logic(self, function: Callable, operands: "list[np.ndarray | Array]") -> Value:
        if all(x.dtype.kind != "f" for x in operands):
            return function(*operands)
        # Truth values are floats wherever one of them is missing.
        whole = (operands[0] % 1 == 0) & (operands[1] % 1 == 0)
        return self.array_module.where(whole, function(*(x.astype(int) for x in operands)), np.nan)

    def call(self, node: ast.Call) -> Value:
        name = function_name(node.func)
        arguments = [self.value(argument) for argument in node.args]
        if name == "I":
            return arguments[0]
        if name in ("minimum", "maximum") and _has_times(arguments):
            first, second = times.paired(*arguments)
            beyond = second < first if name == "minimum" else second > first
            return first.mask(beyond | second.isna(), second).rename(ast.unparse(node))
        if name == "where" and all(is_categorical(x) for x in arguments[1:]):
            chosen = np.where(as_numbers(arguments[0]), *(np.asarray(x) for x in arguments[1:]))
            return pd.Series(chosen, pd.Series(arguments[1]).index, name=ast.unparse(node))
        operands = [as_numbers(argument) for argument in arguments]
        module = np if _on_host(operands) else self.array_module
        if name == "where":
            return module.where(operands[0] != 0, *_weakly_typed(*operands)[1:])
        if name == "normal_cdf":
            special = import_module("scipy.special" if module is np else "jax.scipy.special")
            return _in_floats(special.ndtr, operands, whole=False)
        if name in ("minimum", "maximum") and all(x.dtype == bool for x in operands):
            return getattr(module, name)(*operands)
        return _in_floats(getattr(module, name), operands, whole=name in _KEEP_WHOLE)
