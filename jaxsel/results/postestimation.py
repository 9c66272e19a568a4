"""Predictions, their averages and marginal effects, for every kind of result."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsel.data.frames import select_columns
from jaxsel.data.omissions import REDUNDANT
from jaxsel.exceptions import DataWarning, IdentificationWarning, OptionError, listing, warn
from jaxsel.results.averages import Tabulated, averages, effects
from jaxsel.results.cells import Cells, Over, grid_table, plan_cells
from jaxsel.results.described import (
    DerivesColumns,
    HasCurves,
    HasOmissions,
    HasResiduals,
    Predicts,
    PredictsLevels,
    lacking,
    needs_original_result,
)
from jaxsel.results.grid_plot import plot_grid
from jaxsel.results.intervals import check_level
from jaxsel.results.prediction import Prediction
from jaxsel.results.scenario import At, new_rows, taken
from jaxsel.results.uncertainty import Uncertainty, row_slices
from jaxsel.results.wald import WaldTests

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PostEstimation(WaldTests):
    """The model supplies a `Prediction`, and the result its uncertainty."""

    @property
    def _predicting(self) -> Predicts[Self]:
        if not isinstance(self.model, Predicts):
            raise lacking(self.model, "predict")
        return self.model

    def _predictor(
        self, kind: str | None, equation: str | None, category: Hashable, exp: bool = False
    ) -> Prediction:
        if set(self.kinds.values()) <= {"derived", "ratio"}:
            raise needs_original_result()
        model = self._predicting
        kind = kind or model.default_kind
        if not exp:
            return model.predictor(self, kind, equation, category)
        if category is not None or not isinstance(model, PredictsLevels):
            raise OptionError(
                "exp=True is for a continuous response that is a logarithm, in a model that "
                "states its error distribution."
            )
        return model.level_predictor(self, kind, equation)

    def _uncertainty_of(self, predictor: Prediction) -> Uncertainty:
        uncertainty = self.uncertainty()
        if not predictor.draws:
            return uncertainty
        return replace(uncertainty, vectors=uncertainty.vectors.including(predictor.draws))

    def _predicted(
        self, predictor: Prediction, frame: pd.DataFrame, level: float | None
    ) -> pd.DataFrame:
        uncertainty, read = self._uncertainty_of(predictor), predictor.reader().read
        blocks = []
        for block in row_slices(len(frame)):
            rows = frame.iloc[block]
            inputs, places = read(rows), np.arange(len(rows))
            for part in row_slices(len(rows), uncertainty.rows_at_once):
                quantity = predictor.quantity(taken(inputs, places[part]))
                blocks.append(uncertainty.describe(quantity, level))
        names = ["estimate"] if level is None else ["estimate", "std_error", "lower", "upper"]
        columns = {name: np.concatenate([[], *(own[name] for own in blocks)]) for name in names}
        return predictor.table(columns, frame.index)

    def _new_frame(self, new: object, predictor: Prediction) -> pd.DataFrame:
        rows, needed = new_rows(new), predictor.variables + predictor.given
        if isinstance(self.model, DerivesColumns):
            rows = self.model.with_derived_columns(rows, needed)
        return select_columns(rows, needed)

    def predict(
        self,
        new: object = None,
        kind: str | None = None,
        *,
        equation: str | None = None,
        category: Hashable = None,
        level: float | None = None,
        exp: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """Predict for each row of the data, or of new data.

        Args:
            new: a table of covariates; by default the rows that were fitted. In a dict, a single
                value is used for every row.
            kind: "mean" (the default), of the response if it were always observed; "latent", of its
                latent variable; "conditional" and "unselected", given selection and non-selection;
                "unconditional", with zeros on unselected rows; "probability", of selection;
                "mills", the expected selection error of selected rows; "given", the mean given the
                row's own treatment or other endogenous regressors, and given selection; "sigma" and
                "rho", where those have covariates.
            equation: whose response to predict; by default the first.
            category: for an ordered response or a choice, the one whose probability is wanted; by
                default all, side by side.
            level: a confidence level, such as 0.95, for intervals. They are for the mean, and not
                for a new response.
            exp: for a response that is a logarithm, predict in levels: the mean of exp(response).

        Returns:
            A Series with a value for each row. With `level`, a table with columns `estimate`,
            `std_error`, `lower` and `upper`. With several categories, each has its own columns.
        """
        model = self._predicting
        levels = model.categories(kind or model.default_kind, equation)
        if levels and category is None:
            each = partial(self.predict, new, kind, equation=equation, level=level, exp=exp)
            return pd.concat({own: each(category=own) for own in levels}, axis=1)
        predictor = self._predictor(kind, equation, category, exp)
        if level is not None:
            check_level(level)
        frame = model.rows_in_use() if new is None else self._new_frame(new, predictor)
        table = self._predicted(predictor, frame, level)
        blank = ~np.isfinite(table["estimate"].to_numpy())
        unestimated = int(predictor.unestimated(frame[blank]).sum())
        if unestimated:
            message = f"{unestimated:,} rows have no prediction: their level or combination of "
            warn(
                IdentificationWarning(
                    message + "regressors has no estimate. See the result's `omitted`."
                )
            )
        undefined = int(blank.sum()) - unestimated
        if undefined and new is not None:
            message = f"{undefined:,} rows have no prediction: a covariate is missing or undefined."
            warn(DataWarning(message))
        return table if level is not None else table["estimate"].rename(predictor.name)

    def residuals(self, equation: str | None = None) -> pd.Series:
        """The response of `equation` minus its mean given that it is observed.

        The mean is also given any treatment or other endogenous regressor, except in a linear
        system such as `IV`, whose residuals estimate the structural error.

        Returns:
            A value for each fitted row, which is NaN where the response is not observed.
        """
        if not isinstance(self.model, HasResiduals):
            raise lacking(self.model, "residuals")
        kind, response = self.model.residual_parts(equation)
        try:
            mean = self.predict(kind=kind, equation=equation)
        except OptionError:
            if kind != "given":
                raise
            plain = "mean" if response.notna().all() else "conditional"
            mean = self.predict(kind=plain, equation=equation)
            message = "These residuals need not average zero: this model has no formula for the "
            message += "mean given its endogenous regressors, so they are taken as exogenous."
            warn(IdentificationWarning(message))
        return (response - mean.to_numpy()).rename("residual")

    def _predictors(
        self, kind: str | None, equation: str | None, category: Hashable, exp: bool
    ) -> dict[Hashable, Prediction]:
        model = self._predicting
        levels = model.categories(kind or model.default_kind, equation)
        if levels and category is None:
            return {own: self._predictor(kind, equation, own, exp) for own in levels}
        return {None: self._predictor(kind, equation, category, exp)}

    def _cells(self, over: Over, at: At, times: ArrayLike | None) -> Cells:
        model = self._predicting
        return plan_cells(self.model, model.rows_in_use(), model.row_weights(), over, at, times)

    def _tabulated(
        self, found: Tabulated, heading: str, quantity: str, explained: Sequence[str] = ()
    ) -> Self:
        """`explained` are the labels that have no value, and a warning that says why."""
        result = self.with_records(found.labels, np.array(found.records))
        values = result.params.drop(list(explained))
        if not np.isfinite(values).all():
            message = (
                f"No {quantity.split()[0]} is defined for "
                f"{listing(values.index[~np.isfinite(values)])}: the prediction is not finite. "
                "With t errors, a mean may need nu above 1."
            )
            found.warnings.append(IdentificationWarning(message))
        if self.method == "twostep" and result.std_errors[values.index].isna().any():
            found.notes.append(
                "A quantity that depends on sigma or rho separately has no two-step standard "
                "error. Use fit(method='ml')."
            )
        for warning in found.warnings:
            warn(warning)
        notes = (heading, *found.notes, *map(str, found.warnings), *result.notes)
        return replace(result, notes=notes, grid=grid_table(found.keys, found.labels, quantity))

    def average(
        self,
        kind: str | None = None,
        *,
        over: Over = None,
        at: At = None,
        times: ArrayLike | None = None,
        equation: str | None = None,
        category: Hashable = None,
        exp: bool = False,
        population: bool = False,
    ) -> Self:
        """The mean of a prediction over the fitted rows, using any weights.

        For a selection model the default is the mean or prevalence of all rows, selected or not.

        Args:
            kind, equation, category, exp: as for `predict`.
            over: a column of the data, a list of them, or an array. Each group, in sorted order,
                gets the mean over its own rows.
            at: values to give to all rows, as a dict. Lists give a mean at each combination of
                their values. "mean" holds numbers at their means and factors at their shares.
            times: for `Duration`, the times at which to take the survival or the hazard.
            population: whether the standard errors allow for the sampling of the covariates, as
                Stata's `vce(unconditional)` does. By default they take the covariates as fixed.

        Returns:
            A result like this one, for the averages. Its labels read "region=north, x=1".
        """
        predictors = self._predictors(kind, equation, category, exp)
        first = next(iter(predictors.values()))
        held = at if isinstance(at, Mapping) else {}
        if isinstance(self.model, HasCurves) and times is None and set(first.given) - set(held):
            raise OptionError("Say when the survival or hazard is wanted, as in times=[12, 24].")
        cells = self._cells(over, at, times)
        found = averages(predictors, cells, self._uncertainty_of(first))
        heading = f"Predictions of {first.meaning or first.name}{found.scope(at)}."
        result = self._tabulated(found, heading, f"average {first.name}")
        if population and isinstance(at, str):
            raise OptionError('population=True is for averages over rows, and not for at="mean".')
        return result._for_population(found, self) if population else result

    def _for_population(self, found: Tabulated, source: Self) -> Self:
        """These averages of `source`, with the sampling of the covariates in their errors."""
        raise OptionError("population=True is for the result of fit(), and not for a posterior.")

    def margins(
        self,
        kind: str | None = None,
        *,
        variables: str | Sequence[str] | None = None,
        over: Over = None,
        at: At = None,
        times: ArrayLike | None = None,
        equation: str | None = None,
        category: Hashable = None,
        exp: bool = False,
    ) -> Self:
        """Average marginal effects on a prediction.

        An effect passes through every equation and term in which its variable appears. It is a
        slope; for a factor or a 0/1 variable, the change from the base level; and for a step such
        as `I(x > 0)`, the change across it. An effect that does not exist is NaN, with a warning.

        Args:
            kind, equation, category, exp: as for `predict`.
            variables: by default, all that the prediction depends on.
            over, at, times: as for `average`. Without `times`, each row has its own duration.

        Returns:
            A result like this one, for the effects. With several groups, values or categories, its
            labels read "x | region=north".
        """
        predictors = self._predictors(kind, equation, category, exp)
        first = next(iter(predictors.values()))
        names = [variables] if isinstance(variables, str) else variables or first.variables
        cells = self._cells(over, at, times)
        omissions = self.model.omissions() if isinstance(self.model, HasOmissions) else {}
        collinear = any(x.reason == REDUNDANT for own in omissions.values() for x in own)
        found, undefined = effects(predictors, cells, names, self._uncertainty_of(first), collinear)
        heading = f"Marginal effects on {first.meaning or first.name}{found.scope(at)}."
        return self._tabulated(found, heading, f"effect on {first.name}", undefined)

    def plot(self, x: str | None = None, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Plot a result of `average` or `margins`, with intervals.

        Args:
            x: the column of `grid` for the horizontal axis; by default the one with the most
                values. The others make a line each.
            level: the confidence level of the pointwise intervals.
            ax: the matplotlib axes to draw on.

        Returns:
            The matplotlib axes.
        """
        if self.grid is None:
            raise OptionError(
                "plot() is for the result of average() or margins(). See plot_coefficients()."
            )
        return plot_grid(self.grid, self.table(level), x, ax)
