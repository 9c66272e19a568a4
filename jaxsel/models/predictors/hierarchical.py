"""What a hierarchical model predicts."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxsel.data.encoding import Encoding
from jaxsel.data.expressions import Expression
from jaxsel.exceptions import DataError, OptionError, listing
from jaxsel.models.predictors.reading import Encodings, Outcome
from jaxsel.results.parts import Matrix, Part, Regressors, lookups
from jaxsel.results.prediction import IndexPrediction, Prediction
from jaxsel.results.quantities import Inputs, Linked, Vectors


def _group_numbers(group: Expression, levels: tuple, frame: pd.DataFrame) -> np.ndarray:
    series = frame[group.text]
    numbers = pd.Index(levels).get_indexer(series.astype(object))
    if (numbers < 0).any():
        raise DataError(
            f"The group {listing(series[numbers < 0].unique().tolist())} was not fitted. "
            "Use kind='mean' for new groups."
        )
    return numbers


def _group_weights(
    random: Encoding, group: Expression, levels: tuple, frame: pd.DataFrame
) -> Matrix:
    """Each row's random terms, in the columns of its own group's effects."""
    terms = np.arange(len(random.columns))
    places = _group_numbers(group, levels, frame)[:, None] + len(levels) * terms
    return lookups(places, random.matrix(frame), len(levels) * len(terms))


_NO_ERRORS = (
    "For a fit, kind='group' gives predictions alone, with no standard errors or marginal "
    "effects. Use group_effects() for those of each group, or sample()."
)


class _WithoutErrors(Linked):
    def jacobian(self, vectors: Vectors) -> NoReturn:
        raise OptionError(_NO_ERRORS)

    def total_gradient(self, vectors: Vectors, shares: np.ndarray) -> NoReturn:
        raise OptionError(_NO_ERRORS)


class _AtPredictedEffects(IndexPrediction):
    """The delta method would take the effects as known, and so give errors that are too small."""

    def moved(self, inputs: Inputs, changed: str) -> NoReturn:
        raise OptionError(_NO_ERRORS)

    def slopes(self, inputs: Inputs) -> NoReturn:
        raise OptionError(_NO_ERRORS)

    def quantity(self, inputs: Inputs) -> Linked:
        return _WithoutErrors(self.link, super().quantity(inputs).pieces, self.scalars)


def hierarchical_predictors(
    encodings: Encodings,
    frame: pd.DataFrame,
    group: Expression,
    levels: tuple,
    effects: Callable[[], np.ndarray] | None,
) -> dict[str, Prediction]:
    """`effects` gives a fit's, by term and group. A posterior has draws of them instead."""
    fixed, random = encodings["outcome"], encodings["random"]
    common = Regressors.named(0, fixed, "outcome")
    mean = Outcome([fixed], frame).prediction("mean", [common])
    read = partial(_group_weights, random, group, levels)
    own = Part(0, (*random.formula.variables, *group.variables), read, ["effects"])
    if effects is not None:
        own = Part(0, own.variables, lambda rows: read(rows) @ effects().ravel())
    by_group = Outcome([fixed, random], frame).prediction("group", [common, own])
    variables = tuple(dict.fromkeys(fixed.formula.variables + random.formula.variables))
    by_group = replace(by_group, variables=variables, given=group.variables)
    if effects is not None:
        stated = {item.name: getattr(by_group, item.name) for item in fields(by_group) if item.init}
        by_group = _AtPredictedEffects(**stated)
    return {"mean": mean, "group": by_group}
