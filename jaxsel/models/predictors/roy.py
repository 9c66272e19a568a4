"""The treatment effects of a Roy model."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from jaxsel.data.design import Design
from jaxsel.exceptions import DataError, OptionError, suggestion
from jaxsel.latent.laws.copula import CopulaLaw
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.laws.student import Student
from jaxsel.models.predictors.covariates import AnyResult, Covariates, at_covariates
from jaxsel.models.system.means import Errors, Involved, involved
from jaxsel.models.system.prediction import index_parts
from jaxsel.numerics import student
from jaxsel.results.quantities import ONE, Link, Linked, Piece
from jaxsel.results.scenario import finite_rows
from jaxsel.results.uncertainty import Uncertainty, row_slices

REGIMES = ("treated", "untreated")
EQUATIONS = (*REGIMES, "selection")
_NEARLY_NORMAL_NU = 1e6


@dataclass(frozen=True)
class _OnSide:
    """The link to a row's chance of choosing one side or, if `gain`, that times its gain there.

    With a second index of selection, it is the chance of choosing that side at just one of them.
    """

    involved: Involved
    side: int
    gain: bool

    def _at(self, errors: Errors, difference: Array, choice: Array) -> Array:
        share = errors.law.cdf(self.side * choice)
        if not self.gain:
            return share
        treated, untreated = (
            errors.scales[j] * errors.law.mean_on_side(choice, errors.rho(j, 2), self.side)
            for j in (0, 1)
        )
        return share * (difference + treated - untreated)

    def __call__(self, indices: Array, scalars: Array) -> Array:
        found = self._at(self.involved.errors(scalars), indices[0] - indices[1], indices[2:])
        if len(found) == 1:
            return found[0]
        return (found[1] - found[0]) * jnp.sign(indices[3] - indices[2])


@dataclass(frozen=True)
class _MarginalShift:
    """The link from quantiles of resistance, and guesses at their values, to MTE less ATE."""

    involved: Involved

    def __call__(self, indices: Array, scalars: Array) -> Array:
        errors, (quantiles, values) = self.involved.errors(scalars), indices
        if isinstance(errors.law.family, CopulaLaw):
            means = [errors.law.joined(errors.rho(j, 2)).mean_given(-values) for j in (0, 1)]
            return errors.scales[0] * means[0] - errors.scales[1] * means[1]
        if isinstance(errors.law.family, Student):
            values = student.quantile_by_tail(quantiles, errors.law.own[0], values)
        return (errors.rho(1, 2) * errors.scales[1] - errors.rho(0, 2) * errors.scales[0]) * values


def _correlation_bound(indices: Array, scalars: Array) -> Array:
    """The lower one at an index of -1, and the upper at 1. A two-step rho above one gives NaN."""
    first, second = scalars
    return first * second + indices[0] * jnp.sqrt(1 - first**2) * jnp.sqrt(1 - second**2)


def regime_pieces(design: Design, rows: pd.DataFrame) -> list[Piece]:
    """The index of each equation."""
    found = []
    parts = index_parts(design, EQUATIONS, {"selection": (-1, 1)})
    for name, part in zip(EQUATIONS, parts, strict=True):
        found.append(part.piece(part.read(rows)))
        if not finite_rows(found[-1].matrix).all():
            raise DataError(
                f"Treatment effects need the regressors of {name!r} on every row, at levels "
                "that it could estimate."
            )
    return found


@dataclass(frozen=True, eq=False)
class _Totals:
    """The records of averages over a model's rows."""

    design: Design
    uncertainty: Uncertainty
    involved: Involved
    scalars: Sequence[str]

    def on_side(self, pieces: Sequence[Piece], shares: np.ndarray, side: int) -> np.ndarray:
        """The total gain of those who choose a side, and their share."""
        links = [_OnSide(self.involved, side, gain) for gain in (True, False)]
        return self.uncertainty.totals([Linked(x, pieces, self.scalars) for x in links], shares)

    def of_compliers(
        self, rows: pd.DataFrame, shares: np.ndarray, settings: Sequence[Mapping[str, Hashable]]
    ) -> np.ndarray:
        """The same for those who are treated at just one of two settings of the instruments."""
        before, after = (regime_pieces(self.design, rows.assign(**own)) for own in settings)
        return self.on_side([*before, after[-1]._replace(target=3)], shares, 1)


def check_quantiles(quantiles: Sequence[float]) -> None:
    if not all(isinstance(u, float) and 0 < u < 1 for u in quantiles):
        raise OptionError("quantiles must lie strictly between 0 and 1.")


def instrument_settings(
    design: Design, instrument: Mapping[str, Sequence[Hashable]]
) -> list[dict[str, Hashable]]:
    formulas = {name: e.parsed for name, e in design.structure.equations.items()}
    allowed = set(formulas.pop("selection").variables)
    allowed = allowed.difference(*(formula.variables for formula in formulas.values()))
    for name, pair in instrument.items():
        if name not in allowed:
            raise OptionError(
                f"{name!r} is not an instrument: a variable that is only in the selection "
                "equation. " + (suggestion(name, allowed) if allowed else "This model has none.")
            )
        if np.asarray(pair, object).shape != (2,) or pair[0] == pair[1]:
            raise OptionError(f"Give two different values for {name!r}, such as (0, 1).")
    return [{name: pair[end] for name, pair in instrument.items()} for end in (0, 1)]


def _averages(
    totals: _Totals,
    frame: pd.DataFrame,
    all_shares: np.ndarray,
    settings: Sequence[Mapping[str, Hashable]],
) -> dict[str, np.ndarray]:
    design, uncertainty = totals.design, totals.uncertainty
    gain = np.zeros(uncertainty.width)
    groups: dict[str, np.ndarray] = {}
    for part in row_slices(len(frame)):
        rows, shares = frame.iloc[part], all_shares[part]
        pieces = regime_pieces(design, rows)
        gain += uncertainty.total(Linked(None, pieces[:1], ()), shares)
        gain -= uncertainty.total(Linked(None, [pieces[1]._replace(target=0)], ()), shares)
        found = {"TT": totals.on_side(pieces, shares, 1), "TUT": totals.on_side(pieces, shares, -1)}
        if settings:
            found["LATE"] = totals.of_compliers(rows, shares, settings)
        groups = {name: groups.get(name, 0) + own for name, own in found.items()}
    return {"ATE": gain} | {name: uncertainty.ratio(*own) for name, own in groups.items()}


def _of_numbers(link: Link, scalars: Sequence[str], *indices: ArrayLike) -> Linked:
    columns = [np.asarray(index, float)[:, None] for index in indices]
    return Linked(link, [Piece(j, column, [ONE]) for j, column in enumerate(columns)], scalars)


def _from_errors(
    totals: _Totals, average: np.ndarray, quantiles: Sequence[float], nu: float, bounds: bool
) -> dict[str, np.ndarray]:
    """The MTE, given the `average` effect; and under normal or t errors, any `bounds` on rho."""
    uncertainty, law, records = totals.uncertainty, totals.involved.law, {}
    if len(quantiles):
        guesses = stdtrit(nu, quantiles) if law == Student() else ndtri(quantiles)
        shifts = _of_numbers(_MarginalShift(totals.involved), totals.scalars, quantiles, guesses)
        for quantile, shift in zip(quantiles, uncertainty.records(shifts), strict=True):
            records[f"MTE[{quantile:g}]"] = average + shift
    if isinstance(law, CopulaLaw) or not bounds:
        return records
    rhos = [f"rho[{regime}]" for regime in REGIMES]
    lower, upper = uncertainty.records(_of_numbers(_correlation_bound, rhos, [-1, 1]))
    return records | {"rho_lower_bound": lower, "rho_upper_bound": upper}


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
    if design.smooths or mixed:
        raise OptionError(
            "A Roy model has no treatment effects with mixture errors or smooth terms."
        )
    law = design.layout.law
    totals = _Totals(design, result.uncertainty(), *involved(design, law, EQUATIONS))
    settings = instrument_settings(design, instrument) if instrument else []
    known_law = isinstance(law, Normal | Student | CopulaLaw)

    def effects(rows: pd.DataFrame, shares: np.ndarray) -> dict[str, np.ndarray]:
        records = _averages(totals, rows, shares, settings)
        if known_law:
            nu = min(result.params.get("nu", np.inf), _NEARLY_NORMAL_NU)
            records |= _from_errors(totals, records["ATE"], quantiles, nu, not at)
        return records

    made = at_covariates(design, result, at, effects)
    if known_law:
        return made
    note = "The MTE and the bounds on rho are not available for this error distribution."
    return replace(made, notes=(*made.notes, note))
