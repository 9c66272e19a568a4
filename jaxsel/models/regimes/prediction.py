"""What a model with regimes predicts.

The alternative in question is put first among the indices, so one program serves them all.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.formulas import Formula
from jaxsel.data.table import TableSource
from jaxsel.latent.corrections import UNAVAILABLE, Correction, log_odds_of, shock_means
from jaxsel.models.regimes.posing import Statement, coefficient_labels, utility_encoding
from jaxsel.results.parts import Part, Regressors
from jaxsel.results.prediction import UNBOUNDED, IndexPrediction
from jaxsel.results.quantities import ZERO, Link
from jaxsel.results.roles import Roles

KINDS = ("mean", "conditional", "given", "unconditional", "probability")


def _chance(indices: Array, scalars: Array) -> Array:
    return jax.nn.softmax(indices, axis=0)[0]


@dataclass(frozen=True)
class _GivenChoice:
    """The link of the utilities, the first one's outcome, and the place of the row's choice."""

    correction: Correction

    def __call__(self, indices: Array, lambdas: Array) -> Array:
        utilities, mean, choice = indices[:-2], indices[-2], indices[-1]
        chosen = np.arange(len(utilities))[:, None] == choice
        means = shock_means(self.correction.name, log_odds_of(utilities), chosen)
        possible = jnp.any(chosen & (utilities > UNAVAILABLE / 2), axis=0)
        return mean + lambdas @ self.correction.basis(0) @ means + jnp.where(possible, 0, jnp.nan)


@dataclass(frozen=True)
class _OverChoices:
    """The link of the utilities and of these regimes' outcomes, to the mean of what is observed."""

    correction: Correction
    regimes: tuple[int, ...]

    def __call__(self, indices: Array, lambdas: Array) -> Array:
        count, regimes = self.correction.count, np.array(self.regimes)
        log_odds = log_odds_of(indices[:count])
        chosen = jnp.array([True, False])[:, None, None]
        own, rival = shock_means(self.correction.name, jnp.stack([log_odds] * 2), chosen)
        bases = np.stack([self.correction.basis(place) for place in regimes])
        loadings = jnp.einsum("rt,rta->ra", lambdas.reshape(bases.shape[:2]), bases)
        mine = np.eye(count, dtype=bool)[regimes]
        errors = (loadings * mine) @ own + (loadings * ~mine) @ rival
        return jnp.sum(jax.nn.sigmoid(log_odds[regimes]) * (indices[count:] + errors), axis=0)


def _zeros(frame: pd.DataFrame) -> np.ndarray:
    return np.zeros(len(frame))


@dataclass(frozen=True, eq=False)
class Predictions:
    """Of a model whose formulas were encoded by `rows`. Alternatives go by their places."""

    stated: Statement
    rows: TableSource
    labels: Collection[str]

    def _utility(self, target: int, place: int) -> Part:
        name = self.stated.alternatives.names[place]
        encoding = utility_encoding(self.rows, name)
        if place == 0 and not encoding.divergences:
            return Part(target, (), _zeros)
        labels = coefficient_labels("selection", name, encoding.columns)
        return Regressors.of(
            target, encoding, [x if x in self.labels else ZERO for x in labels], (-1,)
        )

    def _mean(self, target: int, place: int) -> Regressors:
        name = self.stated.alternatives.names[place]
        encoding = self.rows.encodings[f"outcome[{name}]"]
        return Regressors.of(
            target, encoding, coefficient_labels("outcome", name, encoding.columns)
        )

    def _mean_if_available(self, target: int, place: int) -> Part:
        """Zero on the rows that never choose the regime, where it need not have an estimate."""
        mean = self._mean(target, place)
        utility = utility_encoding(self.rows, self.stated.alternatives.names[place])
        if not utility.divergences:
            return mean

        def read(frame: pd.DataFrame) -> np.ndarray:
            barred = utility.limit_sides(frame) < 0
            return np.where(barred[:, None], 0.0, mean.read.encoding.matrix(frame))

        variables = tuple(dict.fromkeys(mean.variables + utility.formula.variables))
        return Part(target, variables, read, mean.labels)

    def _order(self, first: int) -> list[int]:
        return [first, *(j for j in range(self.stated.correction.count) if j != first)]

    def _utilities(self, order: Sequence[int]) -> list[Part]:
        return [self._utility(target, place) for target, place in enumerate(order)]

    def _lambdas(self, place: int, terms: Sequence[int]) -> list[str]:
        names = self.stated.alternatives.names
        return coefficient_labels("lambda", names[place], [names[j] for j in terms])

    def _prediction(
        self,
        kind: str,
        formulas: Sequence[Formula],
        parts: Sequence[Part],
        link: Link | None = None,
        lambdas: Sequence[str] = (),
    ) -> IndexPrediction:
        variables = tuple(dict.fromkeys(name for own in formulas for name in own.variables))
        given = dict.fromkeys(x for part in parts for x in part.variables if x not in variables)
        roles = Roles(tuple(formulas), self.rows.frame)
        name, bounds = ("selection", (0, 1)) if kind == "probability" else ("outcome", UNBOUNDED)
        return IndexPrediction(
            f"{name} ({kind})", variables, roles, parts, link, lambdas, bounds, tuple(given)
        )

    def probability(self, place: int) -> IndexPrediction:
        parts = self._utilities(self._order(place))
        return self._prediction("probability", [self.stated.selection], parts, _chance)

    def outcome(self, kind: str, place: int) -> IndexPrediction:
        """A regime's mean: for everyone, for those who choose it, or given the row's own choice."""
        stated, order = self.stated, self._order(place)
        if kind == "mean":
            parts = [self._mean(0, place)]
            return self._prediction(kind, [stated.outcomes[place]], parts)

        def own_choice(frame: pd.DataFrame) -> np.ndarray:
            places = stated.alternatives.of_rows(frame)
            return np.where(places == place, 0, places + (places < place))

        choice = Part(len(order) + 1, (), _zeros)
        if kind == "given":
            choice = Part(len(order) + 1, stated.alternatives.choice.variables, own_choice)
        return self._prediction(
            kind,
            [stated.outcomes[place], stated.selection],
            [*self._utilities(order), self._mean(len(order), place), choice],
            _GivenChoice(stated.correction),
            self._lambdas(place, [order[j] for j in stated.correction.alternatives(0)]),
        )

    def unconditional(self, places: Sequence[int]) -> IndexPrediction:
        """The mean of the outcome, which counts as zero outside these regimes."""
        stated, count = self.stated, self.stated.correction.count
        means = [self._mean_if_available(j, place) for j, place in enumerate(places, count)]
        return self._prediction(
            "unconditional",
            [*(stated.outcomes[place] for place in places), stated.selection],
            [*self._utilities(range(count)), *means],
            _OverChoices(stated.correction, tuple(places)),
            [x for j in places for x in self._lambdas(j, stated.correction.alternatives(j))],
        )
