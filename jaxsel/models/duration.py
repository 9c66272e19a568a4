"""Durations, in continuous or discrete time."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from jax import Array

from jaxsel import priors
from jaxsel.data.expressions import Expression, parse_expression
from jaxsel.data.identification import no_estimate, separating_columns, separation_cause
from jaxsel.data.perfect import Limit, find_limit
from jaxsel.data.source import Source
from jaxsel.data.table import TableSource
from jaxsel.data.weights import ByRow
from jaxsel.exceptions import DataError, FormulaError, OptionError, listing
from jaxsel.families import duration
from jaxsel.families.dirichlet_frailty import DirichletFrailty
from jaxsel.models import duration_prior
from jaxsel.models import frailty as frailties
from jaxsel.models.base import NO_DATA, Table
from jaxsel.models.family.model import (
    FamilyModel,
    Setup,
    coefficient_kinds,
    named_column,
)
from jaxsel.models.predictors.duration import duration_predictors
from jaxsel.numerics.arrays import Values, replaced
from jaxsel.problem import Problem, Sampler
from jaxsel.results.base import Result
from jaxsel.results.cautions import Caution
from jaxsel.results.evidence import Evidence
from jaxsel.results.posterior import Posterior
from jaxsel.results.prediction import Prediction

MOST_PIECES = 200
_CURVE_POINTS = 200
_UNEQUAL_WEIGHTS = "The weights must be the same on all rows of a subject, but differ"


def _without(data: duration.DurationData, rows: np.ndarray) -> duration.DurationData:
    """A row that is never at risk adds nothing to the likelihood."""
    return data._replace(exposure=data.exposure * ~rows, events=data.events * ~rows)


class Duration(FamilyModel):
    """The time until a spell ends, with a baseline that is constant between breaks.

    In continuous time the hazard is exp(baseline + x'b). In discrete time, a spell that has lasted
    until a period ends in it with probability Phi(baseline + x'b).

    Args:
        formula: `duration ~ covariates`. The baseline takes the place of the intercept.
        data: a pandas or polars table, or a dict of columns.
        event: a column that is one where the spell ended and zero where it was censored, or a
            comparison such as "status == 2". By default no spell is censored.
        breaks: the times at which the baseline may change, or a number of pieces with about equal
            shares of the events. By default the baseline is constant.
        entry: the column that holds when each row's interval at risk starts, or a difference such
            as "I(enrolled - birth)"; by default zero. For covariates that vary in time, give each
            spell one row per interval.
        subject: the column that identifies subjects. The rows of a subject share one frailty.
        frailty: multiply the hazard by a gamma variable of mean one or, in discrete time, add a
            normal one to the index. `DirichletProcess()` adds one of mean zero and unknown shape.
        discrete: whether durations count periods 1, 2, ....
        prior: a `Prior` with `Normal` coefficients, a `baseline`, a `frailty` and, for a Dirichlet
            process, its `concentration`.
        weights, weight_type: as for `Heckman`. All the rows of a subject have one weight.
    """

    title = "Duration model"
    default_kind = "survival"

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        event: str | None = None,
        breaks: int | Sequence[float] | None = None,
        entry: str | None = None,
        subject: str | None = None,
        frailty: frailties.StatedFrailty = False,
        discrete: bool = False,
        prior: priors.Prior | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
    ) -> None:
        if breaks is not None:
            self.arguments["breaks"] = np.asarray(breaks).tolist()
        super().__init__(data)
        if data is not NO_DATA and weights is not None and subject is not None:
            # Rows of weight zero are not in use, but must not cut a subject's history short.
            table = self.rows.source
            in_use = table[subject].isin(self.rows.frame[subject])
            if (table[self.rows.weight_column][in_use] == 0).any():
                raise DataError(f"{_UNEQUAL_WEIGHTS}: some of a subject's rows have weight zero.")

    @property
    def _columns(self) -> dict[str, Expression]:
        given = {name: self.arguments[name] for name in ("event", "entry", "subject")}
        found = {name: named_column(name, text) for name, text in given.items() if text is not None}
        if any(sign in (given["event"] or "") for sign in "=<>"):
            found["event"] = parse_expression(given["event"])
        if (given["entry"] or "").startswith("I("):
            found["entry"] = parse_expression(given["entry"])
        return found

    def expressions(self) -> list[Expression]:
        return [*super().expressions(), *self._columns.values()]

    def _family(self) -> duration.Duration:
        family = frailties.duration_family(self.arguments["discrete"], self.arguments["frailty"])
        if family.frailty and "entry" in self._columns and "subject" not in self._columns:
            raise OptionError(
                "With entry= and a frailty, give subject=, the column that identifies the rows of "
                "one spell."
            )
        return family

    @property
    def _dirichlet(self) -> bool:
        return isinstance(self._family(), DirichletFrailty)

    def ratio_kinds(self) -> dict[str, str]:
        """In discrete time the link is a probit, whose coefficients are no log ratios."""
        return {} if self.arguments["discrete"] else {"outcome": "hazard"}

    def _edges(self, rows: Source, exit: Array, event: Array) -> np.ndarray:
        breaks = [] if self.arguments["breaks"] is None else self.arguments["breaks"]
        if type(breaks) is int and 1 <= breaks <= MOST_PIECES and rows.array_module is np:
            shares, ends = np.arange(1, breaks) / breaks, exit[event > 0]
            weights = np.asarray(rows.weights[event > 0]) if rows.weight_type else None
            breaks = np.unique(np.quantile(ends, shares, method="inverted_cdf", weights=weights))
            breaks = breaks[breaks < ends.max()].tolist()
        listed = isinstance(breaks, list | tuple) and all(
            isinstance(x, int | float) for x in breaks
        )
        edges = np.array([0, *breaks, np.inf] if listed else [0, 0], float)
        whole = not self.arguments["discrete"] or np.all(edges[:-1] % 1 == 0)
        if not (np.all(np.diff(edges) > 0) and whole and len(edges) <= MOST_PIECES + 1):
            raise OptionError(
                "breaks= must list positive times in increasing order (whole numbers in discrete "
                "time). Outside a study, it may instead be a number of pieces. The limit is "
                f"{MOST_PIECES} pieces."
            )
        return edges

    def _times(self, rows: Source) -> tuple[Array, Array, Array]:
        columns, exit, name = self._columns, rows.numbers(self.response), self.response.text
        entry = rows.numbers(columns["entry"]) if "entry" in columns else 0 * exit
        event = rows.binary(columns["event"]) if "event" in columns else 1 + 0 * exit
        rows.require(entry >= 0, "The time of entry is negative")
        rows.require(
            exit > entry, f"{name!r} is not {'after entry' if 'entry' in columns else 'positive'}"
        )
        rows.require(event.any(), "Every spell is censored")
        if self.arguments["discrete"]:
            rows.require(
                (exit % 1 == 0) & (entry % 1 == 0), f"{name!r} or entry is not a whole period"
            )
        return entry, exit, event

    def set_up(self, rows: Source) -> Setup:
        family, (entry, exit, event) = self._family(), self._times(rows)
        white, transform, columns = rows.regressors(self.formula, "outcome", takes_offset=True)
        if columns[0] != "Intercept":
            raise FormulaError("Keep the formula's intercept: the baseline takes its place.")
        edges, subjects, units = self._edges(rows, exit, event), None, len(rows)
        if "subject" in self._columns:
            subjects, levels = rows.categories(self._columns["subject"])
            units = len(levels)
        pieces = len(edges) - 1
        # Orthogonal to the intercept, the covariates are centred; their means move the baseline.
        slopes, shifts = transform[1:, 1:], rows.array_module.tile(transform[0, 1:], (pieces, 1))
        to_user = rows.array_module.block([[slopes, 0 * shifts.T], [shifts, np.eye(pieces)]])
        weight = rows.weights
        if subjects is not None:
            weight = replaced(rows.array_module.ones(units, weight.dtype), subjects, weight)
            rows.require(weight[subjects] == rows.weights, _UNEQUAL_WEIGHTS)
        data = duration.duration_data(white[1:], edges, entry, exit, event, subjects, weight)
        data = data._replace(offset=rows.offset(self.formula))
        rows.require(
            data.exposure[-1].any(), f"No spell lasts beyond the last break, {edges[-2]:g}"
        )
        kinds = coefficient_kinds("outcome", columns[1:])
        kinds |= coefficient_kinds("baseline", range(1, pieces + 1))
        if family.frailty:
            kinds["frailty_variance"] = "sigma"
        if self._dirichlet:
            kinds["concentration"] = "hyperparameter"
        return Setup(family, data, kinds, to_user=to_user, unit_of_row=subjects)

    def prior_words(self) -> dict[str, str]:
        return duration_prior.words(self._family())

    def engine_prior(self, setup: Setup) -> tuple:
        return duration_prior.arrays(self.prior, setup)

    def require_likelihood(self, problem: Problem) -> None:
        if self._dirichlet:
            raise OptionError(
                "A Dirichlet process is a prior, so fit() cannot estimate it. Use sample()."
            )

    def log_marginal_likelihood(self, result: Posterior, method: str | None, seed: int) -> Evidence:
        if self._dirichlet:
            raise OptionError(
                "The marginal likelihood is not available for this frailty. Use the leave-one-out "
                "score of js.compare."
            )
        return super().log_marginal_likelihood(result, method, seed)

    def stored_width(self, setup: Setup) -> int:
        return sum(block.size for block in setup.family.blocks(setup.data))

    def extras(self, record: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return frailties.extra_draws(self._family(), record["values"])

    @property
    def vector_extras(self) -> list[str]:
        return [frailties.VALUES, frailties.SHARES] if self._dirichlet else []

    def engine_draws(self, result: Result) -> Array:
        values = super().engine_draws(result)
        if self._dirichlet and isinstance(result, Posterior):
            return np.concatenate([values, result.extras[frailties.NORMALS]], -1)  # type: ignore[return-value]
        return values

    def sampling_cautions(
        self, sampler: Sampler, record: Mapping[str, np.ndarray]
    ) -> list[Caution]:
        own = frailties.truncation_cautions(self.extras(record))
        return [*super().sampling_cautions(sampler, record), *own]

    def separation(self) -> list[str]:
        family, data, to_user = self.setup.family, self.setup.data, self.setup.to_user
        sides, count = family.separation_sides(data)[0], len(data.design)
        transform = np.eye(count + 1)
        transform[1:, 1:], transform[0, 1:] = to_user[:count, :count], to_user[count, :count]
        design, names = np.vstack([sides**0, data.design]), self.rows.encodings["outcome"].columns
        columns, causes = separating_columns(design, sides, transform, names), self._certain(data)
        return [*causes, separation_cause("outcome", columns)] if columns else causes

    def _certain(self, data: duration.DurationData) -> list[str]:
        pieces = np.flatnonzero(self._family().separation_sides(data)[1])
        return [
            f"In piece {k + 1} of the baseline, no spell ends or every one does" for k in pieces
        ]

    def limits(self, held: Collection[str]) -> dict[str, Limit]:
        rows, data = self.rows, self.setup.data
        pulls, everywhere = self.setup.family.separation_sides(data)[0], np.ones(len(rows), bool)
        ends, encoding = ("no spell ends", "every spell ends at once"), rows.encodings["outcome"]
        limit = find_limit(
            "outcome", encoding, rows.frame, rows.source, everywhere, pulls, ends, held
        )
        causes = self._certain(data if limit is None else _without(data, limit.settled))
        if causes:
            raise no_estimate(causes[0])
        return {} if limit is None else {"outcome": limit}

    def limit_problem(self, source: TableSource) -> Problem:
        problem = self.problem(source)
        return replace(problem, data=_without(problem.data, source.limits["outcome"].settled))

    def boundary_messages(self, values: Mapping[str, float], stopped: np.ndarray) -> list[str]:
        return [
            "frailty_variance is at its boundary, zero: the data show no frailty. The standard "
            "errors treat it as fixed there."
        ]

    def facts(self) -> dict[str, str]:
        (family, data, *_), facts = self.as_stated.setup, super().facts()
        events, subjects = data.events.sum(), len(data.weight)
        if self.rows.weight_type == "frequency":
            events, subjects = data.events.sum(axis=0) @ self.row_weights(), data.weight.sum()
        facts["Events"] = f"{events:,.0f}, among {subjects:,.0f} subjects"
        facts["Hazard"] = frailties.describe(family)
        pieces = [f"({low:g}, {high:g}]" for low, high in pairwise(data.edges)]
        return facts | {"Baseline pieces": listing(pieces, 6).replace("'", "")}

    def responses(self, data: duration.DurationData) -> dict[str, Values]:
        event = self.arguments["event"] or "event"
        return {self.response.text: data.response, event: data.events.sum(axis=0)}

    def observed_responses(self) -> pd.DataFrame:
        table, entry = super().observed_responses(), self._times(self.rows)[0]
        return table.assign(**{"(entry)": entry}) if entry.any() else table

    def density_rows(self) -> dict[str, np.ndarray]:
        ended = self.setup.data.events.sum(axis=0) > 0
        return {} if self.arguments["discrete"] else {self.response.text: ended}

    def template(self) -> duration.DurationData:
        """Every spell is followed as long as the longest, since censoring times are not known."""
        data = self.setup.data
        if "entry" in self._columns:
            raise OptionError(
                "With entry=, spells cannot be simulated: later covariates are unknown."
            )
        return data._replace(response=np.full_like(data.response, data.response.max()))

    def residual_parts(self, equation: str | None) -> tuple[str, pd.Series]:
        raise OptionError("A Duration model has no residuals. See survival_curve().")

    def curve_times(self, times: Sequence[float] | np.ndarray | None) -> np.ndarray:
        longest, discrete = self.setup.data.response.max(), self.arguments["discrete"]
        if times is None:
            grid = np.linspace(0, longest, _CURVE_POINTS + 1)[1:]
            return np.unique(np.ceil(grid)) if discrete else grid
        grid = pd.to_numeric(np.ravel(times), errors="coerce").astype(float)
        if not np.all(np.isfinite(grid) & (grid >= 0) & ((grid % 1 == 0) | (not discrete))):
            raise OptionError(
                "times= must list times of zero or more (whole numbers in discrete time)."
            )
        return grid

    def predictors(self, result: Result, category: int | None) -> dict[str, Prediction]:
        (family, data, *_), rows = self.setup, self.rows
        own = self.vector_extras or (["frailty_variance"] if family.frailty else [])
        return duration_predictors(
            rows.encodings, rows.frame, self.response, data.edges, family.discrete, own
        )
