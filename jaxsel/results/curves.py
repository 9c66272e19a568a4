"""Survival and hazard curves, for the results of a duration model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from jaxsel.exceptions import OptionError
from jaxsel.results import plots
from jaxsel.results.described import HasCurves
from jaxsel.results.intervals import check_level
from jaxsel.results.postestimation import PostEstimation
from jaxsel.results.scenario import At, Scenario, distinct_rows, quantity_means, scenario_at
from jaxsel.results.uncertainty import Uncertainty, row_slices

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _curve_records(scenario: Scenario, times: np.ndarray, uncertainty: Uncertainty) -> np.ndarray:
    """The average prediction at each time. Rows with the same regressors are taken once."""
    records = np.zeros((len(times), uncertainty.width))
    for block, row_shares in scenario.blocks():
        regressors = jax.tree.leaves(block.inputs())[0]
        dense = regressors.toarray() if sparse.issparse(regressors) else regressors
        firsts, kinds = distinct_rows(pd.DataFrame(dense, copy=False))
        shares = np.bincount(kinds, row_shares)
        pairs = len(times) * len(firsts)
        for part in row_slices(pairs, uncertainty.rows_at_once):
            when, kind = np.divmod(np.arange(part.start, min(part.stop, pairs)), len(firsts))
            quantity = scenario.predictor.quantity((regressors[firsts[kind]], times[when]))
            np.add.at(records, when, shares[kind, None] * uncertainty.records(quantity))
    return records


class Curves(PostEstimation):
    def _curve(self, kind: str, at: At, times: ArrayLike | None, level: float) -> pd.DataFrame:
        if not isinstance(self.model, HasCurves):
            raise OptionError("Survival and hazard curves are for the Duration model.")
        check_level(level)
        predictor, grid = self._predictor(kind, None, None), self.model.curve_times(times)
        frame, weights = self._predicting.rows_in_use(), self._predicting.row_weights()
        if isinstance(at, Mapping | None):
            at = {**quantity_means(predictor, frame, weights), **(at or {})}
        uncertainty = self.uncertainty()
        records = _curve_records(scenario_at(predictor, frame, weights, at), grid, uncertainty)
        return predictor.table(uncertainty.columns(records, level), pd.Index(grid, name="time"))

    def survival_curve(
        self, at: At = None, times: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """For a `Duration` model, the probability that a spell lasts beyond each time.

        Any frailty is averaged out.

        Args:
            at: values of covariates, as a dict. Other numeric ones are held at their means, and the
                curve is averaged over the rows' values of other factors, steps and 0/1 variables.
                "mean" holds those at their shares too, as Stata's stcurve does.
            times: by default, a grid up to the longest duration.
            level: the confidence level of the pointwise intervals.

        Returns:
            A row for each time, with columns `estimate`, `std_error`, `lower` and `upper`.
        """
        return self._curve("survival", at, times, level)

    def hazard_curve(
        self, at: At = None, times: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The hazard among spells that have lasted until each time.

        Returns:
            A table like that of `survival_curve`, whose arguments it shares.
        """
        return self._curve("hazard", at, times, level)

    def plot_survival(self, at: At = None, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Plot `survival_curve` with its confidence band.

        Returns:
            The matplotlib axes. Pass them as `ax` to add another curve.
        """
        return plots.plot_curve(self.survival_curve(at, None, level), "survival", at, ax)

    def plot_hazard(self, at: At = None, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Plot `hazard_curve` with its confidence band.

        Returns:
            The matplotlib axes.
        """
        return plots.plot_curve(self.hazard_curve(at, None, level), "hazard", at, ax)
