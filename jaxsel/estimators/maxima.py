"""The climbs behind maximum likelihood, and the distinct maxima that they find."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Generic

import numpy as np
import pandas as pd
from jax import Array

from jaxsel.exceptions import MultipleModesWarning
from jaxsel.families.base import Family
from jaxsel.latent.blocks import block_slices
from jaxsel.mle.maximize import Maximum, assess
from jaxsel.mle.optimize import Box, Objective, Optimum, lbfgs, newton, unclimbed
from jaxsel.mle.planes import Plane
from jaxsel.mle.search import grid_above, search
from jaxsel.mle.status import Status
from jaxsel.numerics.arrays import item, on_host, stacked
from jaxsel.problem import Data, Problem
from jaxsel.results.cautions import Caution
from jaxsel.runtime.programs import compiled

#: A lower maximum is worth a warning if it is within this many log-likelihood units.
RIVAL_GAP = 10.0
DEFAULT_ITERATIONS = 100
_SAME_POINT = 1e-2  # A squared distance in standard errors.
#: Long tables are searched on a subsample of this many rows, or of so many for each parameter.
_SUBSAMPLE_ROWS, _ROWS_PER_PARAMETER = 20_000, 300


def tolerance(data: object) -> float:
    """A study's is looser. The last step is still taken, so both end far closer than this."""
    return 1e-8 if on_host(data) else 1e-6


def filled(ends: list[Optimum], count: int) -> Optimum:
    """Some ends, stacked with enough climbs that were not made to be `count` in all."""
    return stacked(ends + [unclimbed(ends[0].position)] * (count - len(ends)))


def _objective(family: Family, data: tuple, plane: Plane | None) -> Objective:
    objective = family.objective(data)
    return objective if plane is None else plane.confined(objective)


@compiled
def _lbfgs_position(
    family: Family, data: tuple, plane: Plane | None, start: Array, box: Box
) -> Array:
    return lbfgs(_objective(family, data, plane).value, start, box)


@dataclass(frozen=True, eq=False)
class Climber(Generic[Data]):
    """Climbs one likelihood from one start, within different boxes.

    Attributes:
        searching: whether any climb scans the correlations.
        held: the entries of the position that no scan moves.
        plane: the linear constraints, if there are any.
    """

    family: Family
    data: Data
    searching: bool
    max_iterations: int = DEFAULT_ITERATIONS
    progress: bool = False
    held: tuple[int, ...] = ()
    plane: Plane | None = None

    @property
    def objective(self) -> Objective:
        return _objective(self.family, self.data, self.plane)

    def on_plane(self, ends: Optimum) -> Optimum:
        if self.plane is None:
            return ends
        return ends._replace(position=self.plane.nearest(ends.position))

    def _along_plane(self, covariance: Array) -> Array:
        return covariance if self.plane is None else self.plane.along(covariance)

    def assess(self, end: Optimum, box: Box) -> Maximum:
        found = assess(end, box, lambda x: self.family.is_flat(self._along_plane(x), self.data))
        return found._replace(covariance=self._along_plane(found.covariance))

    def lbfgs_position(self, start: Array, box: Box) -> Array:
        return _lbfgs_position(self.family, self.data, self.plane, start, box)

    def _search(self, data: Data, start: Array, box: Box, scan: Array | bool) -> Optimum:
        blocks = self.family.blocks(data) if self.searching else ()
        # Of a correlation with regressors, it is the intercept that is scanned.
        scanned = {
            slot: np.min(block.limits[0])
            for block, part in zip(blocks, block_slices(blocks), strict=True)
            if block.test == "lr" and block.scanned and block.fixed is None
            for slot in range(part.start, part.stop if block.regressors is None else part.start + 1)
            if slot not in self.held
        }
        slots, grid = list(scanned), grid_above(list(scanned.values()))
        settings = tolerance(data), self.max_iterations, self.progress
        objective = _objective(self.family, data, self.plane)
        return self.on_plane(search(objective, start, box, slots, grid, scan, *settings))

    def _origins(self, start: Array, ends: Optimum, coarse: "Climber", box: Box) -> list[Array]:
        """Where to climb all the rows from, given the ends of the climbs on a subsample."""
        others = [end.position for end in coarse.distinct(ends, box, by_height=False)]
        if not ends.converged[0]:
            return [start, *others]
        # A subsample can miss a rare dummy's rows, and leave its coefficient anywhere.
        variances = np.diagonal(coarse.assess(item(ends, 0), box).covariance)
        return others if np.all(variances < 1) else [start, *others[1:]]

    def _on_table(self, start: Array, box: Box, scan: bool) -> Optimum:
        rows = max(_SUBSAMPLE_ROWS, _ROWS_PER_PARAMETER * len(start))
        subsample = self.family.subsample(self.data, rows) if self.searching else None
        ends = self._search(self.data if subsample is None else subsample, start, box, scan)
        climb = partial(newton, self.objective, box=box, tolerance=tolerance(start))
        if subsample is not None:
            origins = self._origins(start, ends, replace(self, data=subsample), box)
            climbed = [climb(origin, max_iterations=self.max_iterations) for origin in origins]
            ends = filled(climbed, len(ends.value))
        if not ends.converged.any() and self.max_iterations >= DEFAULT_ITERATIONS:
            retry = climb(self.lbfgs_position(start, box))
            if retry.converged:
                return filled([retry], len(ends.value))
        return ends

    def climb(self, start: Array, box: Box, scan: Array | bool) -> Optimum:
        """The ends of the climb from `start` and, if `scan`, of those from other correlations."""
        if on_host(self.data, start):
            return self.on_plane(self._on_table(start, box, bool(scan)))
        return self._search(self.data, start, box, scan)

    def same_point(self, first: Optimum, second: Optimum, box: Box) -> bool:
        if not abs(first.value - second.value) < 1e-4:
            return False
        gap = first.position - second.position
        if abs(gap @ first.information @ gap) < _SAME_POINT:
            return True
        return any(self.assess(end, box).status == Status.SINGULAR for end in (first, second))

    def distinct(self, ends: Optimum, box: Box, by_height: bool = True) -> list[Optimum]:
        """The different maxima among some climbs: the highest first, or else in their order."""
        maxima: list[Optimum] = []
        for number in np.flatnonzero(ends.converged & np.isfinite(ends.value)).tolist():
            end = item(ends, number)
            if not any(self.same_point(end, known, box) for known in maxima):
                maxima.append(end)
        return sorted(maxima, key=lambda end: -float(end.value)) if by_height else maxima

    def mode_table(self, ends: Optimum, box: Box, problem: Problem) -> pd.DataFrame:
        maxima, report = self.distinct(ends, box), problem.report
        natural = [self.family.at_maximum(end.position, self.data, box)[0] for end in maxima]
        table = pd.DataFrame([report.values(own) for own in natural], columns=list(report.kinds))
        table.insert(0, "from_start", [self.same_point(m, item(ends, 0), box) for m in maxima])
        table.insert(0, "loglik", [float(problem.user_loglik(end.value)) for end in maxima])
        return table


def mode_findings(modes: pd.DataFrame, rhos: list[str]) -> tuple[list[Caution], list[str]]:
    """What to say of several maxima: as a warning if it matters, and else as a note."""
    if len(modes) < 2:
        return [], []

    def place(row: pd.Series) -> str:
        return f"{row.loglik:.2f} at " + ", ".join(f"{name} = {row[name]:.3f}" for name in rhos[:8])

    message = f"The likelihood has {len(modes)} local maxima, listed in `modes`. "
    message += f"The highest is reported: {place(modes.iloc[0])}. "
    if modes.from_start.iloc[0]:
        message += f"The two-step start leads to it. The next is {place(modes.iloc[1])}."
        if modes.loglik.iloc[0] - modes.loglik.iloc[1] > RIVAL_GAP:
            return [], [message]
    for _, row in modes[1:][modes.from_start[1:]].iterrows():
        message += f"The two-step start (start='twostep', as in Stata and R) leads to {place(row)}."
    return [Caution("multiple_modes", MultipleModesWarning, message.strip())], []
