"""Prediction, marginal effects and tests, for every kind of result."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxsel.data.frames import as_frame, select_columns
from jaxsel.exceptions import DataWarning, IdentificationWarning, OptionError, listing, warn
from jaxsel.results.derived import Derivation, Labelled
from jaxsel.results.described import HasResiduals, Predicts, lacking
from jaxsel.results.estimated import Estimated
from jaxsel.results.intervals import check_level
from jaxsel.results.margins import marginal_effects
from jaxsel.results.prediction import Prediction
from jaxsel.results.scenario import At, scenario_at, taken
from jaxsel.results.terms import labels_of_term
from jaxsel.results.uncertainty import row_slices

Hypothesis = str | Iterable[str] | Mapping[str, float] | Derivation


class PostEstimation(Estimated):
    """The model supplies a `Prediction`, and the result its uncertainty."""

    @property
    def _predicting(self) -> Predicts[Self]:
        if not isinstance(self.model, Predicts):
            raise lacking(self.model, "predict")
        return self.model

    def _predictor(self, kind: str | None, equation: str | None, category: Hashable) -> Prediction:
        if set(self.kinds.values()) <= {"derived", "ratio"}:
            raise OptionError("This needs the result of the model itself, not a derived one.")
        model = self._predicting
        return model.predictor(self, kind or model.default_kind, equation, category)

    def _predicted(
        self, predictor: Prediction, frame: pd.DataFrame, level: float | None
    ) -> pd.DataFrame:
        uncertainty, read = self.uncertainty(), predictor.reader().read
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

    def predict(
        self,
        new: object = None,
        kind: str | None = None,
        *,
        equation: str | None = None,
        category: Hashable = None,
        level: float | None = None,
    ) -> pd.Series | pd.DataFrame:
        """A prediction for each row: a Series, or with `level` a table with intervals.

        Args:
            new: a table of covariates; by default the rows that were fitted.
            kind: "mean" (the default), of the response were it always observed; "latent", of its
                latent variable; "conditional" and "unselected", given selection and non-selection;
                "unconditional", with zeros on unselected rows; "probability", of selection;
                "mills", the expected selection error of selected rows; "given", the mean given
                the row's own treatment or other endogenous regressors, and given selection.
            equation: whose response to predict; by default the first.
            category: for an ordered response or a choice, the one whose probability is wanted;
                by default all, side by side.
            level: adds columns std_error, lower and upper, for the mean and not a new response.
        """
        model = self._predicting
        levels = model.categories(kind or model.default_kind, equation)
        if levels and category is None:
            each = partial(self.predict, new, kind, equation=equation, level=level)
            return pd.concat({own: each(category=own) for own in levels}, axis=1)
        predictor = self._predictor(kind, equation, category)
        if level is not None:
            check_level(level)
        frame = (
            model.rows_in_use()
            if new is None
            else select_columns(as_frame(new), predictor.variables + predictor.given)
        )
        table = self._predicted(predictor, frame, level)
        undefined = int(np.sum(~np.isfinite(table["estimate"])))
        if undefined and new is not None:
            message = f"{undefined:,} rows have no prediction: a covariate is missing or undefined."
            warn(DataWarning(message))
        return table if level is not None else table["estimate"].rename(predictor.name)

    def residuals(self, equation: str | None = None) -> pd.Series:
        """The response less its mean given that it is observed; NaN where it is not.

        The mean is also given any treatment or other endogenous regressor, except in a linear
        system such as `IV`, whose residuals estimate the structural error.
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

    def margins(
        self,
        kind: str | None = None,
        *,
        variables: str | Sequence[str] | None = None,
        at: At = None,
        equation: str | None = None,
        category: Hashable = None,
    ) -> Self:
        """Average marginal effects on a prediction, as a result of this kind.

        An effect passes through every equation and term in which its variable stands. It is a
        slope; for a factor or a 0/1 variable, the change from the base level; and for a step such
        as `I(x > 0)`, the change across it. An effect that does not exist is NaN, with a warning.

        Args:
            kind, equation, category: as for `predict`.
            variables: by default, all that the prediction depends on.
            at: values at which to hold variables, as a dict; or "mean", which holds numbers at
                their means and the dummies of factors at their shares.
        """
        predictor = self._predictor(kind, equation, category)
        names = [variables] if isinstance(variables, str) else variables or predictor.variables
        model = self._predicting
        scenario = scenario_at(predictor, model.rows_in_use(), model.row_weights(), at)
        margins = marginal_effects(scenario, names, self.uncertainty())
        result = self.with_records(list(margins.records), np.array(list(margins.records.values())))
        cautions = [
            f"No effect is defined for {label!r}: {why}." for label, why in margins.undefined
        ]
        effects = result.params.drop([label for label, _ in margins.undefined])
        if not np.isfinite(effects).all():
            cautions.append(
                f"No effect is defined for {listing(effects.index[~np.isfinite(effects)])}: the "
                "prediction is not finite. With t errors, a mean may need nu above 1."
            )
        for caution in cautions:
            warn(IdentificationWarning(caution))
        heading = f"Marginal effects on {predictor.name}"
        if len(scenario.rows) > 1:
            heading += f", averaged over {len(scenario.rows):,} rows"
        if at is not None:
            heading += ", at the means" if at == "mean" else f", at {at}"
        return replace(result, notes=(f"{heading}.", *margins.notes, *cautions, *result.notes))

    def _gaps(self, hypothesis: Hypothesis) -> tuple[np.ndarray, np.ndarray]:
        """How far the estimates are from a hypothesis, and the covariance of that."""
        if callable(hypothesis):
            gaps = self.derive(hypothesis)
            return gaps.params.to_numpy(), gaps.cov.to_numpy()
        listed = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        if isinstance(listed, Mapping):
            values = listed
        else:
            named = [labels_of_term(name, self.kinds) or [name] for name in listed]
            values = {
                label: 1.0 if self.kinds.get(label) == "ratio" else 0.0
                for labels in named
                for label in labels
            }
        numbers = Labelled({label: place for place, label in enumerate(self.kinds)})
        places = np.array([numbers[label] for label in values], int)
        if any(isinstance(value, str) or np.ndim(value) for value in values.values()):
            raise OptionError("Give one number for each label, as in {'outcome[x]': 1}.")
        distances = self.params.to_numpy()[places] - np.array(list(values.values()), float)
        return distances, self.cov.to_numpy()[np.ix_(places, places)]

    def wald_test(self, hypothesis: Hypothesis) -> pd.Series:
        """A joint Wald test, with its statistic, df and p_value.

        Args:
            hypothesis: a label or several, which are zero under the null; a dict of values by
                label; or a function as for `derive`, all of whose results are zero. In place of a
                label, "outcome[region]" stands for all the columns of that term, and "region" for
                those in every equation.
        """
        gaps, covariance = self._gaps(hypothesis)
        with np.errstate(invalid="ignore", divide="ignore"):
            errors = np.sqrt(np.diagonal(covariance))
            correlation = covariance / np.outer(errors, errors)
        if not (
            len(errors)
            and np.isfinite(correlation).all()
            and np.linalg.eigvalsh(correlation)[0] > 1e-10
        ):
            raise OptionError(
                "A restriction repeats others, or involves a parameter with no standard error."
            )
        z = gaps / errors
        statistic = z @ np.linalg.solve(correlation, z)
        return pd.Series(
            {"statistic": statistic, "df": len(z), "p_value": chdtrc(len(z), statistic)}
        )
