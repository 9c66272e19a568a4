"""From a source's columns to the arrays and labels of a model with regimes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsel.data.encoding import Encoding
from jaxsel.data.formulas import Formula
from jaxsel.data.perfect import Limit
from jaxsel.data.source import Regressors, Source
from jaxsel.data.structure import Label
from jaxsel.data.table import TableSource
from jaxsel.exceptions import DataError
from jaxsel.latent.corrections import UNAVAILABLE, Correction
from jaxsel.mle.derivatives import Argument
from jaxsel.mle.logit import Choices, logit_derivatives
from jaxsel.mle.regimes import Outcome, Regime, RegimeData
from jaxsel.models.regimes.alternatives import Alternatives
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import Values, on_host
from jaxsel.problem import Problem, Report

#: The kind of an effect on the treated.
EFFECT = "derived"


def effect_label(chosen: str, other: str) -> str:
    return f"att_{chosen}_vs_{other}"


def coefficient_labels(stem: str, alternative: str, columns: Sequence[str]) -> list[str]:
    return [f"{stem}[{alternative},{column}]" for column in columns]


def utility_encoding(rows: TableSource, alternative: str) -> Encoding:
    """An alternative that some levels never choose has one of its own."""
    return rows.encodings.get(f"selection[{alternative}]", rows.encodings["selection"])


class _Piece(NamedTuple):
    """Some parameters' labels, and the matrix that takes them to the user's units."""

    labels: list[Label]
    to_user: Values


def _coefficients(stem: str, alternative: str, columns: Sequence[str], to_user: Values) -> _Piece:
    labels = coefficient_labels(stem, alternative, columns)
    return _Piece([Label(label, "coefficient") for label in labels], to_user)


def _identified(choices: Choices) -> list[np.ndarray]:
    """Which columns of each utility to keep, when some rows cannot choose the base.

    Adding the same to all the other utilities of such rows changes no probability.
    """
    weight, position = np.ones(choices.chosen.shape[1]), np.zeros(sum(choices.sizes))
    information = -logit_derivatives(choices, weight, position).hessian  # type: ignore[arg-type]
    return np.split(linalg.independent_columns(information), np.cumsum(choices.sizes)[:-1])


def _subset(own: Regressors, kept: np.ndarray) -> Regressors:
    """Some of the columns, made orthogonal again."""
    basis, triangle = np.linalg.qr(np.linalg.inv(own.to_user)[:, kept])
    columns = list(compress(own.columns, kept))
    return Regressors(basis.T @ own.matrix, np.linalg.inv(triangle), columns)  # type: ignore[arg-type]


def counted_rows(rows: Values, weight: Values, weight_type: str | None) -> Values:
    """How many there are, each as often as a frequency weight says."""
    return rows @ weight if weight_type == "frequency" else rows.sum()


@dataclass(frozen=True, eq=False)
class Statement:
    """A model's formulas, with the alternatives that its source holds.

    Attributes:
        outcomes: by the place of each regime among the alternatives, its formula.
    """

    alternatives: Alternatives
    selection: Formula
    outcomes: Mapping[int, Formula]
    correction: Correction

    def chosen(self, source: Source) -> Array:
        """For each alternative, whether each row chose it."""
        return self.alternatives.of_source(source) == np.arange(self.correction.count)[:, None]

    def _choices(
        self, source: Source, chosen: Array, limits: Mapping[str, Limit]
    ) -> tuple[Choices, list[_Piece]]:
        names, shared = self.alternatives.names, source.regressors(self.selection, "selection")
        columns, offsets = [], []
        for name in names:
            limit = limits.get(equation := f"selection[{name}]")
            columns.append(shared if limit is None else source.regressors(self.selection, equation))
            offsets.append(None if limit is None else UNAVAILABLE * limit.settled)

        def choices() -> Choices:
            utilities = tuple(map(Argument, (own.matrix for own in columns), offsets))
            return Choices(chosen, utilities[1:], utilities[0].offset)

        if offsets[0] is not None:
            columns[1:] = map(_subset, columns[1:], _identified(choices()))
        return choices(), [
            _coefficients("selection", name, own.columns, own.to_user)
            for name, own in zip(names[1:], columns[1:], strict=True)
        ]

    def _require_rows(self, source: Source, place: int, rows: Array, columns: int) -> None:
        terms = len(self.correction.alternatives(place))
        count = f"{rows.sum():,}" if on_host(rows) else "its"
        source.require(
            rows.sum() > columns + terms,
            f"Regime {self.alternatives.names[place]} has {count} complete rows, too few for "
            f"{columns} regressors and {terms} correction terms. Merge it with another "
            "alternative, use fewer regressors, or leave it out of regimes=",
        )

    def _outcome(self, source: Source, chosen: Array, place: int) -> tuple[Outcome, list[_Piece]]:
        xp, formula, names = source.array_module, self.outcomes[place], self.alternatives.names
        name, rows = names[place], chosen[place]
        in_regimes = chosen[np.array(list(self.outcomes))].any(axis=0)
        try:
            own = source.regressors_on(formula, f"outcome[{name}]", rows, in_regimes)
        except DataError as error:
            raise DataError(f"In regime {name}, with {rows.sum():,} rows: {error}") from None
        self._require_rows(source, place, rows, len(own.columns))
        covered = in_regimes & xp.isfinite(own.matrix).all(axis=0)
        source.require(covered | ~rows, f"The regressors of regime {name} are undefined")
        compared = [j for j in self.outcomes if j != place]
        if on_host(covered):
            compared = [j for j in compared if (covered & chosen[j]).any()]
        terms = [names[j] for j in self.correction.alternatives(place)]
        effects = [Label(effect_label(names[j], name), EFFECT) for j in compared]
        pieces = [
            _coefficients("outcome", name, own.columns, own.to_user),
            _coefficients("lambda", name, terms, np.eye(len(terms))),
            _Piece(effects, np.eye(len(effects))),
        ]
        regime = Regime(place, tuple(compared), self.correction)
        return Outcome(regime, xp.where(covered, own.matrix, 0), covered), pieces

    def _response(self, source: Source, chosen: Array) -> Array:
        xp, names = source.array_module, self.alternatives.names
        response = xp.zeros(len(source))
        for place, formula in self.outcomes.items():
            assert formula.response is not None
            values = source.incomplete_numbers(formula.response, chosen[place])
            source.require(
                xp.nanmax(values) > xp.nanmin(values),
                f"{formula.response.text!r} is constant in regime {names[place]}. "
                "If that alternative has no outcome, list the others in regimes=",
            )
            response = xp.where(chosen[place], values, response)
        return response

    def problem(self, source: Source, limits: Mapping[str, Limit]) -> Problem[RegimeData]:
        """`limits` are of the utilities of alternatives that some levels never choose."""
        chosen = self.chosen(source)
        for place, formula in self.outcomes.items():
            self._require_rows(source, place, chosen[place], len(formula.terms))
        choices, pieces = self._choices(source, chosen, limits)
        outcomes = []
        for place in self.outcomes:
            outcome, own = self._outcome(source, chosen, place)
            outcomes.append(outcome)
            pieces += own
        labels = tuple(label for piece in pieces for label in piece.labels)
        effects_last = np.argsort(
            [x.name if x.kind == EFFECT else "" for x in labels], kind="stable"
        )
        to_user = linalg.block_diagonal(*(piece.to_user for piece in pieces))
        response = self._response(source, chosen)
        return Problem(
            None,
            RegimeData(choices, tuple(outcomes), response, source.weights),
            Report(labels, to_user, tuple(effects_last.tolist())),
            len(source),
            weight_type=source.weight_type,
            loglik_scale=source.weight_unit,
            levels=self.alternatives.names,
        )
