"""From a table and a structure to a `Design`: the rows in use, checked and encoded."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsel.data.bounded import code_rows, warn_of_idle_limits
from jaxsel.data.design import Design, EquationDesign, padded_length
from jaxsel.data.estimable import estimable
from jaxsel.data.factors import check_comparisons
from jaxsel.data.frames import select_columns
from jaxsel.data.group_means import check_means_are_seen, with_means
from jaxsel.data.identification import spans_constant
from jaxsel.data.responses import Coded, evaluate, offset_values
from jaxsel.data.smooths import smooth_designs
from jaxsel.data.structure import Structure
from jaxsel.data.varying import varying_design
from jaxsel.exceptions import DataError
from jaxsel.latent.responses import Interval, Rule
from jaxsel.latent.system import JointLaw
from jaxsel.numerics.dummies import keep_sparse_form


def _aligned_zeros(shape: tuple[int, int]) -> np.ndarray:
    """Zeros on a 64-byte boundary, which JAX can use on CPU without a copy."""
    spare = np.zeros(shape[0] * shape[1] + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + shape[0] * shape[1]].reshape(shape)


def _response_series(structure: Structure, name: str, frame: pd.DataFrame) -> pd.Series:
    source = structure.inferred_from(name)
    expression = structure.equations[source or name].parsed.response
    assert expression is not None
    if source is None:
        return evaluate(expression, frame)
    seen = frame[list(expression.variables)].notna().all(axis=1)
    return seen.rename(f"{expression.text} is not missing")


def _read_responses(
    structure: Structure, frame: pd.DataFrame, weight: np.ndarray, weight_column: str | None
) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, int]]:
    """The rows to keep, each equation's mask, and the count of missing values by column."""
    keep, missing = weight > 0, {weight_column: np.isnan(weight)}
    observed: dict[str, np.ndarray] = {}
    selects: dict[str, np.ndarray] = {}
    gates = {gate for response in structure.equations.values() for gate in response.gates}
    for name in structure.causal_order:
        response, rows = structure.equations[name], weight > 0
        for gate in response.gates:
            rows &= observed[gate] & (selects[gate] == (gate in response.observed_if))
        left = response.parsed.response
        for column in (*(left.variables if left else ()), *structure.covariates(name)):
            absent = rows & frame[column].isna().to_numpy()
            missing[column] = missing.get(column, False) | absent
            keep &= ~absent
        observed[name] = rows & keep
        if name in gates:
            coded = _code(structure, name, frame, observed[name], missing)
            selects[name] = np.zeros(len(frame), bool)
            rule = response.rule()
            selects[name][observed[name]] = rule.selects(
                rule.within(coded.limits).encode(coded.values)[1]
            )
    counts = {
        column: int(rows.sum())
        for column, rows in missing.items()
        if column is not None and rows.any()
    }
    return keep, observed, counts


def _code(
    structure: Structure, name: str, frame: pd.DataFrame, rows: np.ndarray, missing: dict
) -> Coded:
    if not rows.any():
        empty = [repr(column) for column, absent in missing.items() if np.any(absent)]
        cause = f" Values are missing in {', '.join(empty)}." if empty else ""
        raise DataError(f"Equation {name!r} is not observed on any row.{cause}")
    gated = name == "selection" and structure.short_labels
    series = _response_series(structure, name, frame)[rows]
    response = structure.equations[name]
    return code_rows(response, series, frame.loc[rows, list(response.limit_variables)], gated)


def _response_scale(
    name: str, rule: Rule, coded: Coded, regressors: np.ndarray, offset: np.ndarray
) -> float:
    """The residual standard deviation of a response with a scale, and else one."""
    if rule.discrete:
        return 1.0
    if isinstance(rule, Interval):
        return rule.unit
    response, sides = rule.within(coded.limits).encode(coded.values)
    if np.sum(sides == 0) <= len(regressors):
        raise DataError(
            f"Equation {name!r} has {np.sum(sides == 0)} uncensored rows, too few for its "
            f"{len(regressors)} coefficients. Check the censoring limits."
        )
    response = response - offset
    largest = np.max(np.abs(response)) or 1.0
    residual = response / largest - (regressors @ (response / largest) / len(response)) @ regressors
    spread = float(np.sqrt(np.mean(residual**2)))
    if spread < 1e-12:
        raise DataError(
            f"The response of equation {name!r} is constant, or the regressors fit it exactly. "
            "Check the formula."
        )
    return 1.0 if rule.noisy else spread * largest


def _equation_design(
    structure: Structure,
    name: str,
    source: pd.DataFrame,
    frame: pd.DataFrame,
    rows: np.ndarray,
    missing: dict,
) -> EquationDesign:
    response = structure.equations[name]
    coded = _code(structure, name, frame, rows, missing)
    rule, formula = response.rule(len(coded.levels)), response.parsed
    if isinstance(rule, Interval):
        # A unit that the edges alone decide lets other data sets share the compiled code.
        rule = replace(rule, unit=rule.typical_width)
    encoding, matrix, transform = estimable(formula, frame, rows, source, name)
    white = transform.T @ matrix.T
    if rule.two_sided and rule.discrete and not spans_constant(white):
        raise DataError(
            f"Ordered equation {name!r} needs an intercept: its first cutpoint is zero."
        )
    regressors = _aligned_zeros((len(white), padded_length(len(frame))))
    regressors[:, np.flatnonzero(rows)] = white
    keep_sparse_form(regressors, matrix, np.flatnonzero(rows))
    values = np.zeros(len(frame))
    values[rows] = coded.values
    offset = np.zeros(len(frame))
    if formula.offsets:
        offset[rows] = offset_values(formula, frame[rows], source)
    scale = _response_scale(name, rule, coded, white, offset[rows])
    warn_of_idle_limits(name, response, coded)
    limits = None
    if coded.limits is not None:
        limits = np.full(len(frame), -np.inf), np.full(len(frame), np.inf)
        limits[0][rows], limits[1][rows] = coded.limits
    smooths = smooth_designs(name, formula.smooths, frame, rows, regressors)
    return EquationDesign(
        encoding,
        rule,
        coded.levels,
        rows,
        values,
        regressors,
        transform,
        scale,
        smooths,
        offset if formula.offsets else None,
        limits,
    )


def build_design(
    structure: Structure,
    data: pd.DataFrame,
    law: JointLaw,
    weight_column: str | None = None,
    weight_type: str | None = None,
) -> Design:
    """Check the data against the structure, drop rows that lack a needed value, and encode.

    Rows of weight zero are left out as if they were not in the table.
    """
    formulas = [response.parsed for response in structure.equations.values()]
    names = [name for f in formulas for name in (f.response.variables if f.response else ())]
    names += [name for equation in structure.equations for name in structure.covariates(equation)]
    names += [name for own in structure.equations.values() for name in own.limit_variables]
    source = select_columns(data, filter(None, [*names, weight_column]))
    if source.empty:
        raise DataError("The data have no rows.")
    for formula in formulas:
        if formula.response:
            check_comparisons(formula.response, source)
    weight = source[weight_column].to_numpy(float) if weight_column else np.ones(len(source))
    if structure.panel is not None:
        selected = _response_series(structure, "selection", source)
        check_means_are_seen(structure.panel, source, selected)
    keep, observed, missing = _read_responses(structure, source, weight, weight_column)
    if structure.panel is not None:
        source = with_means(structure.panel, source, keep)
    frame = source if keep.all() else source[keep]
    equations = {
        name: _equation_design(structure, name, source, frame, observed[name][keep], missing)
        for name in structure.order
    }
    varying = {
        stem: varying_design(stem, formula, frame, equations["outcome"].observed, source)
        for stem, formula in structure.varying.items()
    }
    return Design(
        structure=structure,
        source=source,
        frame=frame,
        equations=equations,
        missing=missing,
        dropped=int(np.sum(~keep & (weight != 0))),
        law=law,
        kept=keep,
        weights=weight[keep],
        weight_type=weight_type,
        varying=varying,
    )
