"""Multiple imputation of the outcomes that selection hides."""

import math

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
from jaxsel.latent.responses import Binary, Censored, CensoredByRow
from jaxsel.latent.system import Layout
from jaxsel.models.system import unselected
from jaxsel.models.system.base import StatedSystem
from jaxsel.models.system.mixtures import COMPONENT_FIELDS
from jaxsel.results.base import Result
from jaxsel.results.intervals import DEPENDENCE
from jaxsel.runtime.entry import double_precision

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


class _HiddenRows:
    """The unselected rows, and what a draw of the parameters says of them."""

    def __init__(self, design: Design, layout: Layout) -> None:
        self.design, self.layout = design, layout
        self.outcome, self.gate = _outcome_and_gate(design)
        self.mask = ~design.equations[self.outcome].observed
        self.frame = design.frame[self.mask]
        #: By equation, the regressors, the offset, and the sign of each index that is infinite.
        self._known = {
            name: (
                encoding.matrix(self.frame),
                known_offset(encoding.formula, self.frame),
                encoding.limit_sides(self.frame),
            )
            for name, encoding in design.encodings.items()
        }

    def _index(self, name: str, draw: ParameterDraw) -> np.ndarray:
        """NaN where a covariate is missing, or a level has no coefficient."""
        (matrix, offset, sides), columns = self._known[name], self.design.encodings[name].columns
        index = matrix @ [draw.values[f"{name}[{column}]"] for column in columns] + offset
        for term in self.design.smooths:
            if term.equation == name:
                index += term.at(draw.extras[term.label], covariate(term.term, self.frame))
        return np.where(sides == 0, np.where(np.isfinite(index), index, np.nan), sides * np.inf)

    def _of_kind(self, draw: ParameterDraw, *kinds: str) -> list[float]:
        return [draw.values[label] for label, kind in self.design.labels if kind in kinds]

    def _sigma(self, name: str, draw: ParameterDraw) -> float | np.ndarray:
        if name == self.outcome and "log_sigma" in self.design.varying:
            return np.exp(self._index("log_sigma", draw))
        return draw.values.get(self.design.structure.sigma_label(name), 1.0)

    def _dependence(self, draw: ParameterDraw) -> float | np.ndarray:
        """Rho, or a copula's theta."""
        if "atanh_rho" in self.design.varying:
            return np.tanh(self._index("atanh_rho", draw))
        return next(iter(self._of_kind(draw, *DEPENDENCE)), 0.0)

    def _errors(self, rng: np.random.Generator, draw: ParameterDraw) -> np.ndarray:
        rule, law = self.design.equations[self.gate].rule, self.layout.law
        edge = (rule.lower if isinstance(rule, Censored) else 0.0) - self._index(self.gate, draw)
        if self.layout.independent:
            edge = np.full(len(edge), np.inf)
        if COMPONENT_FIELDS[0] in draw.extras:
            weights, means, covariances = (draw.extras[name] for name in COMPONENT_FIELDS)
            order = [list(self.design.equations).index(x) for x in (self.gate, self.outcome)]
            components = weights, means[:, order], covariances[:, order][:, :, order]
            return unselected.mixture_errors(rng, edge, components)
        edge, sigma = edge / self._sigma(self.gate, draw), self._sigma(self.outcome, draw)
        dependence, nu = self._dependence(draw), draw.values.get("nu", math.inf)
        if law in (Normal(), Student()):
            return sigma * unselected.student_errors(rng, edge, dependence, nu)
        if isinstance(law, CopulaLaw):
            given = unselected.normal_below(rng, edge), rng.standard_normal(len(edge))
            errors: np.ndarray = np.asarray(law.outcome_errors(*given, dependence, nu))  # type: ignore[arg-type]
            return sigma * errors
        raise OptionError(f"impute() cannot draw from the error distribution {law}.")

    def responses(
        self, rng: np.random.Generator, draw: ParameterDraw
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows that can be imputed, and the number or level that each would have shown."""
        own = self.design.equations[self.outcome]
        latent = self._index(self.outcome, draw) + self._errors(rng, draw)
        rows, latent = np.flatnonzero(self.mask)[~np.isnan(latent)], latent[~np.isnan(latent)]
        if own.rule.noisy:
            return rows, rng.poisson(np.minimum(np.exp(latent), LARGEST_COUNT))
        values = np.asarray(own.rule.observe(latent, self._of_kind(draw, "cutpoint")))  # type: ignore[arg-type]
        return rows, np.array(own.levels, object)[values.astype(int)] if own.levels else values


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
    design = model.design
    hidden = _HiddenRows(design, model.estimated_layout(result))
    response = design.structure.equations[hidden.outcome].parsed.response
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
    table, tables = model.rows.table[design.kept], []
    with double_precision(), np.errstate(all="ignore"):
        for draw in parameter_draws(result, model.posed, count, rng):
            rows, values = hidden.responses(rng, draw)
            values = np.exp(values.astype(float)) if logarithm else values
            filled = _filled(design.frame[column], hidden.mask, rows, values)
            tables.append(table.assign(**{column: filled}))
    if left := len(hidden.frame) - len(rows):
        message = f"{left:,} of the {len(hidden.frame):,} unselected rows keep a missing "
        message += f"{column!r}: they lack a covariate of the outcome, or have a level for which "
        warn(DataWarning(message + "it has no coefficient. An analysis will leave them out."))
    return tables
