"""Multiple imputation of the outcomes that selection hides."""

import math
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
import pandas as pd

from jaxsel.data.design import Design
from jaxsel.data.expressions import Expression
from jaxsel.data.responses import LARGEST_COUNT, known_offset
from jaxsel.data.smooths import covariate
from jaxsel.estimators.parameter_draws import ParameterDraw, parameter_draws
from jaxsel.estimators.sampling import MOST_STORED
from jaxsel.exceptions import DataWarning, OptionError, check_count, warn
from jaxsel.latent.laws.copula import CopulaLaw
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.laws.student import Student
from jaxsel.latent.responses import Binary, Censored, CensoredByRow, Continuous
from jaxsel.latent.system import Layout
from jaxsel.models.system import unselected
from jaxsel.models.system.base import StatedSystem
from jaxsel.models.system.mixtures import COMPONENT_FIELDS
from jaxsel.results.base import Result

_MOST_IMPUTATIONS = 10_000


def _outcome_and_gate(design: Design) -> tuple[str, str]:
    equations = design.structure.equations
    gated = [name for name, own in equations.items() if own.observed_if and not own.observed_unless]
    if len(equations) == 2 and len(gated) == 1:
        outcome, (gate,) = gated[0], equations[gated[0]].observed_if
        rule = design.equations[gate].rule
        from_below = isinstance(rule, Censored) and math.isfinite(rule.lower)
        by_row = isinstance(design.equations[outcome].rule, CensoredByRow)
        if (isinstance(rule, Binary) or from_below) and not by_row:
            return outcome, gate
    raise OptionError(
        "impute() is for one outcome that one equation selects, as in Heckman and TwoPart."
    )


def _is_logarithm(response: Expression) -> bool:
    """Whether it is the log of a column. Anything else but a plain column is refused."""
    if response.bare:
        return False
    inside = response.text.removeprefix("np.").removeprefix("log(").removesuffix(")")
    if response.calls == ("log",) and inside.strip(" `") == response.variables[0]:
        return True
    raise OptionError(
        f"impute() fills in a column, and the response is {response.text!r}. Make that a column "
        "of the data, and fit the model to it."
    )


@dataclass(frozen=True, eq=False)
class _Equation:
    """One equation on the unselected rows."""

    design: Design
    name: str
    frame: pd.DataFrame

    @property
    def place(self) -> int:
        return list(self.design.equations).index(self.name)

    @cached_property
    def _known(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The regressors, the offset, and the sign of each index that is infinite."""
        encoding = self.design.equations[self.name].encoding
        offset = known_offset(encoding.formula, self.frame)
        return encoding.matrix(self.frame), offset, encoding.limit_sides(self.frame)

    def index(self, draw: ParameterDraw) -> np.ndarray:
        """NaN where a covariate is missing, or a level has no coefficient."""
        matrix, offset, sides = self._known
        index = matrix @ draw.values[self.design.layout.coefficient_slices[self.place]] + offset
        for term in self.design.equations[self.name].smooths:
            index += term.at(draw.extras[term.label], covariate(term.term, self.frame))
        return np.where(sides == 0, np.where(np.isfinite(index), index, np.nan), sides * np.inf)

    def scale(self, draw: ParameterDraw) -> float:
        slot = self.design.layout.scale_slots.get(self.place)
        return 1.0 if slot is None else draw.values[slot]


def _errors(
    rng: np.random.Generator,
    layout: Layout,
    draw: ParameterDraw,
    outcome: _Equation,
    gate: _Equation,
) -> np.ndarray:
    """The outcome's, on each unselected row."""
    rule = layout.equations[gate.place].rule
    edge = (rule.lower if isinstance(rule, Censored) else 0.0) - gate.index(draw)
    if layout.independent:
        edge = np.full(len(edge), np.inf)
    if COMPONENT_FIELDS[0] in draw.extras:
        weights, means, covariances = (draw.extras[name] for name in COMPONENT_FIELDS)
        order = [gate.place, outcome.place]
        components = weights, means[:, order], covariances[:, order][:, :, order]
        return unselected.mixture_errors(rng, edge, components)
    edge, scale = edge / gate.scale(draw), outcome.scale(draw)
    rho = next((draw.values[slot] for slot in layout.correlation_slots.values()), 0.0)
    nu = draw.values[layout.size - 1] if layout.law.blocks else math.inf
    if layout.law == Normal():
        return scale * unselected.normal_errors(rng, edge, rho)
    if layout.law == Student():
        return scale * unselected.student_errors(rng, edge, rho, nu)
    if isinstance(layout.law, CopulaLaw):
        given = unselected.normal_below(rng, edge), rng.standard_normal(len(edge))
        return scale * np.asarray(layout.law.outcome_errors(*given, rho, nu))  # type: ignore[arg-type]
    raise OptionError(f"impute() cannot draw from the error law {layout.law}.")


def _responses(
    rng: np.random.Generator, latent: np.ndarray, draw: ParameterDraw, outcome: _Equation
) -> np.ndarray:
    """What would have been recorded: a number, or a level."""
    own = outcome.design.equations[outcome.name]
    if isinstance(own.rule, Continuous):
        return latent
    if own.rule.noisy:
        return rng.poisson(np.minimum(np.exp(latent), LARGEST_COUNT))
    cutpoints = draw.values[outcome.design.layout.cutpoint_slices[outcome.place]]
    values = np.asarray(own.rule.observe(latent, cutpoints))  # type: ignore[arg-type]
    return np.array(own.levels, object)[values.astype(int)] if own.levels else values


def _filled(column: pd.Series, hidden: np.ndarray, rows: np.ndarray, values: np.ndarray) -> object:
    """The column, missing on the `hidden` rows but for the `rows` that have these values."""
    items = column.to_numpy(object, copy=True)
    items[hidden] = np.nan
    items[rows] = values
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(items, dtype=column.dtype)
    return pd.Series(items).infer_objects().array


def completed_tables(model: StatedSystem, result: Result, m: int, seed: int) -> list[pd.DataFrame]:
    """See `Result.impute`."""
    design, layout = model.design, model.estimated_layout(result)
    names = _outcome_and_gate(design)
    response = design.structure.equations[names[0]].parsed.response
    assert response is not None
    logarithm, column = _is_logarithm(response), response.variables[0]
    if design.weight_type == "frequency":
        raise OptionError(
            "A row with a frequency weight stands for several, and each needs its own imputed "
            "value. Repeat the rows, as in d.loc[d.index.repeat(d.n)], and fit without weights."
        )
    most = max(min(_MOST_IMPUTATIONS, MOST_STORED // len(design.frame)), 1)
    count = check_count("m", m, 1, most)
    rng = np.random.default_rng(check_count("seed", seed, 0))
    hidden = ~design.equations[names[0]].observed
    outcome, gate = (_Equation(design, name, design.frame[hidden]) for name in names)
    table, tables = model.rows.table[design.kept], []
    with jax.enable_x64(True), np.errstate(all="ignore"):
        for draw in parameter_draws(result, model.posed, count, rng):
            latent = outcome.index(draw) + _errors(rng, layout, draw, outcome, gate)
            known = ~np.isnan(latent)
            values = _responses(rng, latent[known], draw, outcome)
            values = np.exp(values.astype(float)) if logarithm else values
            filled = _filled(design.frame[column], hidden, np.flatnonzero(hidden)[known], values)
            tables.append(table.assign(**{column: filled}))
    if not known.all():
        message = f"{np.sum(~known):,} of the {len(known):,} unselected rows keep a missing "
        message += f"{column!r}: they lack a covariate of the outcome, or have a level for which "
        warn(DataWarning(message + "it has no coefficient. An analysis will leave them out."))
    return tables
