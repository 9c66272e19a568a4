"""The value of each factor of a formula, ready for formulaic to cross and to code as dummies."""

import ast
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxsel.data.arithmetic import (
    Evaluator,
    Value,
    as_numbers,
    function_name,
    is_categorical,
    not_a_number,
)
from jaxsel.data.expressions import CONTRASTS, STATEFUL, Expression
from jaxsel.data.frames import SAVED_UNCHECKED
from jaxsel.data.levels import as_levels, describe_levels, label_codes, places_among, row_places
from jaxsel.data.times import as_factor
from jaxsel.exceptions import DataError, listing


@dataclass
class Learned:
    """What one factor took from the training data.

    Attributes:
        levels: its categories, if it has any.
        transforms: by call, the means, knots and so on of formulaic's transforms.
        name, absent: what its levels are of, and the count of rows at each level that occurs
            only outside the fitted rows.
    """

    levels: pd.CategoricalDtype | None = None
    transforms: dict[str, dict] = field(default_factory=dict)
    name: str = ""
    absent: dict[Hashable, int] = field(default_factory=dict)


def _without_identity(node: ast.expr) -> ast.expr:
    while isinstance(node, ast.Call) and function_name(node.func) == "I":
        node = node.args[0]
    return node


class FactorEvaluator(Evaluator):
    """Computes one factor. The first table that it meets fills `learned`, and later ones use it.

    Attributes:
        undefined: the rows on which a categorical factor has no level.
    """

    def __init__(self, columns: Mapping[str, pd.Series], learned: Learned) -> None:
        super().__init__(columns, np)
        self.learned = learned
        self.undefined: np.ndarray | None = None

    def uncoded(self, expression: Expression) -> pd.Series | None:
        """The values that a factor's levels are taken from; None if it is not categorical."""
        node = _without_identity(expression.tree)
        if isinstance(node, ast.Call) and function_name(node.func) == "C":
            return self._argument(node)
        value = self.value(node) if expression.bare else None
        return value if isinstance(value, pd.Series) and is_categorical(value) else None

    def _argument(self, node: ast.Call) -> pd.Series:
        values = self.value(node.args[0])
        if isinstance(values, pd.Series):
            return values
        return pd.Series(np.asarray(values), name=ast.unparse(node.args[0]))

    def factor(self, expression: Expression) -> object:
        """Numbers, a basis of several columns, or categories."""
        node = _without_identity(expression.tree)
        if isinstance(node, ast.Call) and function_name(node.func) == "C":
            return self.coded(node)
        value = self.value(node)
        if expression.bare and is_categorical(value):
            # A trend and a dummy for each date are both likely meanings.
            if self.learned.levels is None and pd.api.types.is_datetime64_any_dtype(value):
                raise not_a_number(value)
            return self.categories(value)
        if isinstance(value, dict) or hasattr(value, "__formulaic_metadata__"):
            return value
        numbers = as_numbers(value)
        if numbers.dtype in (bool, np.int8):
            return numbers.astype(bool, copy=False)  # Dummies stay small until the last step.
        return numbers.astype(float, copy=False)

    def call(self, node: ast.Call) -> Value:
        from formulaic.transforms import TRANSFORMS

        name = function_name(node.func)
        if name == "C":
            raise DataError(
                "C() makes a factor, which cannot be used in arithmetic. For an interaction, use "
                "':'."
            )
        if name not in STATEFUL:
            return super().call(node)
        values = self.value(node.args[0])
        if not isinstance(values, dict):  # A basis is a dict of columns.
            values = np.asarray(as_numbers(values), float)
        state = self.learned.transforms.setdefault(ast.dump(node), {})
        unnamed, named = self.settings(node.args[1:], node.keywords)
        return TRANSFORMS[name](values, *unnamed, **named, _state=state)

    def settings(self, unnamed: list[ast.expr], named: list[ast.keyword]) -> tuple[list, dict]:
        return [self.setting(x) for x in unnamed], {k.arg: self.setting(k.value) for k in named}

    def setting(self, node: ast.expr) -> object:
        from formulaic.transforms import TRANSFORMS

        match node:
            case ast.Constant(value=constant):
                return constant
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self.setting(item) for item in items]
            case ast.Name(id=name) if name in CONTRASTS:
                return TRANSFORMS[name]()
            case ast.Attribute(attr=name):
                return getattr(TRANSFORMS["contr"], name)()
            case ast.Call(func=function) if function_name(function).title() in CONTRASTS:
                name = function_name(function)
                plain = isinstance(function, ast.Name)
                make = TRANSFORMS[name] if plain else getattr(TRANSFORMS["contr"], name)
                unnamed, named = self.settings(node.args, node.keywords)
                return make(*unnamed, **named)
        return np.asarray(self.value(node)).item()

    def categories(self, series: pd.Series, stated: list[Hashable] | None = None) -> pd.Series:
        series = as_factor(series)
        if self.learned.levels is None:
            if stated is None:
                self.learned.levels = pd.Categorical(series).remove_unused_categories().dtype
            else:
                absent = places_among(self.learned.absent, stated, label_codes(series)) >= 0
                present = [level for level, gone in zip(stated, absent, strict=True) if not gone]
                self.learned.levels = pd.CategoricalDtype(present)
                left_out = series[(row_places(series, stated) < 0) & series.notna()]
                if len(left_out):
                    raise DataError(
                        f"The level {listing(left_out.unique().tolist(), 5)} of {series.name!r} "
                        "is not among levels=."
                    )
        series = as_levels(series, self.learned.levels, absent=self.learned.absent)
        self.undefined = series.isna().to_numpy()
        # formulaic counts a missing level as the base, and its rows are blanked afterwards.
        return series.fillna(self.learned.levels.categories[0]) if series.hasnans else series

    def coded(self, node: ast.Call) -> object:
        from formulaic.transforms import C
        from formulaic.transforms.contrasts import TreatmentContrasts

        values = self._argument(node)
        unnamed, named = self.settings(node.args[1:], node.keywords)
        series = self.categories(values, named.pop("levels", None))
        contrasts = unnamed.pop(0) if unnamed else named.pop("contrasts", None)
        if isinstance(contrasts, TreatmentContrasts) and contrasts != TreatmentContrasts():
            levels = series.cat.categories
            place = places_among(
                [*levels, *self.learned.absent], [contrasts.base], label_codes(values)
            )[0]
            if place < 0:
                raise DataError(
                    f"The base {contrasts.base!r} is not a level of {series.name!r}, which takes "
                    f"{describe_levels(levels)}."
                )
            # A base without rows gives way to the first level.
            contrasts = replace(contrasts, base=levels[place if place < len(levels) else 0])
        return C(series, contrasts, *unnamed, **named)


def levels_elsewhere(factor: Expression, frame: pd.DataFrame, elsewhere: pd.DataFrame) -> Learned:
    """A start for learning from `frame`: the levels that occur only on other rows."""
    own = FactorEvaluator(frame, Learned()).uncoded(factor)
    if own is None:
        return Learned()
    others = FactorEvaluator(elsewhere[list(factor.variables)].dropna(), Learned()).uncoded(factor)
    assert others is not None
    codes, levels = pd.factorize(others)
    seen = {*pd.factorize(own)[1].tolist(), np.inf, -np.inf}
    counts = zip(levels.tolist(), np.bincount(codes[codes >= 0]).tolist(), strict=True)
    return Learned(name=str(own.name), absent={x: count for x, count in counts if x not in seen})


def check_comparisons(expression: Expression, frame: pd.DataFrame) -> None:
    """Refuse to compare a factor with a value that it never takes: the answer would not vary."""
    if frame.attrs.get(SAVED_UNCHECKED):
        return
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            _check_comparison(expression, node.left, node.comparators[0], frame)
            _check_comparison(expression, node.comparators[0], node.left, frame)


def _check_comparison(
    expression: Expression, column: ast.expr, other: ast.expr, frame: pd.DataFrame
) -> None:
    column = _without_identity(column)
    if not (isinstance(column, ast.Name) and is_categorical(frame[column.id])):
        return
    if any(isinstance(inner, ast.Name) for inner in ast.walk(other)):
        return
    series = frame[column.id]
    with np.errstate(all="ignore"):
        value = np.asarray(Evaluator({}, np).value(other)).item()
    taken = pd.Categorical(series).remove_unused_categories().categories
    if places_among(taken, [value], label_codes(series))[0] < 0:
        raise DataError(
            f"{expression.text!r} compares {column.id!r} with {value!r}, a value that it never "
            f"takes. Its levels are {describe_levels(taken)}."
        )
