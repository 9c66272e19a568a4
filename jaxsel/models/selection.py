"""Models of an outcome and the choice that decides whether, or how, it is seen."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial

from jaxsel.data.columns import quoted
from jaxsel.data.formulas import parse_formula
from jaxsel.data.limits import Edges
from jaxsel.data.response_kinds import (
    Response,
    binary,
    censored,
    continuous,
    count,
    interval,
    ordered,
)
from jaxsel.data.structure import Structure
from jaxsel.data.varying import varying_formulas
from jaxsel.data.weights import ByRow
from jaxsel.exceptions import FormulaError, OptionError, check_choice
from jaxsel.models.base import Table
from jaxsel.models.predictors import treatment as arms
from jaxsel.models.predictors.covariates import AnyResult
from jaxsel.models.system import varying
from jaxsel.models.system.errors import StatedErrors
from jaxsel.models.system.model import SystemModel
from jaxsel.priors import Prior
from jaxsel.results.base import Result
from jaxsel.results.prediction import Prediction


def _outcome(
    formula: str,
    kind: str,
    positive: Hashable,
    levels: Sequence[Hashable] | None,
    edges: Edges | None,
    **gate: str,
) -> Response:
    check_choice("outcome_type", kind, ("continuous", "binary", "ordered", "count", "interval"))
    for name, value, needs in (
        ("positive", positive, ["binary"]),
        ("levels", levels, ["ordered", "interval"]),
        ("edges", edges, ["interval"]),
    ):
        if value is not None and kind not in needs:
            raise OptionError(f"{name}= is for outcome_type={' or '.join(map(repr, needs))}.")
    if kind == "interval":
        return interval(formula, edges=edges, levels=levels, **gate)
    if kind == "binary":
        return binary(formula, positive=positive, **gate)
    if kind == "ordered":
        return ordered(formula, levels=levels, **gate)
    return (count if kind == "count" else continuous)(formula, **gate)


class Heckman(SystemModel):
    """The Heckman selection model: an outcome that is observed only on selected rows.

    The errors of the outcome and the selection equation may be correlated.

    Args:
        outcome: `response ~ regressors`. Its columns may hold anything on unselected rows.
        selection: `selected ~ regressors`. With no left side, rows with an outcome are selected.
        data: a pandas or polars table, or a dict of columns.
        errors: "normal"; "t" for the selection-t model of Marchenko and Genton (2012); or a
            `Copula`, `Mixture` or `DirichletProcess`.
        nu: fixes the degrees of freedom of t errors.
        prior: a `Prior`, for `sample`.
        weights: a column's name, or an array.
        weight_type: what the weights mean: "frequency" or "sampling".
        selected: the value that means selected. It is not needed for 0/1, boolean or yes/no.
        outcome_type: "continuous", "binary", "ordered", "count" or "interval".
        selection_type: "binary", or "tobit" for a response, such as hours, that is positive on
            selected rows and zero on the rest.
        positive, levels: as for `Probit` and `OrderedProbit`, for a binary or ordered outcome.
        edges: the edges of the bands of an interval outcome, as for `interval`.
        sigma, rho: formulas such as "~ age", in which log sigma or atanh rho is linear.
    """

    title = "Heckman selection model"
    effect = "selection on unobservables"

    def __init__(
        self,
        outcome: str,
        selection: str,
        data: Table,
        *,
        errors: StatedErrors = "normal",
        nu: float | None = None,
        prior: Prior | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
        selected: Hashable = None,
        outcome_type: str = "continuous",
        selection_type: str = "binary",
        positive: Hashable = None,
        levels: Sequence[Hashable] | None = None,
        edges: Edges | None = None,
        sigma: str | None = None,
        rho: str | None = None,
    ) -> None:
        super().__init__(data)

    @staticmethod
    def structure(
        outcome: str,
        selection: str,
        selected: Hashable = None,
        outcome_type: str = "continuous",
        selection_type: str = "binary",
        positive: Hashable = None,
        levels: Sequence[Hashable] | None = None,
        edges: Edges | None = None,
        sigma: str | None = None,
        rho: str | None = None,
    ) -> Structure:
        check_choice("selection_type", selection_type, ("binary", "tobit"))
        tobit = selection_type == "tobit"
        if tobit and selected is not None:
            raise OptionError(
                "Tobit selection selects the positive rows, so it takes no selected=."
            )
        equations = {
            "outcome": _outcome(
                outcome, outcome_type, positive, levels, edges, observed_if="selection"
            ),
            "selection": censored(selection, lower=0)
            if tobit
            else binary(selection, positive=selected),
        }
        formulas = varying_formulas({"sigma": sigma, "rho": rho}, **equations)
        return Structure(equations, short_labels=True, varying=formulas)

    def predictor(
        self, result: Result, kind: str, equation: str | None, category: Hashable
    ) -> Prediction:
        if kind in varying.varying_names(self.design) and equation in (None, "outcome"):
            return varying.parameter_prediction(self.design, kind)
        return varying.by_row(self.design, super().predictor(result, kind, equation, category))

    def level_predictor(self, result: Result, kind: str, equation: str | None) -> Prediction:
        return varying.by_row(self.design, super().level_predictor(result, kind, equation))

    def independent(self) -> SystemModel:
        options = dict(self.arguments)
        kinds = [
            options.pop(name)
            for name in ("outcome_type", "selection_type", "positive", "levels", "edges")
        ]
        del options["sigma"], options["rho"]
        if kinds[:2] != ["continuous", "binary"] or self.stated.varying:
            return self
        return TwoPart(data=self.design.frame, **options)


class TwoPart(SystemModel):
    """The two-part model: a probit for selection, and an independent regression on selected rows.

    The arguments are as for `Heckman`.
    """

    title = "Two-part model"

    def __init__(
        self,
        outcome: str,
        selection: str,
        data: Table,
        *,
        errors: StatedErrors = "normal",
        nu: float | None = None,
        prior: Prior | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
        selected: Hashable = None,
    ) -> None:
        super().__init__(data)

    @staticmethod
    def structure(outcome: str, selection: str, selected: Hashable = None) -> Structure:
        equations = Heckman.structure(outcome, selection, selected).equations
        return Structure(equations, independent=True, short_labels=True)


class Treatment(SystemModel):
    """An outcome observed on every row, with an endogenous binary treatment among its regressors.

    Args:
        outcome: `response ~ regressors`. The treatment is added if it is not there.
        selection: `treated ~ regressors`.

    The other arguments are as for `Heckman`.
    """

    title = "Endogenous treatment model"
    effect = "an endogenous treatment"

    def __init__(
        self,
        outcome: str,
        selection: str,
        data: Table,
        *,
        errors: StatedErrors = "normal",
        nu: float | None = None,
        prior: Prior | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
        selected: Hashable = None,
        outcome_type: str = "continuous",
        positive: Hashable = None,
        levels: Sequence[Hashable] | None = None,
        edges: Edges | None = None,
    ) -> None:
        super().__init__(data)

    @staticmethod
    def structure(
        outcome: str,
        selection: str,
        selected: Hashable = None,
        outcome_type: str = "continuous",
        positive: Hashable = None,
        levels: Sequence[Hashable] | None = None,
        edges: Edges | None = None,
    ) -> Structure:
        treatment = parse_formula(selection).response
        if treatment is None:
            raise FormulaError(f"{selection!r} needs the treatment to the left of the '~'.")
        if not set(treatment.variables) <= set(parse_formula(outcome).variables):
            term = treatment.text
            if treatment.bare:
                term = quoted(term)
                term = term if selected is None else f"I({term} == {selected!r})"
            elif treatment.calls[:1] != ("I",):
                term = f"I({term})"
            outcome += f" + {term}"
        equations = {
            "outcome": _outcome(outcome, outcome_type, positive, levels, edges),
            "selection": binary(selection, positive=selected),
        }
        return Structure(equations, short_labels=True)

    def _is_of_an_arm(self, kind: str, equation: str | None) -> bool:
        return kind in arms.ARMS and equation in (None, "outcome")

    def predictor(
        self, result: Result, kind: str, equation: str | None, category: Hashable
    ) -> Prediction:
        own = partial(super().predictor, result, equation=equation, category=category)
        return (
            arms.in_arm(self.design, own, kind) if self._is_of_an_arm(kind, equation) else own(kind)
        )

    def level_predictor(self, result: Result, kind: str, equation: str | None) -> Prediction:
        own = partial(super().level_predictor, result, equation=equation)
        return (
            arms.in_arm(self.design, own, kind) if self._is_of_an_arm(kind, equation) else own(kind)
        )

    def treatment_effects(
        self,
        result: AnyResult,
        instrument: Mapping[str, Sequence[Hashable]] | None,
        quantiles: Sequence[float],
        at: Mapping[str, object] | None,
    ) -> AnyResult:
        """See `Result.treatment_effects`."""
        mixed = self.error_model.mixed
        return arms.treatment_effects(self.design, mixed, result, instrument, quantiles, at)
