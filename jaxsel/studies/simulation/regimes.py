"""A simulated choice by multinomial logit, which decides whose outcome is seen."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.data import terms
from jaxsel.data.formulas import Term
from jaxsel.data.responses import MOST_CATEGORIES
from jaxsel.exceptions import ConfigError, suggestion
from jaxsel.latent.corrections import log_odds_of
from jaxsel.numerics import draws
from jaxsel.numerics.elementary import log
from jaxsel.numerics.extremes import normal_from_log_odds
from jaxsel.studies.config import schema
from jaxsel.studies.config.grid import look_up
from jaxsel.studies.config.reading import blamed_on
from jaxsel.studies.config.schema import Cell

KEY = "simulator.regimes"


class _Draw(NamedTuple):
    """By alternative and row: the mean utility, its Gumbel error, and that error's quantile."""

    mean: Array
    error: Array
    level: Array


def _advantage_of_rivals(draw: _Draw) -> Array:
    """The best rival's utility less an alternative's own is logistic, around minus its log odds."""
    utilities = draw.mean + draw.error
    own = np.eye(len(utilities), dtype=bool)[:, :, None]
    advantage = jnp.max(jnp.where(own, -jnp.inf, utilities), axis=1) - utilities
    return normal_from_log_odds(advantage + log_odds_of(draw.mean))


class Shocks(NamedTuple):
    """What outcomes are linear in, and the corrections that can be right for that."""

    make: Callable[[_Draw], Array]
    corrections: tuple[str, ...]


SHOCKS = {
    "gumbel": Shocks(lambda draw: draw.error - np.euler_gamma, ("dmf1", "dmf")),
    "normal": Shocks(lambda draw: draws.normal_from_uniform(draw.level), ("dmf2",)),
    "lee": Shocks(_advantage_of_rivals, ("lee",)),
}


@dataclass(frozen=True, eq=False)
class SimulatedRegimes:
    """A simulator's `regimes`, in one cell. Alternatives are numbered from zero."""

    simulator: schema.Simulator
    table: schema.Regimes
    cell: Cell

    @property
    def shocks(self) -> Shocks:
        stated = self.table.shocks
        name = stated if stated in SHOCKS else self.cell.get(stated, stated)
        if name not in SHOCKS:
            raise ConfigError(f"{KEY}.shocks is {name!r}. {suggestion(name, SHOCKS)}")
        return SHOCKS[name]

    @property
    def outcomes(self) -> dict[int, str]:
        """By regime, the name of its equation."""
        named = enumerate(self.table.alternatives)
        return {place: own.outcome for place, own in named if own.outcome is not None}

    def utility(self, place: int) -> dict[Term, float]:
        key, stated = f"{KEY}.alternatives.{place}.utility", self.table.alternatives[place].utility
        with blamed_on(key):
            found = {terms.one_term(text): value for text, value in stated.items()}
            terms.check_expressions([f for term in found for f in term], self.simulator.covariates)
        return {(): 0.0} | {term: look_up(value, self.cell, key) for term, value in found.items()}

    def loadings(self, place: int) -> list[float]:
        """Of a regime's outcome, on the shock of each alternative."""
        key, alternatives = f"{KEY}.alternatives.{place}.loadings", self.table.alternatives
        stated = alternatives[place].loadings or [0.0] * len(alternatives)
        return [look_up(value, self.cell, key) for value in stated]

    def _check_outcome(self, place: int, name: str, regressors: set[str]) -> None:
        key, equations = f"{KEY}.alternatives.{place}.outcome", self.simulator.equations
        if name not in equations:
            raise ConfigError(
                f"{key}: there is no equation {name!r}. {suggestion(name, equations)}"
            )
        own = equations[name]
        plain = own.kind == "continuous" and not (own.observed_if or own.observed_unless)
        if not plain or own.response in regressors:
            raise ConfigError(
                f"{key} must name a continuous equation that is always observed, and whose "
                "response is not a regressor."
            )

    def check(self, columns: list[str], regressors: set[str]) -> None:
        """`columns` are all that the simulator makes, and `regressors` those that equations use."""
        equations = self.simulator.equations
        responses = [equations[x].response for x in self.outcomes.values() if x in equations]
        for column in (self.table.choice, self.table.response, *responses):
            if columns.count(column) > 1 or responses.count(column) > 1:
                raise ConfigError(
                    f"{KEY}: the column {column!r} is made twice. The choice, the response and "
                    "each regime's equation need a column of their own."
                )
        count = len(self.table.alternatives)
        if not (self.shocks and self.outcomes and count <= MOST_CATEGORIES):
            raise ConfigError(
                f"{KEY} must have at most {MOST_CATEGORIES} alternatives, and one with an outcome."
            )
        for place, own in enumerate(self.table.alternatives):
            key = f"{KEY}.alternatives.{place}"
            if own.loadings and (own.outcome is None or len(own.loadings) != count):
                raise ConfigError(
                    f"{key}.loadings needs an `outcome`, and a number for each of the {count} "
                    "alternatives."
                )
            if not math.isfinite(sum(self.utility(place).values()) + sum(self.loadings(place))):
                raise ConfigError(f"{key} needs finite numbers.")
        for place, name in self.outcomes.items():
            self._check_outcome(place, name, regressors)

    def draw(self, key: Array, columns: Mapping[str, Array], rows: int) -> dict[str, Array]:
        """The choice, the outcome that is seen, and each regime's outcome with its shocks."""
        utilities = [self.utility(place) for place in range(len(self.table.alternatives))]
        index = jnp.stack(
            [jnp.array([*x.values()]) @ terms.design_matrix(x, columns, rows) for x in utilities]
        )
        level = draws.uniform(key, index.shape)
        draw = _Draw(index, -log(-log(level)), level)
        choice, shocks = jnp.argmax(index + draw.error, axis=0), self.shocks.make(draw)
        found, seen = {self.table.choice: choice.astype(float)}, jnp.full(rows, jnp.nan)
        for place, name in self.outcomes.items():
            column = self.simulator.equations[name].response
            found[column] = columns[column] + jnp.array(self.loadings(place), float) @ shocks
            seen = jnp.where(choice == place, found[column], seen)
        return found | {self.table.response: seen}
