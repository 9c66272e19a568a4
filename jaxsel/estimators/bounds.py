"""Estimators of bounds on a treatment's effect, when some outcomes are missing."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from jax import Array

from jaxsel.estimators.base import Estimable, Estimates
from jaxsel.estimators.covariance import RobustEstimator, Spread
from jaxsel.estimators.trimming import Trial, Trimmed, trim, trimming_influence, worst_cases
from jaxsel.exceptions import DataError, DataWarning, IdentificationWarning, listing
from jaxsel.mle.status import Status
from jaxsel.numerics.arrays import namespace
from jaxsel.problem import Problem
from jaxsel.results.bounds import Bounds
from jaxsel.results.cautions import Caution

#: A cell with fewer observed outcomes than this in an arm gets a warning.
_FEW_OUTCOMES = 5


def _status(exists: Array) -> Array:
    return namespace(exists).where(exists, Status.CONVERGED, Status.FAILED)


@dataclass(frozen=True, eq=False)
class BoundsEstimator(RobustEstimator):
    """Its options are those for standard errors."""

    plain_covariances: ClassVar[tuple[str, ...]] = ("analytic",)
    refuses_separation: ClassVar[bool] = False

    @abstractmethod
    def _findings(
        self, found: Estimates, problem: Problem[Trial]
    ) -> tuple[list[Caution], list[str], pd.DataFrame]:
        """Cautions, notes, and the table of cells."""

    def present(self, found: Estimates, problem: Problem[Trial], model: Estimable) -> Bounds:
        cautions, notes, cells = self._findings(found, problem)
        if problem.data.seen.all():
            message = "No outcome is missing, so both bounds are the difference of the means. If "
            message += "a value such as zero stands for a missing outcome, give selection=."
            cautions.append(Caution("nothing_missing", DataWarning, message))
        return Bounds(
            model=model,  # type: ignore[arg-type]
            method=self.name,
            kinds=self.labels(problem),
            nobs=model.nobs,
            doubts=(*cautions, *self.spread_cautions(found.details[0], problem)),
            notes=tuple(notes),
            estimates=np.asarray(found.values),
            covariance=np.asarray(found.covariance),
            cov_type=self.covariance_words(problem),
            cells=cells,
        )


@dataclass(frozen=True, eq=False)
class WorstCases(BoundsEstimator):
    """Manski's bounds. The problem's `scales` are the outcome's limits."""

    name: ClassVar[str] = "extremes"

    def run(self, key: Array | None, problem: Problem[Trial]) -> Estimates:
        least, most = problem.scales

        def refit(weight: Array) -> tuple[Array, Array]:
            values, _ = worst_cases(problem.reweighted(weight), (least, most))
            return values, _status(namespace(values).isfinite(values).all())

        values, influence = worst_cases(problem.data, (least, most))
        spread = self.spread(key, problem, lambda: influence, refit)
        return Estimates(values, spread.covariance, details=(spread,))

    def _findings(
        self, found: Estimates, problem: Problem[Trial]
    ) -> tuple[list[Caution], list[str], pd.DataFrame]:
        note = "The bounds are on the mean effect over all rows. They assume that treatment is "
        note += "random, and that missing outcomes lie between {:g} and {:g}."
        return [], [note.format(*problem.scales)], pd.DataFrame()


def _cell_table(found: Trimmed, names: tuple) -> pd.DataFrame:
    arms = found.larger, found.smaller
    treated, controls = arms if found.treated_trimmed else arms[::-1]
    lower, upper = np.where(found.shares > 0, found.as_effects(found.gaps), np.nan)
    columns = {
        "treated_seen": treated.seen / treated.rows,
        "controls_seen": controls.seen / controls.rows,
        "trim": 1 - found.kept / found.larger.seen,
        "weight": found.shares,
    }
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, pd.Index(names, name="cell"))


def _cell_cautions(found: Trimmed, problem: Problem[Trial], arm: str) -> list[Caution]:
    """`arm` is the one that is trimmed, in words."""
    names, trial, cautions = np.array(problem.levels, object), problem.data, []
    opposed = (found.smaller.rate > found.larger.rate * (1 + 1e-12)) & (found.larger.rows > 0)
    if opposed.any():
        message = (
            f"The cells disagree about the direction of selection. Overall the {arm} have the "
            f"higher share of observed outcomes, but in {opposed.sum():,} of {len(names):,} cells "
            f"they have the lower share: {listing(names[opposed], 4)}. Those cells are not "
            "trimmed. Unless this is chance, treatment does not move selection in one direction, "
            "and the bounds do not hold. See the result's `cells`."
        )
        cautions.append(Caution("cells_disagree", IdentificationWarning, message))
    counted = trial.seen * (trial.weight if problem.weight_type == "frequency" else 1)
    counts = [np.bincount(trial.cell, counted * x) for x in (trial.treated, 1 - trial.treated)]
    small = np.minimum(*counts) < _FEW_OUTCOMES
    if small.any():
        message = (
            f"A treatment arm has fewer than {_FEW_OUTCOMES} observed outcomes in "
            f"{listing(names[small], 4)}. Small cells bias the bounds and their standard errors. "
            "Merge them with others."
        )
        cautions.append(Caution("small_cells", IdentificationWarning, message))
    return cautions


@dataclass(frozen=True, eq=False)
class Trimming(BoundsEstimator):
    """Lee's bounds. The problem's `levels` name the cells."""

    name: ClassVar[str] = "trimming"

    @staticmethod
    def _analytic(trial: Trial, found: Trimmed) -> Spread:
        """Lee's variance, in which the arm that is not trimmed has the divisor k - 1."""
        xp, parts = namespace(trial), trimming_influence(trial, found)
        count = found.smaller.seen[trial.cell]
        within = parts.trimming + parts.other_mean * xp.sqrt(count / xp.maximum(count - 1, 1))
        influence = within + parts.cell_weights
        return Spread((influence * trial.weight) @ influence.T)

    def run(self, key: Array | None, problem: Problem[Trial]) -> Estimates:
        trial, cells = problem.data, len(problem.levels)
        found = trim(trial, cells)

        def refit(weight: Array) -> tuple[Array, Array]:
            again = trim(problem.reweighted(weight), cells)
            return again.values, _status(again.exists)

        def influence() -> Array:
            parts = trimming_influence(trial, found)
            return parts.trimming + parts.other_mean + parts.cell_weights

        if self.trusts_model(problem):
            spread = self._analytic(trial, found)
        else:
            spread = self.spread(key, problem, influence, refit)
        status = _status(found.exists)
        return Estimates(found.values, spread.covariance, status, details=(spread, found))

    def _findings(
        self, found: Estimates, problem: Problem[Trial]
    ) -> tuple[list[Caution], list[str], pd.DataFrame]:
        trimmed: Trimmed = found.details[1]
        arm = "treated" if trimmed.treated_trimmed else "controls"
        if not trimmed.exists:
            empty = (trimmed.smaller.seen > 0) & (trimmed.larger.seen == 0)
            raise DataError(
                f"The {arm} have no observed outcome in "
                f"{listing(np.array(problem.levels, object)[empty], 4)}, so there are no bounds "
                "there. Merge cells; a continuous variable must be cut into a few groups."
            )
        notes = [
            f"trim is the share of the observed outcomes of the {arm} that is trimmed, so that "
            "both arms have the same rate of selection.",
            "The bounds are on the mean effect over rows whose outcome would be observed in "
            "either arm. They assume that treatment is random, and moves everyone's selection in "
            "one direction.",
        ]
        if len(problem.levels) == 1:
            return [], notes, pd.DataFrame()
        return _cell_cautions(trimmed, problem, arm), notes, _cell_table(trimmed, problem.levels)
