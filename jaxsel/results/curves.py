"""Survival and hazard curves, for the results of a duration model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxsel.exceptions import OptionError
from jaxsel.results import plots
from jaxsel.results.intervals import check_level
from jaxsel.results.margins import evaluation_rows


class Curves:
    """A mixin of `Result`."""

    model: Any
    propagate: Callable
    _predictor: Callable

    def _curve(self, kind: str, at: Any, times: Any, level: float) -> pd.DataFrame:
        import jax

        if not hasattr(self.model, "curve_times"):
            raise OptionError("Survival and hazard curves are for the Duration model.")
        check_level(level)
        predictor, times = self._predictor(kind, None, None), self.model.curve_times(times)
        frame, weights = self.model.rows_in_use(), self.model.row_weights()
        rows = evaluation_rows(frame, weights, predictor, at)
        rows = evaluation_rows(rows, weights, predictor, "mean")
        distinct, counts = np.unique(predictor.inputs(rows)[0], axis=0, return_counts=True)

        def curve(vector: Any, times: Any) -> Any:
            each = jax.vmap(lambda time: predictor(vector, (distinct, time + 0 * counts)))(times)
            return each @ (counts / counts.sum())

        return predictor.table(self.propagate(curve, times, level), pd.Index(times, name="time"))

    def survival_curve(
        self, at: Any = None, times: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The chance of lasting beyond each time: columns estimate, std_error, lower and upper.

        Any frailty is averaged out.

        Args:
            at: values of covariates, as a dict. Other numeric ones are held at their means, and
                the curve is averaged over the rows' values of other factors and 0/1 variables.
            times: by default, a grid up to the longest duration.
            level: of the pointwise intervals.
        """
        return self._curve("survival", at, times, level)

    def hazard_curve(self, at: Any = None, times: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The hazard of those who have lasted until each time, as for `survival_curve`."""
        return self._curve("hazard", at, times, level)

    def plot_survival(self, at: Any = None, level: float = 0.95, ax: Any = None) -> Any:
        """`survival_curve` with its band. Pass the axes it returns to add another curve."""
        return plots.plot_curve(self.survival_curve(at, None, level), "survival", at, ax)

    def plot_hazard(self, at: Any = None, level: float = 0.95, ax: Any = None) -> Any:
        """`hazard_curve` with its band."""
        return plots.plot_curve(self.hazard_curve(at, None, level), "hazard", at, ax)
