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
        kinds: each parameter's kind by its label, such as "coefficient", "sigma", "rho" or
            "derived".
        nobs: the number of rows used.
        doubts: the cautions, each with its `flag` and the `message` that was issued as a warning.
        notes: the findings and explanations printed under the summary's table.
        grid: in a result of `average` or `margins`, a table of each label's group and values.
    """

    @property
    def omitted(self) -> pd.DataFrame:
        """A table with a row for each regressor, level or cell that has no coefficient.

        Its columns are `equation`, `name`, `reason`, `rows` and `detail`. The reason is
        "redundant", "empty cell", "not observed" or "perfect".
        """
        return omission_table(
            self.model.omissions() if isinstance(self.model, HasOmissions) else {}
        )

    def treatment_effects(
        self,
        instrument: Mapping[str, Sequence[Hashable]] | None = None,
        quantiles: Sequence[float] = (0.1, 0.25, 0.5, 0.75, 0.9),
        at: Mapping[str, object] | None = None,
    ) -> Self:
        """The treatment effects of a `Roy` or `Treatment` model, averaged over the rows.

        For `MultinomialSelection` it takes no arguments, and gives the effects between regimes.

        Args:
            instrument: for LATE, the two values between which an instrument moves, as in
                `{"distance": (10, 0)}`.
            quantiles: the quantiles u of resistance to treatment at which to give the MTE.
            at: values to give all rows, as in `{"educ": 12}`. A list gives effects at each value.

        Returns:
            A result like this one, for the average effect `ATE`, the effects on the treated and
            untreated `TT` and `TUT`, `LATE`, and the marginal effects `MTE[u]`. For `Roy` it also
            has bounds on the correlation between the regimes, which is not identified.
        """
        if not isinstance(self.model, HasTreatmentEffects):
            raise OptionError(
                "treatment_effects() is for the Roy and Treatment models, and MultinomialSelection."
            )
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
        """How the gain from treatment varies between people, in a `Roy` model with normal errors.

        Args:
            among: "all", "treated" or "untreated".
            above: values v, for the share of people who gain more than v.
            quantiles: levels p, for the quantiles of the gain.
            partial_rho: values of the correlation between the regimes' errors given the selection
                error, which is not identified. At -1 and 1 their correlation is at its bounds. For
                a posterior, "uniform" gives it that prior instead.
            at: as for `treatment_effects`.
            seed: for the draws from that prior.

        Returns:
            A result like this one, for the gain's `mean`, `sd`, `above[v]` and `quantile[p]`.
        """
        if not isinstance(self.model, HasGains):
            raise OptionError("gain_distribution() is for the Roy model.")
        return self.model.gain_distribution(self, among, above, quantiles, partial_rho, at, seed)

    def impute(self, m: int = 20, seed: int = 0) -> list[pd.DataFrame]:
        """Fill in the outcomes of unselected rows by multiple imputation from the model.

        Each table has its own draw of the parameters, and each outcome is drawn given that its row
        was not selected. Analyse every table alike, and combine the results with `js.pool`.

        Args:
            m: the number of tables.
            seed: the same seed gives the same tables.

        Returns:
            A list of `m` completed tables, each with the rows that were fitted.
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
