"""Plots and rich display, for every kind of result."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from jaxsel.exceptions import OptionError, check_choice
from jaxsel.results import plots
from jaxsel.results.curves import Curves
from jaxsel.results.described import HasProfile, HasResiduals, lacking
from jaxsel.results.intervals import two_sided_p
from jaxsel.results.naming import Choices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIMULATIONS, _MOST_POINTS, _FEWEST_POINTS = 100, 1000, 15


class Presentation(Curves):
    def _maxima(self) -> pd.DataFrame:
        """The maxima of the likelihood that were found."""
        return pd.DataFrame()

    def _restrictions(self) -> tuple[Mapping[str, float], Sequence[str]]:
        """The fixed parameters and the constraints."""
        return {}, ()

    def plot_coefficients(
        self,
        parameters: Choices | None = None,
        level: float = 0.95,
        *,
        drop: Choices | None = None,
        rename: Mapping[str, str] | None = None,
    ) -> list["Axes"]:
        """Plot the estimates with their intervals. The arguments are as for `js.plot_coefficients`.

        Returns:
            The matplotlib axes, one for each panel.
        """
        return plots.plot_coefficients(self, parameters, level, drop=drop, rename=rename)

    def profile(self, parameter: str | None = None) -> pd.Series:
        """The profile log-likelihood of the correlation `parameter`: `rho`, or else the first.

        Returns:
            The highest log-likelihood at each of 61 values of the correlation, which are its index.
        """
        rhos = [label for label, kind in self.kinds.items() if kind == "rho"]
        if self.method != "ml" or not (rhos and isinstance(self.model, HasProfile)):
            raise OptionError(
                "A profile likelihood is available only for a correlation between equations, "
                "fitted by maximum likelihood."
            )
        parameter = parameter or ("rho" if "rho" in rhos else rhos[0])
        check_choice("parameter", parameter, rhos)
        grid = np.sin(np.linspace(-1.53, 1.53, 61))  # Denser towards the ends.
        return self.model.profile_likelihood(parameter, grid, *self._restrictions())

    def plot_profile(self, parameter: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the top of `profile`, with the maxima and the 95% likelihood interval marked.

        Returns:
            The matplotlib axes.
        """
        profile, modes = self.profile(parameter), self._maxima()
        label, grid = str(profile.index.name), profile.index
        top = np.count_nonzero(profile > modes.loglik.max() - plots.PROFILE_DEPTH)
        if top < _FEWEST_POINTS and isinstance(self.model, HasProfile):
            # In a large sample the peak is narrow, and falls between the points of the grid.
            place, reach = grid.searchsorted(self.params[label]), top // 2 + 2
            ends = grid[max(place - reach, 0)], grid[min(place + reach - 1, len(grid) - 1)]
            finer = self.model.profile_likelihood(
                label, np.linspace(*ends, len(grid)), *self._restrictions()
            )
            profile = finer.combine_first(profile)
        return plots.plot_profile(profile, modes, ax)

    def plot_residuals(self, equation: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the residuals' quantiles against those of data simulated from the estimates.

        Selection skews the residuals even if the model is right, so normal quantiles would not do.

        Returns:
            The matplotlib axes.
        """
        if not isinstance(self.model, HasResiduals):
            raise lacking(self.model, "plot_residuals")
        observed = self.residuals(equation).dropna()
        count = min(len(observed), _MOST_POINTS)
        levels = (np.arange(count) + 0.5) / count
        simulated = [
            np.nanquantile(r, levels)
            for r in self.model.simulated_residuals(self, equation, _SIMULATIONS)
        ]
        return plots.plot_quantiles(np.quantile(observed, levels), np.array(simulated), ax)

    def _repr_html_(self) -> str:
        head, *_, foot = str(self.summary()).split("-" * 40 + "\n")
        table = self.table().to_html(float_format="{:.5g}".format, na_rep="", border=0)
        return f"<pre>{html.escape(head.rstrip('-'))}</pre>{table}<pre>{html.escape(foot)}</pre>"

    # The plug-in protocol of the maketables package.
    __maketables_default_stat_keys__: ClassVar[list[str]] = ["N", "ll"]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self.table()
        values, errors = table.iloc[:, 0], table.iloc[:, 1]
        p = table["p_value"] if "p_value" in table else two_sided_p(values * np.nan)
        return pd.DataFrame({"b": values, "se": errors, "p": p}).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return str(self.model.observed_responses().columns[0])

    def __maketables_stat__(self, key: str) -> float | None:
        attribute = {"N": "nobs", "ll": "loglik", "aic": "aic", "bic": "bic"}.get(key, "")
        value = getattr(self, attribute, math.nan)
        return None if math.isnan(value) else value
