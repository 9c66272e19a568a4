"""What a hierarchical model predicts."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxsel.data.encoding import Encoding
from jaxsel.data.expressions import Expression
from jaxsel.exceptions import DataError, listing
from jaxsel.models.predictors.reading import Encodings, Outcome
from jaxsel.results.estimated import Estimated
from jaxsel.results.parts import Matrix, Part, Regressors, lookups
from jaxsel.results.posterior import Posterior
from jaxsel.results.prediction import Prediction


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


def hierarchical_predictors(
    encodings: Encodings, frame: pd.DataFrame, group: Expression, levels: tuple, result: Estimated
) -> dict[str, Prediction]:
    fixed, random = encodings["outcome"], encodings["random"]
    common = Regressors.named(0, fixed, "outcome")
    mean = Outcome([fixed], frame).prediction("mean", [common])
    if not isinstance(result, Posterior):
        return {"mean": mean}
    read = partial(_group_weights, random, group, levels)
    own = Part(0, (*random.formula.variables, *group.variables), read, ["effects"])
    by_group = Outcome([fixed, random], frame).prediction("group", [common, own])
    variables = tuple(dict.fromkeys(fixed.formula.variables + random.formula.variables))
    return {"mean": mean, "group": replace(by_group, variables=variables, given=group.variables)}
