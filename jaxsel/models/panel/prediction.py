"""A panel's predictions, which average over the group effects and hold the group means fixed."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.design import Design
from jaxsel.data.levels import label_codes, row_places
from jaxsel.exceptions import OptionError, check_choice
from jaxsel.models.panel.periods import dummy_label
from jaxsel.results.estimated import Estimated
from jaxsel.results.parts import Matrix, Part, lookups
from jaxsel.results.prediction import IndexPrediction
from jaxsel.results.quantities import ONE, ZERO, Link

#: For each kind of prediction of the outcome, the equations whose indices it reads.
_INDICES = {
    **dict.fromkeys(("latent", "mean"), ("outcome",)),
    **dict.fromkeys(("probability", "mills"), ("selection",)),
    **dict.fromkeys(("conditional", "unselected", "unconditional"), ("outcome", "selection")),
}


@dataclass(frozen=True)
class _OverEffects:
    """A link of the Heckman model, whose errors are here the sums of an effect and a row's error.

    Attributes:
        unit_scales: for each index, the equation if its error has unit variance there, else None.
        names: the link's own scalars, among sigma and rho.
    """

    link: Link
    unit_scales: tuple[str | None, ...]
    names: tuple[str, ...]

    def __call__(self, indices: Array, scalars: Array) -> Array:
        selection_effect, outcome_effect, sigma, rho_effects, rho = scalars
        scales = {
            "selection": jnp.sqrt(1 + selection_effect**2),
            "outcome": jnp.sqrt(sigma**2 + outcome_effect**2),
        }
        covariance = rho * sigma + rho_effects * selection_effect * outcome_effect
        totals = {"sigma": scales["outcome"]}
        totals["rho"] = covariance / (scales["selection"] * scales["outcome"])
        divisors = jnp.array([1.0 if name is None else scales[name] for name in self.unit_scales])
        return self.link(indices / divisors[:, None], jnp.array([totals[x] for x in self.names]))


def check_kind(kind: str, result: Estimated, equation: str | None, exp: bool = False) -> None:
    check_choice("kind", kind, _INDICES, " for this model")
    linear = kind in ("latent", "mean") and equation in (None, "outcome") and not exp
    if result.method == "twostep" and not linear:
        raise OptionError(
            "The two-step estimator gives the outcome's mean alone: it estimates no variances, and "
            "no single selection equation. For other predictions and for residuals, use fit()."
        )


def over_effects(
    design: Design, pooled: IndexPrediction, kind: str, equation: str | None
) -> IndexPrediction:
    """From the prediction that the Heckman model would make."""
    if pooled.link is None:
        return pooled
    names = ("selection",) if equation == "selection" else _INDICES[kind]
    discrete = [name for name, own in design.equations.items() if own.rule.discrete]
    unit_scales = tuple(name if name in discrete else None for name in names)
    sigma = ONE if "outcome" in discrete else "sigma"
    return replace(
        pooled,
        link=_OverEffects(pooled.link, unit_scales, tuple(pooled.scalars)),
        scalars=("sigma_effect[selection]", "sigma_effect[outcome]", sigma, "rho_effects", "rho"),
    )


def holding_means(prediction: IndexPrediction, means: Sequence[str]) -> IndexPrediction:
    """A group's means stand for its effect, so they do not move with a regressor."""
    variables = tuple(name for name in prediction.variables if name not in means)
    return replace(prediction, variables=variables, given=(*prediction.given, *means))


def _period_dummies(fitted: pd.Series, levels: Sequence[Hashable], rows: pd.DataFrame) -> Matrix:
    places = row_places(rows[fitted.name], levels, label_codes(fitted))[:, None]
    return lookups(np.maximum(places, 0), np.where(places < 0, np.nan, 1.0), len(levels))


@dataclass(frozen=True, eq=False)
class _Periods(Part):
    """A period in which no outcome was seen has no dummy, and so no prediction."""

    def unestimated(self, frame: pd.DataFrame) -> np.ndarray:
        blank = np.isnan(self.read(frame) @ np.ones(len(self.labels)))
        return blank & frame[self.variables[0]].notna().to_numpy()


def with_periods(
    design: Design, prediction: IndexPrediction, result: Estimated, levels: Sequence[Hashable]
) -> IndexPrediction:
    """With the two-step estimator's dummies, for the periods that have outcomes."""
    assert design.structure.panel and design.structure.panel.time
    time = design.structure.panel.time
    labels = [dummy_label(time, level) for level in levels]
    labels = [label if label in result.kinds else ZERO for label in labels]
    if time.text in prediction.variables and set(labels) == {ZERO}:
        return prediction
    read = partial(_period_dummies, design.frame[time.text], levels)
    parts = [*prediction.parts, _Periods(0, time.variables, read, labels)]
    given = () if time.text in prediction.variables else time.variables
    roles = replace(prediction.roles, factors=time.variables)
    return replace(prediction, parts=parts, roles=roles, given=(*prediction.given, *given))
