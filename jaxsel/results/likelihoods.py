"""What a likelihood is of. Models can be compared only where that is the same."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsel.exceptions import DataError, OptionError
from jaxsel.results.base import Result

#: Columns of `Model.observed_responses` that are not responses, but conditions of the likelihood.
_CONDITIONS = {"(weights)": "weights", "(entry)": "times of entry"}


@dataclass(frozen=True, eq=False)
class _Subject:
    """One model's responses, and on which rows each contributes a density, not a probability."""

    name: str
    nobs: int
    table: pd.DataFrame
    densities: Mapping[str, np.ndarray]

    @property
    def responses(self) -> list[str]:
        return [column for column in self.table if column not in _CONDITIONS]

    def density_rows(self, column: str) -> np.ndarray:
        return self.densities.get(column, np.zeros(len(self.table), bool))


def _subject(name: str, result: Result) -> _Subject:
    model = result.model
    if model.arguments.get("weight_type") == "sampling":
        raise OptionError(
            f"{name!r} has sampling weights, so its log-likelihood is not that of a sample: AIC "
            "and BIC would change with the weights' scale. Test nested models with wald_test()."
        )
    return _Subject(name, result.nobs, model.observed_responses(), model.density_rows())


def _same_values(first: pd.Series, second: pd.Series) -> bool:
    if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        return np.array_equal(first.to_numpy(float), second.to_numpy(float), equal_nan=True)
    return pd.Series(first.to_numpy(object)).equals(pd.Series(second.to_numpy(object)))


def _check_rows(own: _Subject, base: _Subject) -> None:
    if not own.table.index.equals(base.table.index) or own.nobs != base.nobs:
        raise DataError(
            f"{own.name!r} and {base.name!r} were fitted to different rows ({own.nobs:,} and "
            f"{base.nobs:,}), or to rows in another order. Fit both to the same table, dropping "
            "first any row with a value missing for either."
        )
    for column, words in _CONDITIONS.items():
        first, second = own.table.get(column), base.table.get(column)
        if first is None and second is None:
            continue
        if first is None or second is None or not _same_values(first, second):
            raise DataError(
                f"{own.name!r} and {base.name!r} have different {words}, so their likelihoods are "
                "not of the same data."
            )


def _paired_responses(own: _Subject, base: _Subject) -> list[tuple[str, str]]:
    """Responses are paired by their values, since names may differ."""
    pairs, unpaired = [], base.responses
    for column in own.responses:
        twins = [other for other in unpaired if _same_values(own.table[column], base.table[other])]
        if twins:
            pairs.append((column, twins[0]))
            unpaired.remove(twins[0])
    if unpaired or len(pairs) < len(own.responses):
        raise DataError(
            f"{own.name!r} and {base.name!r} model different responses, or censor them at "
            "different limits, so their likelihoods are not on one scale."
        )
    return pairs


def _check_measures(own: _Subject, base: _Subject) -> None:
    for column, twin in _paired_responses(own, base):
        differing = own.density_rows(column) != base.density_rows(twin)
        if differing.any():
            dense, other = (own, base) if own.density_rows(column)[differing][0] else (base, own)
            raise DataError(
                f"On {differing.sum():,} rows, {dense.name!r} gives {column!r} a density and "
                f"{other.name!r} gives it a probability, as for a censored, binary or counted "
                "value. A density changes with the response's units and a probability does not, "
                "so the likelihoods cannot be compared. Compare models that treat each row alike."
            )


def check_comparable(results: Mapping[str, Result]) -> None:
    """Refuse results whose likelihoods are not of the same observations, in the same sense."""
    base, *others = (_subject(name, result) for name, result in results.items())
    for own in others:
        _check_rows(own, base)
        _check_measures(own, base)


def sharing_units(results: Mapping[str, Result]) -> list[str]:
    """The largest set of results whose likelihoods split into the same rows, or groups of rows."""
    sets: dict[bytes, list[str]] = {}
    for name, result in results.items():
        sets.setdefault(pd.factorize(result.model.unit_of_row())[0].tobytes(), []).append(name)
    return max(sets.values(), key=len)
