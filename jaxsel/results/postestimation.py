"""Prediction, marginal effects and tests, for every kind of result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxsel.data.frames import as_frame, select_columns
from jaxsel.exceptions import DataWarning, OptionError, warn
from jaxsel.results.intervals import check_level
from jaxsel.results.margins import evaluation_rows, marginal_effects
from jaxsel.results.prediction import Predictor


class PostEstimation:
    """A mixin of `Result`. The model supplies a `Predictor`, and the result its uncertainty."""

    model: Any
    kinds: Mapping[str, str]
    transform: Callable
    derive: Callable
    propagate: Callable

    def _predictor(self, kind: str | None, equation: str | None, category: Any) -> Predictor:
        if "coefficient" not in self.kinds.values():
            raise OptionError("This needs the result of the model itself, not a derived one.")
        return self.model.predictor(self, kind or self.model.default_kind, equation, category)

    def predict(
        self,
        new: Any = None,
        kind: str | None = None,
        *,
        equation: str | None = None,
        category: Any = None,
        level: float | None = None,
    ) -> Any:
        """A prediction for each row: a Series, or with `level` a table with intervals.

        Args:
            new: a table of covariates; by default the rows that were fitted.
            kind: "mean" (the default), of the response were it always observed; "latent", of its
                latent variable; "conditional" and "unselected", given selection and non-selection;
                "unconditional", with zeros on unselected rows; "probability", of selection;
                "mills", the expected selection error of selected rows.
            equation: whose response to predict; by default the first.
            category: for an ordered response or a choice, the one whose probability is wanted;
                by default all, side by side.
            level: adds columns std_error, lower and upper, for the mean and not a new response.
        """
        levels = self.model.categories(kind or self.model.default_kind, equation)
        if levels and category is None:
            each = partial(self.predict, new, kind, equation=equation, level=level)
            return pd.concat({own: each(category=own) for own in levels}, axis=1)
        predictor = self._predictor(kind, equation, category)
        if level is not None:
            check_level(level)
        frame = (
            self.model.rows_in_use()
            if new is None
            else select_columns(as_frame(new), predictor.variables + predictor.given)
        )
        columns = self.propagate(predictor, predictor.inputs(frame), level)
        table = predictor.table(columns, frame.index)
        undefined = int(np.sum(~np.isfinite(columns["estimate"])))
        if undefined and new is not None:
            message = f"{undefined:,} rows have no prediction: a covariate is missing or undefined."
            warn(DataWarning(message))
        return table if level is not None else table["estimate"].rename(predictor.name)

    def residuals(self, equation: str | None = None) -> pd.Series:
        """The response less its mean given that it is observed; NaN where it is not."""
        kind, response = self.model.residual_parts(equation)
        return (response - self.predict(kind=kind, equation=equation).to_numpy()).rename("residual")

    def margins(
        self,
        kind: str | None = None,
        *,
        variables: str | Sequence[str] | None = None,
        at: Any = None,
        equation: str | None = None,
        category: Any = None,
    ) -> Any:
        """Average marginal effects on a prediction, as a result of this kind.

        An effect passes through every equation and term in which its variable stands. For a
        factor or a 0/1 variable it is the change from the first level.

        Args:
            kind, equation, category: as for `predict`.
            variables: by default, all that the prediction depends on.
            at: values at which to hold variables, as a dict, or "mean" for all numeric ones.
        """
        predictor = self._predictor(kind, equation, category)
        frame, weights = self.model.rows_in_use(), self.model.row_weights()
        names = [variables] if isinstance(variables, str) else variables or predictor.variables
        rows = evaluation_rows(frame, weights, predictor, at)
        function, labels, count = marginal_effects(predictor, frame, rows, weights, names)
        result = self.transform(function, labels)
        note = f"Marginal effects on {predictor.name}, averaged over {count:,} rows"
        return replace(result, notes=(note + ("." if at is None else f", at {at}."), *result.notes))

    def wald_test(self, hypothesis: Any) -> pd.Series:
        """A joint Wald test, with its statistic, df and p_value.

        Args:
            hypothesis: a label or several, which are zero under the null; a dict of values by
                label; or a function as for `derive`, all of whose results are zero.
        """
        function = hypothesis
        if not callable(hypothesis):
            listed = [hypothesis] if isinstance(hypothesis, str) else hypothesis
            values = listed if isinstance(listed, Mapping) else dict.fromkeys(listed, 0.0)

            def function(params: Mapping[str, Any]) -> dict[str, Any]:
                return {label: params[label] - value for label, value in values.items()}

        gaps = self.derive(function)
        errors = gaps.std_errors.to_numpy()
        correlation = gaps.cov.to_numpy() / np.outer(errors, errors)
        if not (
            len(errors)
            and np.isfinite(correlation).all()
            and np.linalg.eigvalsh(correlation)[0] > 1e-10
        ):
            raise OptionError(
                "A restriction repeats others, or involves a parameter with no standard error."
            )
        z = gaps.params.to_numpy() / errors
        statistic = z @ np.linalg.solve(correlation, z)
        return pd.Series(
            {"statistic": statistic, "df": len(z), "p_value": chdtrc(len(z), statistic)}
        )
