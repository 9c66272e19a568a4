"""The selection model for groups of rows, such as people who are followed over years."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from jaxsel.data.group_means import with_new_means
from jaxsel.data.panel import Panel
from jaxsel.data.source import Categories, Source
from jaxsel.data.structure import Structure
from jaxsel.data.weights import ByRow
from jaxsel.estimators.base import Estimator
from jaxsel.estimators.likelihood import MaximumLikelihood
from jaxsel.estimators.panel_two_step import PanelTwoStep
from jaxsel.exceptions import EstimationError, OptionError, check_choice
from jaxsel.families.panel_likelihood import PanelLikelihood
from jaxsel.mle.panel_two_step import PeriodData, TwoSteps, two_steps
from jaxsel.models.base import Table
from jaxsel.models.panel import likelihood, periods, prediction
from jaxsel.models.panel.posing import panel_problem
from jaxsel.models.panel.sampling import SampledPanel
from jaxsel.models.panel.simulation import simulated_residuals
from jaxsel.models.panel.stating import with_panel
from jaxsel.models.selection import Heckman
from jaxsel.models.system import levels as pooled_levels
from jaxsel.models.system import prediction as pooled
from jaxsel.priors import Prior
from jaxsel.problem import Problem
from jaxsel.results.base import Result
from jaxsel.results.cautions import Caution
from jaxsel.results.prediction import Prediction


class PanelHeckman(SampledPanel):
    """Selection in a panel: the Heckman model, with an effect for each group in both equations.

    Args:
        outcome, selection: as for `Heckman`.
        data: a table in long form, with a row for each group and period, selected or not. Groups
            may be of any sizes, and rows in any order.
        group: the column that names each row's group.
        time: the column that names its period. `fit("twostep")` needs it.
        means: columns, or arithmetic on columns, whose means within each group enter both
            equations as `mean(x)`, so that the effects may be correlated with them (Mundlak).
            Every row needs them, selected or not. A factor gives the means of its dummies.
        weights, weight_type: as for `Heckman`, but a weight is that of a whole group.
        selected, positive: as for `Heckman`.
        outcome_type: "continuous" or "binary".
        prior: for `sample`, a `Prior` with `coefficients` and `covariance` as for `Heckman`, and an
            `InverseWishart` as `random`, for the covariance of the two effects.
    """

    title = "Panel selection model"
    effect = "selection on unobservables"
    estimators: ClassVar[tuple[type[Estimator], ...]] = (MaximumLikelihood, PanelTwoStep)

    def __init__(
        self,
        outcome: str,
        selection: str,
        data: Table,
        *,
        group: str,
        time: str | None = None,
        means: str | Sequence[str] | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
        selected: Hashable = None,
        outcome_type: str = "continuous",
        positive: Hashable = None,
        prior: Prior | None = None,
    ) -> None:
        super().__init__(data)

    @staticmethod
    def structure(
        outcome: str,
        selection: str,
        selected: Hashable = None,
        outcome_type: str = "continuous",
        positive: Hashable = None,
    ) -> Structure:
        """The equations of the pooled model, without the group means."""
        check_choice("outcome_type", outcome_type, ("continuous", "binary"), " in a panel")
        return Heckman.structure(outcome, selection, selected, outcome_type, positive=positive)

    @cached_property
    def stated(self) -> Structure:
        names = "outcome", "selection", "selected", "outcome_type", "positive"
        equations = self.structure(*(self.arguments[name] for name in names))
        table = self.rows.table if hasattr(self, "rows") else None
        return with_panel(equations, self.arguments, table)

    @property
    def _panel(self) -> Panel:
        assert self.stated.panel is not None
        return self.stated.panel

    def problem(self, source: Source) -> Problem:
        family = PanelLikelihood() if self._outcome_kind == "continuous" else None
        return panel_problem(super().problem(source), source, self._panel, family)

    @property
    def _outcome_kind(self) -> str:
        return self.stated.equations["outcome"].kind

    # Maximum likelihood.

    def require_likelihood(self, problem: Problem) -> None:
        likelihood.require_likelihood(problem.data, self._outcome_kind)

    def boundary_messages(self, values: Mapping[str, float], stopped: np.ndarray) -> list[str]:
        labels = list(self.posed.report.labels_where(stopped))
        return likelihood.boundary_messages(labels, values)

    def profile_likelihood(
        self,
        label: str,
        values: np.ndarray,
        fixed: Mapping[str, float] | None = None,
        constraints: Sequence[str] = (),
    ) -> pd.Series:
        return likelihood.profile(self.posed, label, values, fixed or {}, constraints)

    # The two-step estimator.

    def period_problem(self, problem: Problem, source: Source) -> Problem[PeriodData]:
        outcome, time = self.stated.equations["outcome"], self._panel.time
        if outcome.kind != "continuous":
            raise OptionError("method='twostep' is for a continuous outcome. Use sample().")
        if time is None:
            raise OptionError(
                "method='twostep' fits a probit to each period, so the model needs time=, the "
                "column that names each row's period."
            )
        return periods.period_problem(problem, source, time, () in outcome.parsed.terms)

    @cached_property
    def _periods(self) -> Categories:
        assert self._panel.time is not None
        return self.rows.categories(self._panel.time)

    def _period_checks(self, problem: Problem[PeriodData], fit: TwoSteps) -> periods.PeriodChecks:
        checks = periods.PeriodChecks(self.design, self._periods, problem, fit)
        checks.refuse_failure()
        return checks

    def period_cautions(self, problem: Problem[PeriodData], fit: TwoSteps) -> list[Caution]:
        checks = self._period_checks(problem, fit)
        return [*checks.limits(), *checks.weaknesses(bool(self.design_cautions()))]

    def _estimated_by(self, estimator: Estimator, strict: bool) -> Self:
        model = super()._estimated_by(estimator, strict)
        if strict and isinstance(estimator, PanelTwoStep):
            problem = model.period_problem(model.posed, model.rows)
            if found := model._period_checks(problem, two_steps(problem.data)).limits():
                raise EstimationError(f"{found[0].message} Leave out strict=True to accept that.")
        return model

    # What results ask.

    def facts(self) -> dict[str, str]:
        panel, sizes = self._panel, np.bincount(self.unit_of_row())
        count = self.posed.weight.sum() if self.rows.weight_type == "frequency" else len(sizes)
        rows = " to ".join(f"{size:,}" for size in np.unique([sizes.min(), sizes.max()]))
        facts = super().facts() | {"Groups": f"{count:,.0f} by {panel.group.text}, of {rows} rows"}
        if panel.time is not None:
            facts["Periods"] = f"{len(self._periods.levels):,} by {panel.time.text}"
        del facts["Errors"]
        return facts

    def stored_data(self) -> pd.DataFrame:
        return self.rows.source.drop(columns=self._panel.mean_names)

    def with_derived_columns(self, rows: pd.DataFrame, needed: Sequence[str]) -> pd.DataFrame:
        return with_new_means(self._panel, rows, self.rows.frame, needed)

    def predictor(
        self, result: Result, kind: str, equation: str | None, category: Hashable
    ) -> Prediction:
        prediction.check_kind(kind, result, equation)
        design = self.design
        plain = pooled.predictor(design, design.layout, False, result, kind, equation, category)
        plain = prediction.holding_means(plain, self._panel.mean_names)
        if result.method != "twostep":
            return prediction.over_effects(design, plain, kind, equation)
        seen = periods.periods_with_outcomes(self._periods, design.arrays.observed[1])
        return prediction.with_periods(design, plain, result, seen.levels)

    def level_predictor(self, result: Result, kind: str, equation: str | None) -> Prediction:
        prediction.check_kind(kind, result, equation, exp=True)
        design = self.design
        plain = pooled_levels.predictor(design, design.layout, False, result, kind, equation)
        plain = prediction.holding_means(plain, self._panel.mean_names)
        return prediction.over_effects(design, plain, kind, equation)

    simulated_residuals = simulated_residuals
