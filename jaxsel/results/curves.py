"""Survival and hazard curves, for the results of a duration model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsel.exceptions import OptionError
from jaxsel.results import plots
from jaxsel.results.intervals import check_level
from jaxsel.results.scenario import At, quantity_means, scenario_at


class Curves:
    """A mixin of `Result`."""

    model: Any
    propagate: Callable
    _predictor: Callable

    def _curve(self, kind: str, at: At, times: Any, level: float) -> pd.DataFrame:
        import jax

        if not hasattr(self.model, "curve_times"):
            raise OptionError("Survival and hazard curves are for the Duration model.")
        check_level(level)
        predictor, times = self._predictor(kind, None, None), self.model.curve_times(times)
        frame, weights = self.model.rows_in_use(), self.model.row_weights()
        if isinstance(at, Mapping | None):
            at = {**quantity_means(predictor, frame, weights), **(at or {})}
        scenario = scenario_at(predictor, frame, weights, at)
        regressors = jax.tree.leaves(scenario.inputs())[0]
        distinct, places = np.unique(regressors, axis=0, return_inverse=True)
        shares = np.bincount(places.ravel(), scenario.shares)

        def curve(vector: Any, times: Any) -> Any:
            each = jax.vmap(lambda time: predictor(vector, (distinct, time + 0 * shares)))(times)
            return each @ shares

        return predictor.table(self.propagate(curve, times, level), pd.Index(times, name="time"))

    def survival_curve(self, at: At = None, times: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The chance of lasting beyond each time: columns estimate, std_error, lower and upper.

        Any frailty is averaged out.

        Args:
            at: values of covariates, as a dict. Other numeric ones are held at their means, and
                the curve is averaged over the rows' values of other factors, steps and 0/1
                variables. "mean" holds those at their shares too, as Stata's stcurve does.
            times: by default, a grid up to the longest duration.
            level: of the pointwise intervals.
        """
        return self._curve("survival", at, times, level)

    def hazard_curve(self, at: At = None, times: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The hazard of those who have lasted until each time, as for `survival_curve`."""
        return self._curve("hazard", at, times, level)

    def plot_survival(self, at: At = None, level: float = 0.95, ax: Any = None) -> Any:
        """`survival_curve` with its band. Pass the axes it returns to add another curve."""
        return plots.plot_curve(self.survival_curve(at, None, level), "survival", at, ax)

    def plot_hazard(self, at: At = None, level: float = 0.95, ax: Any = None) -> Any:
        """`hazard_curve` with its band."""
        return plots.plot_curve(self.hazard_curve(at, None, level), "hazard", at, ax)
