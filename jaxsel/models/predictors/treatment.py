"""An endogenous treatment's effects, and the outcome's mean in each arm."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import ndtri

from jaxsel.data.design import Design
from jaxsel.exceptions import DataError, OptionError
from jaxsel.latent.laws.copula import CopulaLaw
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.responses import Binary, Continuous, Interval, Ordered
from jaxsel.models.predictors.covariates import AnyResult, Covariates, at_covariates
from jaxsel.models.predictors.roy import check_quantiles, instrument_settings
from jaxsel.models.system import prediction
from jaxsel.models.system.means import Errors, Involved, involved, response_mean, within_reach
from jaxsel.numerics import bivariate, normal
from jaxsel.results.parts import Matrix, Part
from jaxsel.results.prediction import IndexPrediction, Prediction
from jaxsel.results.quantities import ONE, Linked, Piece
from jaxsel.results.scenario import assigned, finite_rows
from jaxsel.results.uncertainty import Uncertainty, row_slices

#: A kind of prediction -> whether it is that of the treated.
ARMS = {"conditional": True, "unselected": False}


def _in_arm(values: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    for name in values:
        rows = assigned(rows, values[name])
    return rows


def _arm_values(design: Design, treated: bool) -> pd.DataFrame:
    """One row of the columns that make the treatment, which puts any other row in that arm."""
    response = design.structure.equations["selection"].parsed.response
    assert response is not None
    arm = design.frame[(design.equations["selection"].values == 1) == treated]
    values = arm[list(response.variables)].iloc[:1]
    if len(arm[list(response.variables)].drop_duplicates()) > 1:
        for equation in design.equations.values():
            own, moved = (equation.encoding.matrix(x) for x in (arm, _in_arm(values, arm)))
            if not np.array_equal(own, moved, equal_nan=True):
                raise OptionError(
                    f"The columns of the treatment {response.text} also enter the model in "
                    "another way, so it cannot be changed alone. Give it a 0/1 column of its own."
                )
    return values


@dataclass(frozen=True, eq=False, kw_only=True)
class _InArm(Part):
    """Another part, read with the treatment's columns at `values`."""

    part: Part
    values: pd.DataFrame

    def unestimated(self, frame: pd.DataFrame) -> np.ndarray:
        return self.part.unestimated(_in_arm(self.values, frame))


def in_arm(design: Design, of_kind: Callable[[str], Prediction], kind: str) -> IndexPrediction:
    """The mean given the treatment, with every row in the arm that `kind` stands for."""
    if isinstance(design.equations["outcome"].rule, Ordered):
        raise OptionError(f"An ordered outcome has no kind={kind!r}. See treatment_effects().")
    try:
        given = of_kind("given")
    except OptionError as error:
        raise OptionError(
            f"kind={kind!r} is computed as kind='given' with the treatment set. {error}"
        ) from None
    assert isinstance(given, IndexPrediction)
    values = _arm_values(design, ARMS[kind])

    def others(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(name for name in names if name not in values)

    def held(part: Part) -> Part:
        def read(rows: pd.DataFrame) -> Matrix:
            return part.read(_in_arm(values, rows))

        variables = others(part.variables)
        return _InArm(part.target, variables, read, part.labels, part=part, values=values)

    parts = [held(part) for part in given.parts]
    name = given.name.replace("(given", f"({kind}")
    return replace(
        given, name=name, parts=parts, variables=others(given.variables), given=others(given.given)
    )


@dataclass(frozen=True)
class _OnSide:
    """The link to a row's chance of choosing one side or, if `gain`, that times its gain there.

    The indices are the outcome's with and without treatment, and selection's. With a second index
    of selection, it is the chance of choosing that side at just one of them.
    """

    involved: Involved
    side: int
    gain: bool

    def _at(self, errors: Errors, treated: Array, untreated: Array, choice: Array) -> Array:
        rule, scale = errors.rules[0], errors.scales[0]
        chosen, rho = self.side * choice, self.side * errors.rho(0, 1)
        if not self.gain:
            return errors.law.cdf(chosen)
        if isinstance(rule, Binary) and isinstance(errors.law.family, CopulaLaw):
            joined, one = errors.law.joined(errors.rho(0, 1)), jnp.ones_like(choice)
            outcomes = jnp.stack([treated, untreated])
            both = jnp.exp(joined.log_sides(within_reach(choice), self.side * one, outcomes, one))
            return both[0] - both[1]
        if isinstance(rule, Binary):
            rhos = jnp.broadcast_to(rho, chosen.shape)
            ones = [jnp.exp(bivariate.log_cdf(x, chosen, rhos)) for x in (treated, untreated)]
            return ones[0] - ones[1]
        if rule.noisy:
            tilted = jnp.exp(scale**2 / 2 + normal.log_cdf(chosen + rho * scale))
            return (jnp.exp(treated) - jnp.exp(untreated)) * tilted
        return (treated - untreated) * errors.law.cdf(chosen)

    def __call__(self, indices: Array, scalars: Array) -> Array:
        errors = self.involved.errors(scalars)
        found = [self._at(errors, indices[0], indices[1], choice) for choice in indices[2:]]
        if len(found) == 1:
            return found[0]
        return (found[1] - found[0]) * jnp.sign(indices[3] - indices[2])


@dataclass(frozen=True)
class _Marginal:
    """The link to the gain at a resistance, the third index, under normal errors or a copula."""

    involved: Involved

    def __call__(self, indices: Array, scalars: Array) -> Array:
        errors = self.involved.errors(scalars)
        scale, rho = errors.scales[0], errors.rho(0, 1)
        if isinstance(errors.law.family, CopulaLaw):
            chances = errors.law.joined(rho).chance_given(indices[:2], -indices[2])
            return chances[0] - chances[1]
        centres, spread = indices[:2] - rho * scale * indices[2], scale * jnp.sqrt(1 - rho**2)
        treated, untreated = response_mean(errors.rules[0], errors.law, centres, spread)
        return treated - untreated


def _pieces(parts: Sequence[Part], rows: pd.DataFrame, target: int) -> list[Piece]:
    pieces = [part.piece(part.read(rows))._replace(target=target) for part in parts]
    if not finite_rows([piece.matrix for piece in pieces]).all():
        raise DataError(
            "Treatment effects need every row's regressors, with and without the treatment, at "
            "levels that the model could estimate."
        )
    return pieces


@dataclass(frozen=True, eq=False)
class _Effects:
    """The records of a model's effects, as totals over some of its rows.

    Attributes:
        means: by label, the predictions whose change is an average effect.
        arms: the values that make a row treated, and untreated.
    """

    design: Design
    uncertainty: Uncertainty
    means: Mapping[str, IndexPrediction]
    arms: Sequence[pd.DataFrame]

    def averages(self, rows: pd.DataFrame, shares: np.ndarray) -> dict[str, np.ndarray]:
        found = {}
        for label, mean in self.means.items():
            each = [_pieces(mean.parts, _in_arm(arm, rows), 0) for arm in self.arms]
            totals = self.uncertainty.totals(
                [Linked(mean.link, pieces, mean.scalars) for pieces in each], shares
            )
            found[label] = totals[0] - totals[1]
        return found

    def _outcomes(self, rows: pd.DataFrame) -> list[Piece]:
        parts = prediction.index_parts(self.design, ["outcome"])
        return [x for j, arm in enumerate(self.arms) for x in _pieces(parts, _in_arm(arm, rows), j)]

    def of_groups(
        self, rows: pd.DataFrame, shares: np.ndarray, settings: Sequence[Mapping[str, Hashable]]
    ) -> dict[str, np.ndarray]:
        """Each group's total gain, and its share."""
        design, outcomes = self.design, self._outcomes(rows)
        equations, scalars = involved(design, design.layout.law, ["outcome", "selection"])
        parts = prediction.index_parts(design, ["selection"], {"selection": (-1, 1)})
        choices = dict.fromkeys(["TT", "TUT"], _pieces(parts, rows, 2))
        if settings:
            ends = [_pieces(parts, rows.assign(**own), j) for j, own in enumerate(settings, 2)]
            choices["LATE"] = ends[0] + ends[1]
        found = {}
        for label, choice in choices.items():
            links = [_OnSide(equations, -1 if label == "TUT" else 1, x) for x in (True, False)]
            quantities = [Linked(link, outcomes + choice, scalars) for link in links]
            found[label] = self.uncertainty.totals(quantities, shares)
        return found

    def marginal(
        self, rows: pd.DataFrame, shares: np.ndarray, quantiles: Sequence[float]
    ) -> dict[str, np.ndarray]:
        equations, scalars = involved(self.design, self.design.law, ["outcome", "selection"])
        outcomes, found = self._outcomes(rows), {}
        for quantile in quantiles:
            resistance = Piece(2, np.full((len(rows), 1), ndtri(quantile)), [ONE])
            gain = Linked(_Marginal(equations), [*outcomes, resistance], scalars)
            found[f"MTE[{quantile:g}]"] = self.uncertainty.total(gain, shares)
        return found


def _mean_predictions(design: Design, mixed: bool, result: AnyResult) -> dict[str, IndexPrediction]:
    if mixed and not isinstance(design.equations["outcome"].rule, Continuous | Interval):
        raise OptionError("With mixture errors, treatment effects need a continuous outcome.")
    mean = partial(prediction.predictor, design, design.layout, mixed, result, "mean", "outcome")
    levels = prediction.categories(design, "mean", "outcome")
    return {f"ATE | category={x}": mean(x) for x in levels} if levels else {"ATE": mean(None)}


def treatment_effects(
    design: Design,
    mixed: bool,
    result: AnyResult,
    instrument: Mapping[str, Sequence[Hashable]] | None,
    quantiles: Sequence[float],
    at: Covariates,
) -> AnyResult:
    """See `Result.treatment_effects`. `mixed` errors are a mixture."""
    check_quantiles(quantiles)
    settings = instrument_settings(design, instrument) if instrument else []
    rule, uncertainty = design.equations["outcome"].rule, result.uncertainty()
    linear = isinstance(rule, Continuous | Interval)
    closed = linear or (
        isinstance(design.law, Normal | CopulaLaw) and not isinstance(rule, Ordered)
    )
    arms = [_arm_values(design, treated) for treated in (True, False)]
    effects = _Effects(design, uncertainty, _mean_predictions(design, mixed, result), arms)

    def averages(frame: pd.DataFrame, all_shares: np.ndarray) -> dict[str, np.ndarray]:
        totals: dict[str, np.ndarray] = {}
        for part in row_slices(len(frame)):
            rows, shares = frame.iloc[part], all_shares[part]
            found = effects.averages(rows, shares)
            if closed and not mixed:
                found |= effects.of_groups(rows, shares, settings)
            if closed and not linear:
                found |= effects.marginal(rows, shares, quantiles)
            totals = {label: totals.get(label, 0) + own for label, own in found.items()}
        records = {x: uncertainty.ratio(*y) if y.ndim == 2 else y for x, y in totals.items()}
        if linear:  # The error is the same in both arms, so the gain does not depend on it.
            records |= {f"MTE[{quantile:g}]": records["ATE"] for quantile in quantiles}
        return records

    made = at_covariates(design, result, at, averages)
    if closed and not mixed:
        return made
    note = "TT, TUT and LATE are not available for this kind of outcome and error distribution."
    return replace(made, notes=(*made.notes, note))
