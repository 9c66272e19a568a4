"""Bounds on the effect of a random treatment, with no model of why outcomes are missing."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import ClassVar

import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.expressions import Expression
from jaxsel.data.formulas import parse_formula, row_expression
from jaxsel.data.source import Source
from jaxsel.data.structure import Label
from jaxsel.data.weights import ByRow
from jaxsel.estimators.base import Estimator
from jaxsel.estimators.bounds import Trimming, WorstCases
from jaxsel.estimators.trimming import Trial
from jaxsel.exceptions import FormulaError, OptionError
from jaxsel.models.base import Model, Table
from jaxsel.problem import Problem, Report
from jaxsel.results.bounds import BOUND, Bounds

_BOUNDS = Label("lower", BOUND), Label("upper", BOUND)


def _outcome_and_treatment(text: str) -> tuple[Expression, Expression]:
    formula = parse_formula(text)
    formula.refuse_offsets()
    alone = len(formula.factors) == 1 and not formula.smooths and formula.factors[0].rowwise
    if formula.response is None or not alone:
        raise FormulaError(
            f"Bounds take an outcome and one binary treatment, as in 'y ~ treated' or "
            f"'y ~ I(arm == 2)', not {text!r}. LeeBounds takes covariates as cells, in by=."
        )
    return formula.response, formula.factors[0]


def _column(text: object, argument: str) -> Expression:
    if not isinstance(text, str):
        raise OptionError(
            f"{argument}= must be a column's name, or arithmetic on columns, in quotes."
        )
    return row_expression(text, f"argument {argument}=")


def _cells(by: Sequence[Expression], source: Source) -> tuple[Array, tuple]:
    """Each row's cell, and the cells' names. In a study they are numbers, and some are empty."""
    xp, factors = source.array_module, [source.categories(expression) for expression in by]
    cell, count = xp.zeros(len(source), int), 1
    for codes, levels in factors:
        cell, count = cell * len(levels) + codes, count * len(levels)
        if xp is np:
            cell = np.unique(cell, return_inverse=True)[1]
        elif count > len(source):
            cell, count = xp.unique(cell, return_inverse=True, size=len(source))[1], len(source)
    if xp is not np:
        return cell, tuple(range(count))
    named = list(zip(by, factors, strict=True))
    return cell, tuple(
        ", ".join(f"{own.text}={levels[codes[row]]}" for own, (codes, levels) in named)
        for row in np.unique(cell, return_index=True)[1]
    )


class BoundsModel(Model):
    """Two arms, of whose outcomes some are missing."""

    by: Sequence[Expression] = ()

    def _read(self, formula: str, selection: str | None) -> None:
        self.outcome, self.treatment = _outcome_and_treatment(formula)
        self.selection = None if selection is None else _column(selection, "selection")

    def expressions(self) -> list[Expression]:
        return [self.treatment, *filter(None, [self.selection]), *self.by]

    def _trial(self, source: Source) -> tuple[Trial, tuple]:
        """With the names of its cells."""
        xp, treated = source.array_module, source.binary(self.treatment)
        selected = xp.ones(len(source)) if self.selection is None else source.binary(self.selection)
        outcome = source.incomplete_numbers(self.outcome, selected > 0)
        seen = 1.0 * ~xp.isnan(outcome)
        counted = seen * (source.weights if source.weight_type == "frequency" else 1)
        for arm, member in (("treated", treated), ("controls", 1 - treated)):
            fault = f"Bounds need two or more observed outcomes in each arm, which the {arm} lack"
            source.require(member @ counted >= 2, fault)
        outcome, (cell, names) = xp.where(seen > 0, outcome, 0), _cells(self.by, source)
        order = xp.lexsort((outcome, cell))
        return Trial(outcome, seen, treated, cell, order, source.weights), names

    def fit(self, method: str | None = None, **options: object) -> Bounds:  # type: ignore[override]
        """Estimate the bounds.

        Args:
            method: by default the model's own, "trimming" or "extremes".
            options: `cov`, `cluster`, `resamples`, `seed` and `progress`, as for other models.
                The default `cov` is "analytic", or "robust" with sampling weights.
        """
        return super().fit(method or self.estimators[0].name, **options)  # type: ignore[return-value,arg-type]

    def response_facts(self) -> dict[str, str]:
        trial, facts = self.posed.data, {"Outcome": self.outcome.text}
        for arm, code in (("Treated", 1), ("Controls", 0)):
            rows = trial.treated == code
            weight = trial.weight[rows]
            count = weight.sum() if self.rows.weight_type == "frequency" else rows.sum()
            share = np.average(trial.seen[rows], weights=weight)
            facts[arm] = f"{int(count):,} rows, {share:.2%} with an outcome"
        if self.by:
            facts["Cells"] = f"{len(self.posed.levels):,}, by {', '.join(x.text for x in self.by)}"
        return facts

    def observed_responses(self) -> pd.DataFrame:
        trial = self.posed.data
        outcome = np.where(trial.seen > 0, trial.outcome, np.nan)
        return pd.DataFrame({self.outcome.text: outcome}, self.rows.frame.index)


class LeeBounds(BoundsModel):
    """Lee's (2009) bounds on the effect of a randomised treatment that changes who has an outcome.

    In the arm with the higher share of observed outcomes, the highest or the lowest are trimmed
    until the shares are equal. The estimates are `lower`, `upper` and `trim`, the share trimmed.

    Args:
        formula: `outcome ~ treatment`. The outcome is missing where it is not observed.
        data: a pandas or polars table, or a dict of columns.
        by: a column or a list of them, which treatment does not affect. The bounds are then found
            in each cell and averaged, which tends to tighten them.
        selection: a 0/1 column or a comparison, such as "wage > 0". Where it is zero, the outcome
            counts as missing whatever it holds.
        weights, weight_type: as for `Heckman`.
    """

    title = "Lee bounds"
    estimators: ClassVar[tuple[type[Estimator], ...]] = (Trimming,)

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        by: str | Sequence[str] | None = None,
        selection: str | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
    ) -> None:
        self._read(formula, selection)
        if by is not None:
            listed = by if isinstance(by, list | tuple) else [by]
            self.by = [_column(text, "by") for text in listed]
        super().__init__(data)

    def problem(self, source: Source) -> Problem[Trial]:
        trial, cells = self._trial(source)
        report = Report((*_BOUNDS, Label("trim", "derived")))
        return Problem(
            None, trial, report, len(source), weight_type=source.weight_type, levels=cells
        )


class ManskiBounds(BoundsModel):
    """Worst-case bounds on the effect of a randomised treatment (Horowitz and Manski, 2000).

    Missing outcomes are given the lowest possible value in one arm, and the highest in the other.
    The estimates are `lower` and `upper`.

    Args:
        limits: the lowest and the highest value that the outcome can take.

    The other arguments are as for `LeeBounds`.
    """

    title = "Manski bounds"
    estimators: ClassVar[tuple[type[Estimator], ...]] = (WorstCases,)

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        limits: Sequence[float] | None = None,
        selection: str | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
    ) -> None:
        self._read(formula, selection)
        ends = list(limits) if isinstance(limits, list | tuple | np.ndarray) else []
        numbers = len(ends) == 2 and all(isinstance(end, Real) for end in ends)
        if not (numbers and -math.inf < ends[0] < ends[1] < math.inf):
            raise OptionError(
                "limits= must give the lowest and the highest value that the outcome can take, "
                f"such as [0, 1], not {limits!r}. For an outcome without limits, see LeeBounds."
            )
        self.ends = float(ends[0]), float(ends[1])
        super().__init__(data)

    def problem(self, source: Source) -> Problem[Trial]:
        (trial, _), (least, most) = self._trial(source), self.ends
        # A limit may have come from a column of single precision.
        slack = 1e-6 * (most - least)
        within = (trial.outcome >= least - slack) & (trial.outcome <= most + slack)
        fault = f"{self.outcome.text!r} is outside limits=({least:g}, {most:g})"
        source.require(within | (trial.seen == 0), fault)
        return Problem(
            None,
            trial,
            Report(_BOUNDS),
            len(source),
            weight_type=source.weight_type,
            scales=self.ends,
        )
