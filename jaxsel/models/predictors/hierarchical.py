"""What a hierarchical model predicts."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from itertools import combinations
from typing import NoReturn

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.encoding import Encoding
from jaxsel.data.expressions import Expression
from jaxsel.exceptions import DataError, OptionError, listing
from jaxsel.models.predictors.levels import in_levels
from jaxsel.models.predictors.reading import Encodings, Outcome
from jaxsel.results.parts import Matrix, Part, Regressors, lookups
from jaxsel.results.prediction import IndexPrediction, Prediction
from jaxsel.results.quantities import Inputs, Linked, Vectors


def _group_numbers(group: Expression, levels: tuple, frame: pd.DataFrame) -> np.ndarray:
    series = frame[group.text]
    numbers = pd.Index(levels).get_indexer(series.astype(object))
    if (numbers < 0).any():
        raise DataError(
            f"The group {listing(series[numbers < 0].unique().tolist())} was not in the data used "
            "for the fit. Use kind='mean' for new groups."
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
    "For a fit, kind='group' gives only predictions, with no standard errors or marginal effects. "
    "Use group_effects() for those of each group, or sample()."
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
    outcome = Outcome([fixed, random], frame, factors=group.variables)
    by_group = outcome.prediction("group", [common, own])
    variables = tuple(dict.fromkeys(fixed.formula.variables + random.formula.variables))
    by_group = replace(by_group, variables=variables, given=group.variables)
    if effects is not None:
        stated = {item.name: getattr(by_group, item.name) for item in fields(by_group) if item.init}
        by_group = _AtPredictedEffects(**stated)
    return {"mean": mean, "group": by_group}


def _mean_in_levels(indices: Array, scalars: Array) -> Array:
    """From x'b and the random terms; and from sigma, the terms' sigmas and their correlations."""
    count = len(indices) - 1
    spreads, rhos = indices[1:] * scalars[1 : 1 + count, None], scalars[1 + count :]
    variance = scalars[0] ** 2 + jnp.sum(spreads**2, axis=0)
    for rho, (first, second) in zip(rhos, combinations(spreads, 2), strict=True):
        variance += 2 * rho * first * second
    return jnp.exp(indices[0] + variance / 2)


def _random_term(random: Encoding, place: int, frame: pd.DataFrame) -> np.ndarray:
    return random.matrix(frame)[:, place]


def hierarchical_in_levels(encodings: Encodings, frame: pd.DataFrame) -> Prediction:
    """The mean of exp(y) in a new group, whose effects are averaged out."""
    fixed, random = encodings["outcome"], encodings["random"]
    terms = random.columns
    parts: list[Part] = [Regressors.named(0, fixed, "outcome")]
    for place in range(len(terms)):
        read = partial(_random_term, random, place)
        parts.append(Part(1 + place, random.formula.variables, read))
    scalars = ["sigma", *(f"sigma[{term}]" for term in terms)]
    scalars += [f"rho[{first},{second}]" for first, second in combinations(terms, 2)]
    mean = Outcome([fixed, random], frame).prediction("mean", parts)
    return in_levels(mean, _mean_in_levels, scalars)
