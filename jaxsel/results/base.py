"""What maximum-likelihood and Bayesian results have in common."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import pandas as pd

from jaxsel.data.omissions import omission_table
from jaxsel.exceptions import OptionError, warn
from jaxsel.results.cautions import Doubt as Doubt
from jaxsel.results.described import HasGains, HasImputations, HasOmissions, HasTreatmentEffects
from jaxsel.results.presentation import Presentation
from jaxsel.results.ratios import Ratios
from jaxsel.results.storage import write_result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Presentation, Ratios):
    """The result of estimating a model.

    Attributes:
        model: the model that was estimated.
        method: the estimator or sampler.
        kinds: label -> coefficient, sigma, rho, cutpoint, nu, ratio or derived, as reported.
        nobs: rows used.
        doubts: reasons for caution; each was issued as a warning.
        notes: findings and explanations, as the summary words them.
        grid: for what `average` and `margins` return, each label's group and values, in columns.
    """

    @property
    def omitted(self) -> pd.DataFrame:
        """A row for each column, level or cell without a coefficient: its equation, name, reason,
        rows and detail. The reason is "redundant", "empty cell", "not observed" or "perfect"."""
        return omission_table(
            self.model.omissions() if isinstance(self.model, HasOmissions) else {}
        )

    def treatment_effects(
        self,
        instrument: Mapping[str, Sequence[Hashable]] | None = None,
        quantiles: Sequence[float] = (0.1, 0.25, 0.5, 0.75, 0.9),
        at: Mapping[str, object] | None = None,
    ) -> Self:
        """The effects of a Roy or Treatment model, averaged over rows, as a result of this kind.

        The labels are ATE; TT and TUT, on the treated and untreated; LATE; MTE[u]; and, for
        Roy, the bounds on the correlation between the regimes, which itself is not identified.

        Args:
            instrument: for LATE, the two values between which an instrument moves, as in
                `{"distance": (10, 0)}`.
            quantiles: the quantiles u of resistance to treatment at which to give the MTE.
            at: values to give all rows, as in `{"educ": 12}`. A list gives effects at each value.
        """
        if not isinstance(self.model, HasTreatmentEffects):
            raise OptionError("treatment_effects() is for the Roy and Treatment models.")
        return self.model.treatment_effects(self, instrument, quantiles, at)

    def gain_distribution(
        self,
        among: str = "all",
        *,
        above: float | Sequence[float] = 0.0,
        quantiles: Sequence[float] = (),
        partial_rho: float | Sequence[float] | str = (-1.0, 0.0, 1.0),
        at: Mapping[str, object] | None = None,
        seed: int = 0,
    ) -> Self:
        """How the gain from treatment varies between people, in a Roy model with normal errors.

        The labels are mean; sd; above[v], the share who gain more than v; and quantile[p].

        Args:
            among: "all", "treated" or "untreated".
            above, quantiles: the values v and the levels p.
            partial_rho: values of the correlation between the regimes' errors given the selection
                error, which is not identified. At -1 and 1 their correlation is at its bounds.
                For a posterior, "uniform" gives it that prior instead.
            at: as for `treatment_effects`.
            seed: for the draws from that prior.
        """
        if not isinstance(self.model, HasGains):
            raise OptionError("gain_distribution() is for the Roy model.")
        return self.model.gain_distribution(self, among, above, quantiles, partial_rho, at, seed)

    def impute(self, m: int = 20, seed: int = 0) -> list[pd.DataFrame]:
        """Completed tables, in which the outcomes of unselected rows are drawn from the model.

        Each table has its own draw of the parameters, and each outcome is drawn given that its row
        was not selected. Analyse every table alike, and combine the results with `js.pool`.

        Args:
            m: the number of tables. They hold the rows that were fitted.
            seed: the same seed gives the same tables.
        """
        if not isinstance(self.model, HasImputations):
            raise OptionError("impute() is for the Heckman and TwoPart models.")
        return self.model.completed_tables(self, m, seed)

    def save(self, path: str | Path) -> None:
        """Write a netCDF file that `jaxsel.load` reads. It includes the model's data columns."""
        write_result(self, path)

    def warn(self) -> None:
        """Issue a warning for each doubt."""
        for doubt in self.doubts:
            warn(doubt.category(doubt.message))

    def __repr__(self) -> str:
        return str(self.summary())
