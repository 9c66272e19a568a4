"""Two steps for selection among several alternatives: a logit, then least squares in each regime.

A regime's equation also predicts its outcome for those who chose another regime. Their mean
residual is the effect on the treated, so it is one more moment of that equation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import register_static

from jaxsel.latent.corrections import Correction, log_expit
from jaxsel.mle.logit import Choices, fit_logit, logit_derivatives
from jaxsel.mle.maximize import Maximum
from jaxsel.mle.status import Status
from jaxsel.mle.twostep import least_squares
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import namespace


@register_static
@dataclass(frozen=True)
class Regime:
    """The alternative in which an outcome is seen, and those whose rows are compared with it."""

    place: int
    compared: tuple[int, ...]
    correction: Correction


class Outcome(NamedTuple):
    """One regime's equation.

    Attributes:
        regressors: one row each; zero on the rows that are not `covered`.
        covered: the rows, of any regime, for which it has a prediction.
    """

    regime: Regime
    regressors: Array
    covered: Array


class RegimeData(NamedTuple):
    """Rows run along the last axis of every array. The response is zero outside the regimes."""

    choices: Choices
    outcomes: tuple[Outcome, ...]
    response: Array
    weight: Array

    @property
    def correction(self) -> Correction:
        return self.outcomes[0].regime.correction


class RegimeFit(NamedTuple):
    """Two-step estimates.

    Attributes:
        steps: for each regime its coefficients, its lambdas, and the effects against it.
        collinear: for each regime, whether its regressors and correction terms are.
    """

    logit: Maximum
    steps: tuple[Array, ...]
    collinear: Array

    @property
    def values(self) -> Array:
        return namespace(self).concatenate([self.logit.position, *self.steps])

    @property
    def status(self) -> Array:
        sound = (self.logit.status == Status.CONVERGED) & ~self.collinear.any()
        return namespace(self).where(sound, Status.CONVERGED, Status.FAILED)


class _Columns(NamedTuple):
    """A regime's regressors and terms, its own rows, and the rows behind each effect."""

    design: Array
    own: Array
    compared: Array

    @property
    def regressors(self) -> Array:
        return namespace(self).concatenate([self.design, self.compared])

    @property
    def instruments(self) -> Array:
        """Times the residual, these are the moments."""
        return namespace(self).concatenate([self.design * self.own, self.compared])


def _columns(data: RegimeData, means: Array) -> Iterator[_Columns]:
    xp, chosen = namespace(means), data.choices.chosen
    for regime, regressors, covered in data.outcomes:
        design = xp.concatenate([regressors, regime.correction.basis(regime.place) @ means])
        compared = chosen[np.array(regime.compared, int)] & covered
        yield _Columns(design, chosen[regime.place], compared)


def _second_step(columns: _Columns, data: RegimeData) -> tuple[Array, Array]:
    xp, design, weight = namespace(columns), columns.design, data.weight * columns.own
    coefficients, _, factor = least_squares(design, data.response, weight)
    shares = columns.compared * data.weight
    effects = shares @ (data.response - coefficients @ design) / xp.sum(shares, axis=1)
    step = xp.concatenate([coefficients, effects])
    unexplained = xp.diagonal(factor) ** 2 / xp.sum(factor**2, axis=1)
    return step, ~(xp.all(unexplained > xp.finfo(step.dtype).eps ** 0.7) & xp.isfinite(step).all())


def two_steps(data: RegimeData, tolerance: float, start: Array | None = None) -> RegimeFit:
    """`start` is where the logit's climb begins."""
    logit = fit_logit(data.choices, data.weight, tolerance, start)
    log_odds = data.choices.log_odds(logit.position)
    means, _ = data.correction.means_and_slopes(log_odds, data.choices.chosen)
    steps, collinear = zip(*(_second_step(own, data) for own in _columns(data, means)), strict=True)
    return RegimeFit(logit, steps, namespace(means).stack(collinear))


def row_moments(data: RegimeData, fit: RegimeFit) -> Array:
    """Each row's term in the equations that `fit.values` solve, as (values, rows)."""
    log_odds = data.choices.log_odds(fit.logit.position)
    means, _ = data.correction.means_and_slopes(log_odds, data.choices.chosen)
    later = [
        own.instruments * (data.response - step @ own.regressors)
        for own, step in zip(_columns(data, means), fit.steps, strict=True)
    ]
    return namespace(means).concatenate([data.choices.scores(log_odds), *later])


def _log_odds_slopes(log_odds: Array, moved: int) -> Array:
    """The derivative of each alternative's log odds in one's utility."""
    xp = namespace(log_odds)
    same = np.arange(len(log_odds))[:, None] == moved
    among_rivals = xp.where(same, 0, log_expit(log_odds[moved]) - log_expit(-log_odds))
    return xp.where(same, 1, -xp.exp(among_rivals))


def moment_jacobian(data: RegimeData, fit: RegimeFit) -> Array:
    """Of the weighted sum of `row_moments`, in `fit.values`.

    A regime's moments depend on its own values and, through its terms, on the logit's.
    """
    xp, choices, position = namespace(data), data.choices, fit.logit.position
    log_odds = choices.log_odds(position)
    means, slopes = data.correction.means_and_slopes(log_odds, choices.chosen)
    moves = [slopes * _log_odds_slopes(log_odds, j) for j in range(1, len(log_odds))]
    in_logit, in_own = [logit_derivatives(choices, data.weight, position).hessian], []
    for outcome, columns, step in zip(data.outcomes, _columns(data, means), fit.steps, strict=True):
        regressors, instruments = columns.regressors, columns.instruments
        in_own.append(-linalg.gram(instruments, data.weight, regressors))
        around = len(outcome.regressors), len(columns.compared)
        basis = np.pad(data.correction.basis(outcome.regime.place), (around, (0, 0)))
        residual = columns.own * (data.response - step @ regressors)
        changes = (
            basis @ (move * residual) - instruments * (step @ basis @ move) for move in moves
        )
        in_logit.append(
            xp.hstack(
                [
                    linalg.gram(change, data.weight, utility.regressors)
                    for change, utility in zip(changes, choices.utilities, strict=True)
                ]
            )
        )
    later = xp.pad(linalg.block_diagonal(*in_own), ((len(position), 0), (0, 0)))
    return xp.hstack([xp.vstack(in_logit), later])
