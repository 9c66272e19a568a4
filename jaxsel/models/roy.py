"""The Roy model of potential outcomes, and its treatment effects."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from jaxsel.data.response_kinds import binary, continuous
from jaxsel.data.structure import Structure
from jaxsel.data.weights import ByRow
from jaxsel.exceptions import OptionError
from jaxsel.models.base import Table
from jaxsel.models.predictors.covariates import AnyResult, Covariates
from jaxsel.models.predictors.gains import gain_distribution
from jaxsel.models.predictors.roy import REGIMES, treatment_effects
from jaxsel.models.system.errors import StatedErrors
from jaxsel.models.system.model import SystemModel
from jaxsel.priors import Prior
from jaxsel.results.base import Result


class Roy(SystemModel):
    """Switching regression: an outcome equation for the treated, and one for the untreated.

    No row shows both outcomes, so the correlation between the regimes is not identified. It is
    never estimated; `treatment_effects` gives the bounds implied by each regime's correlation with
    selection.

    Args:
        outcome: one formula for both regimes, or a dict with keys "treated" and "untreated".
        selection: `treated ~ regressors`.

    The other arguments are as for `Heckman`.
    """

    title = "Roy model"
    effect = "selection on unobservables"

    def __init__(
        self,
        outcome: str | Mapping[str, str],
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
    def structure(
        outcome: str | Mapping[str, str], selection: str, selected: Hashable = None
    ) -> Structure:
        formulas = outcome if isinstance(outcome, Mapping) else dict.fromkeys(REGIMES, outcome)
        if set(formulas) != set(REGIMES):
            raise OptionError(
                "outcome must be one formula, or a dict with keys 'treated' and 'untreated'."
            )
        equations = {
            "treated": continuous(formulas["treated"], observed_if="selection"),
            "untreated": continuous(formulas["untreated"], observed_unless="selection"),
            "selection": binary(selection, positive=selected),
        }
        return Structure(equations, short_labels=True)

    def treatment_effects(
        self,
        result: Result,
        instrument: Mapping[str, Sequence[Hashable]] | None = None,
        quantiles: Sequence[float] = (0.1, 0.25, 0.5, 0.75, 0.9),
        at: Covariates = None,
    ) -> Any:
        """See `Result.treatment_effects`."""
        mixed = self.error_model.mixed
        return treatment_effects(self.design, mixed, result, instrument, quantiles, at)

    def gain_distribution(
        self,
        result: AnyResult,
        among: str,
        above: float | Sequence[float],
        quantiles: Sequence[float],
        partial_rho: float | Sequence[float] | str,
        at: Covariates,
        seed: int,
    ) -> AnyResult:
        """See `Result.gain_distribution`."""
        mixed, options = self.error_model.mixed, (above, quantiles, partial_rho)
        return gain_distribution(self.design, mixed, result, among, *options, at, seed)
