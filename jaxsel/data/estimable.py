"""A formula's regressors, less those that an equation's rows cannot estimate."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsel.data.encoding import Encoding, encode
from jaxsel.data.expressions import Expression
from jaxsel.data.factors import FactorEvaluator
from jaxsel.data.formulas import Formula
from jaxsel.data.frames import SAVED_UNCHECKED
from jaxsel.data.identification import collinearity_cause, independent_whitening
from jaxsel.data.omissions import EMPTY, REDUNDANT, UNOBSERVED, Omission, Redundancy
from jaxsel.data.rounding import Rounding


class Estimable(NamedTuple):
    """An encoding, its regressors on the fitted rows, and the matrix that whitens those."""

    encoding: Encoding
    matrix: np.ndarray
    whitening: np.ndarray


class Grouping(NamedTuple):
    """Each row's level of a factor or a dummy, and the levels' names, such as "region=North"."""

    codes: np.ndarray
    names: list[str]


def _level_name(variable: object, level: object) -> str:
    return f"{variable}={level:.10g}" if isinstance(level, float) else f"{variable}={level}"


def groupings(encoding: Encoding, frame: pd.DataFrame) -> dict[Expression, Grouping]:
    """Of each factor of the formula that is categorical, or that takes two values on these rows."""
    found = {}
    for label, factor in encoding.formula.labelled_factors.items():
        evaluator = FactorEvaluator(frame, encoding.learned[label])
        series = evaluator.uncoded(factor)
        if series is None:
            value = evaluator.factor(factor)
            if isinstance(value, dict) or np.asarray(value).ndim != 1:
                continue
            series = pd.Series(np.asarray(value, float), name=factor.text)
            if series.nunique() != 2:
                continue
        levels = pd.Categorical(series).remove_unused_categories()
        names = [_level_name(series.name, level) for level in levels.categories]
        found[factor] = Grouping(levels.codes.astype(int), names)
    return found


def crossed(factors: Sequence[Grouping]) -> Grouping:
    """Every cell of some factors, the empty ones too."""
    codes = np.ravel_multi_index([x.codes for x in factors], [len(x.names) for x in factors])
    names = [", ".join(levels) for levels in product(*(factor.names for factor in factors))]
    return Grouping(np.asarray(codes), names)


def _unobserved_levels(encoding: Encoding) -> Iterator[Omission]:
    for learned in encoding.learned.values():
        for level, rows in learned.absent.items():
            detail = "only on rows where the equation is not observed"
            yield Omission(_level_name(learned.name, level), UNOBSERVED, rows, detail)


def _empty_cells(
    encoding: Encoding, frame: pd.DataFrame, redundancy: Redundancy
) -> Iterator[Omission]:
    """Those of the interactions that lose a column."""
    found = groupings(encoding, frame)
    for term, places in zip(encoding.formula.terms, encoding.term_places, strict=True):
        factors = [found[factor] for factor in term if factor in found]
        if len(factors) > 1 and np.isin(places, redundancy.omitted).any():
            cells = crossed(factors)
            for code in np.setdiff1d(np.arange(len(cells.names)), cells.codes):
                yield Omission(cells.names[code], EMPTY, 0, "no rows")


def _redundant_columns(columns: Sequence[str], redundancy: Redundancy) -> Iterator[Omission]:
    for number, place in enumerate(redundancy.omitted):
        yield Omission(
            columns[place], REDUNDANT, 0, collinearity_cause(redundancy, number, columns)
        )


def _rounding(encoding: Encoding, frame: pd.DataFrame) -> Rounding:
    terms = zip(encoding.formula.terms, encoding.term_places, strict=True)
    variables = {k: {x for f in term for x in f.variables} for term, own in terms for k in own}
    return Rounding([variables[place] for place in sorted(variables)], frame)


def estimable(
    formula: Formula,
    frame: pd.DataFrame,
    rows: np.ndarray,
    source: pd.DataFrame,
    equation: str,
    earlier: Encoding | None = None,
) -> Estimable:
    """Encode some rows of a frame. Of columns that are collinear there, the later ones go."""
    used = frame[list(formula.variables)]
    own, elsewhere = (used, None) if rows.all() else (used[rows], used[~rows])
    encoding, matrix = encode(formula, own, source, elsewhere, earlier)
    # Estimates in format 1 have a coefficient for a column that adds only rounding.
    rounding = None if source.attrs.get(SAVED_UNCHECKED) else _rounding(encoding, own)
    transform, redundancy = independent_whitening(matrix, equation, rounding)
    omissions = list(_unobserved_levels(encoding))
    if redundancy is not None:
        omissions += _empty_cells(encoding, own, redundancy)
        omissions += _redundant_columns(encoding.columns, redundancy)
        matrix = matrix[:, redundancy.kept]
    distinct = tuple(dict.fromkeys(omissions))
    return Estimable(
        replace(encoding, redundancy=redundancy, omissions=distinct), matrix, transform
    )
