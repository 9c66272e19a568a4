"""The model of an outcome that depends on a choice among several alternatives."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd

from jaxsel.data.expressions import Expression
from jaxsel.data.formulas import Formula, parse_formula
from jaxsel.data.frames import select_columns
from jaxsel.data.omissions import Omission
from jaxsel.data.perfect import Limit
from jaxsel.data.source import Source
from jaxsel.data.table import TableSource
from jaxsel.data.weights import ByRow
from jaxsel.estimators.base import Estimator
from jaxsel.estimators.regimes import RegimeSteps
from jaxsel.exceptions import DataError, FormulaError, OptionError, check_choice, listing
from jaxsel.latent.corrections import SHOCK_MEANS, Correction
from jaxsel.mle.regimes import RegimeData
from jaxsel.models.base import Model, Table
from jaxsel.models.regimes import checks
from jaxsel.models.regimes.alternatives import Alternatives, listed
from jaxsel.models.regimes.posing import EFFECT, Statement, counted_rows
from jaxsel.models.regimes.prediction import KINDS, Predictions
from jaxsel.problem import Problem
from jaxsel.results.base import Result
from jaxsel.results.cautions import Caution
from jaxsel.results.fit import Fit
from jaxsel.results.prediction import Prediction

_EFFECTS_NOTE = (
    "att_j_vs_k is the mean gain of those in regime j from being there, and not in regime k."
)


def _formula(text: str, example: str) -> tuple[Formula, Expression]:
    """With its response."""
    formula = parse_formula(text)
    formula.refuse_offsets()
    if formula.response is None:
        raise FormulaError(f"{text!r} needs a left side, as in {example!r}.")
    if formula.smooths:
        raise FormulaError(
            f"MultinomialSelection takes no smooth term, as in {text!r}. Use a spline, such as "
            "bs(x, df=4)."
        )
    return formula, formula.response


def _columns(formula: Formula) -> list[str]:
    return [*(formula.response.variables if formula.response else ()), *formula.variables]


class MultinomialSelection(Model):
    """A choice among alternatives by multinomial logit, and an outcome equation in each regime.

    A regime is an alternative in which the outcome is seen. The labels are `selection[j,w]`,
    `outcome[j,x]`, `lambda[j,i]` for the correction term of alternative i in regime j, and
    `att_j_vs_k` for the effect of regime j against regime k on those who chose j.

    Args:
        outcome: `response ~ regressors`, or a dict from each regime to its formula. The columns
            may hold anything on the rows of other alternatives.
        selection: `choice ~ regressors`, which get a coefficient for each alternative but the base.
        data: a pandas or polars table, or a dict of columns.
        regimes: the alternatives that have an outcome; by default all in which some row has one.
        correction: "dmf1", "dmf2" or "dmf", the variants of Dubin and McFadden's; "lee"; or
            "none", for least squares in each regime.
        base: the alternative whose utility is zero; by default the first.
        levels: all the alternatives, in the order in which to report them; by default sorted.
        weights: a column's name, or an array.
        weight_type: "frequency" or "sampling".
    """

    title = "Multinomial selection model"
    effect = "selection on unobservables"
    estimators: ClassVar[tuple[type[Estimator], ...]] = (RegimeSteps,)

    posed: Problem[RegimeData]
    stated: Statement

    def __init__(
        self,
        outcome: str | Mapping[Hashable, str],
        selection: str,
        data: Table,
        *,
        regimes: Sequence[Hashable] | None = None,
        correction: str = "dmf1",
        base: Hashable = None,
        levels: Sequence[Hashable] | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
    ) -> None:
        check_choice("correction", correction, SHOCK_MEANS)
        self._selection, self._choice = _formula(selection, "status ~ w")
        texts = outcome if isinstance(outcome, Mapping) else {None: outcome}
        if not texts:
            raise OptionError("outcome= must be a formula, or a dict of formulas by regime.")
        self._formulas = {key: _formula(text, "y ~ x")[0] for key, text in texts.items()}
        super().__init__(data)

    def expressions(self) -> list[Expression]:
        return [self._choice, *self._selection.factors]

    def _regimes_in_data(self, source: Source, alternatives: Alternatives) -> list[int]:
        response = self._formulas[None].response
        if not (isinstance(source, TableSource) and response):
            raise OptionError("In a study, list the alternatives that have an outcome in regimes=.")
        seen = select_columns(source.table, response.variables).notna().all(axis=1).to_numpy()
        if not seen[source.kept].any():
            raise DataError(f"{response.text!r} is missing on every row.")
        return np.unique(alternatives.of_rows(source.frame)[seen[source.kept]]).astype(int).tolist()

    def _outcomes(self, source: Source, alternatives: Alternatives) -> dict[int, Formula]:
        """By the place of each regime, its formula."""
        stated, places = self.arguments["regimes"], None
        if stated is not None:
            places = [alternatives.place("regimes", x) for x in listed("regimes", stated)]
        if None in self._formulas:
            places = places or self._regimes_in_data(source, alternatives)
            return dict.fromkeys(sorted(places), self._formulas[None])
        own = {alternatives.place("outcome", key): x for key, x in self._formulas.items()}
        if len(own) < len(self._formulas) or (places and set(places) != set(own)):
            raise OptionError(
                "A dict of outcomes must have one formula for each regime. Leave out regimes=."
            )
        return dict(sorted(own.items()))

    def _statement(self, source: Source) -> Statement:
        """The formulas, with the alternatives and regimes that a source holds."""
        named = self.arguments["levels"], self.arguments["base"]
        alternatives = Alternatives.read(source, self._choice, *named)
        correction = Correction(self.arguments["correction"], len(alternatives.levels))
        outcomes = self._outcomes(source, alternatives)
        return Statement(alternatives, self._selection, outcomes, correction)

    def problem(self, source: Source) -> Problem[RegimeData]:
        stated = self.stated = self._statement(source)
        chosen = stated.chosen(source)
        source.drop_incomplete([(_columns(x), chosen[j]) for j, x in stated.outcomes.items()])
        return stated.problem(source, {})

    def limit_problem(self, source: TableSource) -> Problem[RegimeData]:
        return self.stated.problem(source, source.limits)

    def separation(self) -> list[str]:
        return list(checks.shunned(self.posed, self.rows).values())

    def limits(self, held: Collection[str]) -> dict[str, Limit]:
        return checks.utility_limits(self.posed, self.rows)

    def omissions(self) -> dict[str, tuple[Omission, ...]]:
        found = super().omissions()
        held = checks.held_columns(self.posed, self.rows)
        return found | {name: (*found.get(name, ()), *own) for name, own in held.items()}

    def design_cautions(self) -> list[Caution]:
        return checks.design_cautions(self.stated, self.posed, self.rows)

    def fit(self, method: str = "twostep", **options: object) -> Fit:  # type: ignore[override]
        """Fit the logit, and then each regime's equation by least squares.

        Args:
            method: "twostep", the only one.
            options: `cov`, `cluster`, `resamples`, `seed`, `progress` and `strict`, as for other
                models. The default `cov` is "robust": the sandwich of both steps' moments.

        Returns:
            A `Fit`. Its `tests` are of no selection in each regime, and in all.
        """
        return super().fit(method, **options)  # type: ignore[arg-type]

    def ratio_kinds(self) -> Mapping[str, str]:
        return {"selection": "odds"}

    def notes(self) -> list[str]:
        return [_EFFECTS_NOTE] if EFFECT in self.posed.report.kinds.values() else []

    def response_facts(self) -> dict[str, str]:
        data, names, stated = self.posed.data, self.posed.levels, self.stated
        counts = [counted_rows(x, data.weight, self.rows.weight_type) for x in data.choices.chosen]
        chosen = [f"{name}: {int(count):,}" for name, count in zip(names, counts, strict=True)]
        return {
            "Chosen": ", ".join(chosen),
            "Base": names[0],
            "Regimes": ", ".join(names[place] for place in stated.outcomes),
            "Correction": stated.correction.name,
        }

    def observed_responses(self) -> pd.DataFrame:
        data, stated, frame = self.posed.data, self.stated, self.rows.frame
        codes = np.argmax(data.choices.chosen, axis=0)
        response = next(iter(stated.outcomes.values())).response
        assert response is not None
        outcome = np.where(np.isin(codes, list(stated.outcomes)), data.response, np.nan)
        choice = np.array(stated.alternatives.levels, object)[codes]
        return pd.DataFrame({response.text: outcome, self._choice.text: choice}, frame.index)

    def _regime(self, argument: str, named: Hashable) -> int:
        stated = self.stated
        regimes = [stated.alternatives.levels[place] for place in stated.outcomes]
        if named is None:
            if len(regimes) > 1:
                raise OptionError(f"Say which regime: equation= one of {listing(regimes, 30)}.")
            return next(iter(stated.outcomes))
        place = stated.alternatives.place(argument, named)
        if place not in stated.outcomes:
            raise OptionError(f"{named!r} has no outcome. The regimes are {listing(regimes, 30)}.")
        return place

    def categories(self, kind: str, equation: str | None) -> tuple:
        stated = self.stated
        if equation is not None or kind == "unconditional":
            return ()
        if kind == "probability":
            return stated.alternatives.levels
        # Effects are tabulated side by side only if they are of the same variables.
        alike = len({frozenset(formula.variables) for formula in stated.outcomes.values()}) == 1
        if len(stated.outcomes) == 1 or not alike:
            return ()
        return tuple(stated.alternatives.levels[place] for place in stated.outcomes)

    def predictor(
        self, result: Result, kind: str, equation: str | None, category: Hashable
    ) -> Prediction:
        check_choice("kind", kind, KINDS, " for this model")
        if equation is not None and category is not None:
            raise OptionError("equation= and category= both name an alternative here. Give one.")
        stated, made = self.stated, Predictions(self.stated, self.rows, self.posed.report.kinds)
        argument, named = ("category", category) if equation is None else ("equation", equation)
        if kind == "probability":
            return made.probability(stated.alternatives.place(argument, named))
        if kind != "unconditional":
            return made.outcome(kind, self._regime(argument, named))
        places = list(stated.outcomes) if named is None else [self._regime(argument, named)]
        return made.unconditional(places)

    def residual_parts(self, equation: str | None) -> tuple[str, pd.Series]:
        own = self.posed.data.choices.chosen[self._regime("equation", equation)]
        return "conditional", self.observed_responses().iloc[:, 0].where(np.asarray(own))

    def simulated_residuals(
        self, result: Result, equation: str | None, count: int
    ) -> list[pd.Series]:
        raise self._lacks("error distribution to compare the residuals with")

    def treatment_effects(
        self,
        result: Result,
        instrument: Mapping[str, Sequence[Hashable]] | None,
        quantiles: Sequence[float],
        at: Mapping[str, object] | None,
    ) -> Result:
        """See `Result.treatment_effects`."""
        if instrument is not None or at is not None:
            raise OptionError(
                "Here treatment_effects() takes no arguments. For each regime's mean among those "
                f"who made each choice, use average('given', over={self._choice.text!r}, at=...)."
            )
        labels = [x for x, kind in self.posed.report.kinds.items() if kind == EFFECT]
        if not labels:
            raise OptionError("An effect needs two regimes with covariates in common.")
        vectors = result.uncertainty().vectors
        places = vectors.places(labels)
        gradients = np.eye(vectors.values.shape[1])[places]
        effects = result.with_records(
            labels, np.column_stack([vectors.values[0, places], gradients])
        )
        return replace(effects, notes=(_EFFECTS_NOTE,))
