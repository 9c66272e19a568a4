"""A structure and a table, made into the engine's arrays."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.bounded import code_rows, warn_of_idle_limits
from jaxsel.data.encoding import Encoding
from jaxsel.data.estimable import estimable
from jaxsel.data.factors import check_comparisons
from jaxsel.data.frames import select_columns
from jaxsel.data.identification import separating_columns
from jaxsel.data.responses import Coded, evaluate, known_offset, offset_values
from jaxsel.data.smooths import SmoothDesign, smooth_designs
from jaxsel.data.structure import Label, Structure
from jaxsel.exceptions import DataError
from jaxsel.latent.responses import Interval, Rule
from jaxsel.latent.smooths import Smooth
from jaxsel.latent.system import JointLaw, Layout, SystemData, by_equation
from jaxsel.numerics.dummies import keep_sparse_form


def padded_length(rows: int) -> int:
    """Eight sizes to a doubling, so that similar data sets share compiled code."""
    step = max(32, 1 << max(rows.bit_length() - 4, 0))
    return -(-rows // step) * step


def _aligned_zeros(shape: tuple[int, int]) -> np.ndarray:
    """Zeros on a 64-byte boundary, which JAX can use on CPU without a copy."""
    spare = np.zeros(shape[0] * shape[1] + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + shape[0] * shape[1]].reshape(shape)


@dataclass(frozen=True, eq=False)
class EquationDesign:
    """One equation on the rows in use.

    Attributes:
        encoding: makes regressors from a table.
        rule, levels: the response rule, and the categories of a discrete response.
        observed: the rows where the equation is observed.
        values: the coded response; zero elsewhere.
        regressors: X T, one row per regressor, zero elsewhere and padded.
        whitening: the matrix T.
        scale: what the engine's response is divided by.
        smooths: its smooth terms.
        offset: added to its index, in the user's units; zero where it is not observed.
        limits: each row's, if it is censored by row; infinite where it is not observed.
    """

    encoding: Encoding
    rule: Rule
    levels: tuple
    observed: np.ndarray
    values: np.ndarray
    regressors: np.ndarray
    whitening: np.ndarray
    scale: float
    smooths: tuple[SmoothDesign, ...] = ()
    offset: np.ndarray | None = None
    limits: tuple[np.ndarray, np.ndarray] | None = None

    def encoded(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's response and side, as the rule encodes them, in the user's units."""
        return self.rule.within(self.limits).encode(self.values)

    def observed_regressors(self) -> np.ndarray:
        whole = self.regressors[:, : len(self.observed)]
        return whole if self.observed.all() else whole[:, self.observed]

    def pulls(self) -> np.ndarray:
        """The way that each observed row's likelihood rises for ever with its index, or zero."""
        values = self.values[self.observed]
        sides = self.encoded()[1][self.observed]
        if isinstance(self.rule, Interval):
            sides = self.rule.open_sides(values)
        elif self.rule.two_sided:
            sides = 1.0 * (values == values.max()) - (values == 0)
        elif self.rule.noisy:
            sides = -1.0 * (values == 0)
        return sides

    def separating_columns(self) -> list[str]:
        """The regressors that together predict some rows perfectly; none as a rule."""
        return separating_columns(
            self.observed_regressors(), self.pulls(), self.whitening, self.encoding.columns
        )


@dataclass(frozen=True, eq=False)
class Design:
    """A system on the rows in use.

    Attributes:
        structure: the equations as stated.
        source: the columns in use, with every row.
        frame: the same on the rows in use, with the user's row labels.
        equations: by name, in the engine's order.
        missing: column -> rows dropped because it was missing there.
        dropped: rows dropped in all, for missing values.
        kept: which rows of `source` are in use.
        weights, weight_type: those of the rows in use; ones and None if unweighted.
        law: that of the errors.
    """

    structure: Structure
    source: pd.DataFrame
    frame: pd.DataFrame
    equations: dict[str, EquationDesign]
    missing: dict[str, int]
    dropped: int
    law: JointLaw
    kept: np.ndarray
    weights: np.ndarray
    weight_type: str | None

    @property
    def weight_unit(self) -> float:
        """What the engine's weights are divided by: sampling weights have no scale of their own."""
        return float(self.weights.mean()) if self.weight_type == "sampling" else 1.0

    @cached_property
    def layout(self) -> Layout:
        sizes = {name: len(e.regressors) for name, e in self.equations.items()}
        levels = {name: len(e.levels) for name, e in self.equations.items()}
        layout, names = self.structure.layout(sizes, levels, self.law), list(self.equations)
        terms = tuple(Smooth(names.index(t.equation), len(t.points)) for t in self.smooths)
        pairs = zip(layout.equations, self.equations.values(), strict=True)
        equations = tuple(replace(stated, rule=own.rule) for stated, own in pairs)
        return replace(layout, equations=equations, smooths=terms)

    @property
    def smooths(self) -> tuple[SmoothDesign, ...]:
        return tuple(term for equation in self.equations.values() for term in equation.smooths)

    @cached_property
    def labels(self) -> list[Label]:
        """In the engine's order."""
        columns = {name: e.encoding.columns for name, e in self.equations.items()}
        return self.structure.labels(self.layout, columns)

    @cached_property
    def to_user(self) -> np.ndarray:
        """The matrix that takes the engine's natural parameters to the user's units."""
        matrix = np.eye(self.layout.size)
        for j, equation in enumerate(self.equations.values()):
            part = self.layout.coefficient_slices[j]
            matrix[part, part] = equation.scale * equation.whitening
            if j in self.layout.scale_slots:
                matrix[self.layout.scale_slots[j], self.layout.scale_slots[j]] = equation.scale
        return matrix

    @cached_property
    def log_jacobian(self) -> np.ndarray:
        """What each row's log-likelihood gains on the way back to the user's units."""
        total = np.zeros(len(self.frame))
        for e in self.equations.values():
            total -= np.log(e.scale) * (e.observed & (e.encoded()[1] == 0))
        return total

    @cached_property
    def arrays(self) -> SystemData:
        """The engine's data, as NumPy arrays."""
        extra = padded_length(len(self.frame)) - len(self.frame)
        fields: list[list[Any]] = [[], [], [], []]
        for e in self.equations.values():
            response, side = e.encoded()
            rows = (response * e.observed / e.scale, side * e.observed, e.observed)
            for field, array in zip(
                fields, (e.regressors, *(np.pad(r, (0, extra)) for r in rows)), strict=True
            ):
                field.append(array)
        weight: Any = np.pad(self.weights / self.weight_unit, (0, extra))
        designs, responses, sides, observed = map(tuple, fields)
        smooths = tuple(term.data for term in self.smooths)
        offsets = self._engine_offsets([e.offset for e in self.equations.values()])
        return SystemData(
            self.layout, designs, responses, sides, observed, weight, smooths, offsets
        )

    def _engine_offsets(self, offsets: list[np.ndarray | None]) -> tuple[Array | None, ...]:
        extra = padded_length(len(self.frame)) - len(self.frame)
        return by_equation(
            None if offset is None else np.pad(offset / e.scale, (0, extra))  # type: ignore[misc]
            for offset, e in zip(offsets, self.equations.values(), strict=True)
        )

    def arrays_with_all_covariates(self) -> SystemData:
        """As `arrays`, keeping plausible covariates on unobserved rows.

        Samplers that simulate those rows are valid at any covariates; with the real ones they
        also mix as they do in their papers.
        """
        designs, offsets = [], []
        for e in self.equations.values():
            white = (e.encoding.matrix(self.frame) @ e.whitening).T
            usable = np.all(np.abs(white) < 100, axis=0)
            designs.append(np.zeros_like(e.regressors))
            designs[-1][:, : len(self.frame)] = np.where(usable | e.observed, white, 0.0)
            offset = known_offset(e.encoding.formula, self.frame)
            offsets.append(None if e.offset is None else np.nan_to_num(offset))
        return self.arrays._replace(designs=tuple(designs), offsets=self._engine_offsets(offsets))  # type: ignore[arg-type]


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
) -> tuple[np.ndarray, dict[str, np.ndarray], Counter]:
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
        for column in (*(left.variables if left else ()), *response.parsed.variables):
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
    return keep, observed, +Counter({column: int(rows.sum()) for column, rows in missing.items()})


def _code(
    structure: Structure, name: str, frame: pd.DataFrame, rows: np.ndarray, missing: dict
) -> Coded:
    if not rows.any():
        empty = [repr(column) for column, absent in missing.items() if np.any(absent)]
        cause = f" Values are missing in {', '.join(empty)}." if empty else ""
        raise DataError(f"Equation {name!r} is observed on no row.{cause}")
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
        raise DataError(f"The response of equation {name!r} is constant, or fitted exactly.")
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
    if rule.two_sided and rule.discrete and np.sum(np.mean(white, axis=1) ** 2) < 1 - 1e-8:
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
    names += [name for f in formulas for name in f.variables]
    names += [name for own in structure.equations.values() for name in own.limit_variables]
    source = select_columns(data, filter(None, [*names, weight_column]))
    if source.empty:
        raise DataError("The data have no rows.")
    for formula in formulas:
        if formula.response:
            check_comparisons(formula.response, source)
    weight = source[weight_column].to_numpy(float) if weight_column else np.ones(len(source))
    keep, observed, missing = _read_responses(structure, source, weight, weight_column)
    frame, dropped = source if keep.all() else source[keep], int(np.sum(~keep & (weight != 0)))
    equations = {
        name: _equation_design(structure, name, source, frame, observed[name][keep], missing)
        for name in structure.order
    }
    rows = keep, weight[keep], weight_type
    return Design(structure, source, frame, equations, dict(missing), dropped, law, *rows)
