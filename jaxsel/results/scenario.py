"""The rows over which a prediction is averaged, with some variables held at given values."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Literal

import jax
import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy import sparse

from jaxsel.data.frames import as_frame
from jaxsel.data.times import mean_time, time_type
from jaxsel.exceptions import (
    DataError,
    IdentificationWarning,
    OptionError,
    listing,
    suggestion,
    warn,
)
from jaxsel.results.changes import is_dummy, known_rows, step_values
from jaxsel.results.parts import Matrix
from jaxsel.results.prediction import Prediction, Reader
from jaxsel.results.quantities import Inputs
from jaxsel.results.roles import Role
from jaxsel.results.uncertainty import row_slices

At = Mapping[str, object] | Literal["mean"] | None
_MOST_BLENDED_ROWS, _STACKED_ROWS = 50_000, 20_000


def new_rows(new: object) -> pd.DataFrame:
    """A table to predict from. In a dict, a single value stands for every row."""
    if isinstance(new, Mapping):
        lengths = [len(own) for own in new.values() if isinstance(own, Sized) and is_list_like(own)]
        if lengths:
            new = {name: x if is_list_like(x) else [x] * lengths[0] for name, x in new.items()}
    return as_frame(new)


def assigned(rows: pd.DataFrame, values: pd.Series) -> pd.DataFrame:
    """The rows with one column replaced, by a single value or one for each. Its type is kept."""
    places = np.arange(len(rows)) if len(values) == len(rows) else np.zeros(len(rows), int)
    return rows.assign(**{str(values.name): values.iloc[places].set_axis(rows.index)})


def _warn_of_unestimated(rows: np.ndarray) -> None:
    if rows.any():
        message = f"The average leaves out {rows.sum():,} of the rows, whose level or combination "
        warn(
            IdentificationWarning(
                message + "of regressors has no estimate. See the result's `omitted`."
            )
        )


def finite_rows(inputs: Inputs) -> np.ndarray:
    """Whether each row has all of its inputs."""
    leaves = jax.tree.leaves(inputs)
    finite = np.ones(leaves[0].shape[0], bool)
    for leaf in leaves:
        if sparse.issparse(leaf):
            bad = np.flatnonzero(~np.isfinite(leaf.data))
            finite[np.searchsorted(leaf.indptr, bad, side="right") - 1] = False
        else:
            finite &= np.isfinite(leaf).reshape(len(leaf), -1).all(axis=1)
    return finite


def taken(inputs: Inputs, rows: np.ndarray) -> Inputs:
    return jax.tree.map(lambda leaf: leaf[rows], inputs)


def distinct_rows(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The place of the first row of each kind, and each row's kind."""
    kinds = np.zeros(len(frame), int)
    for name in frame:
        codes, values = pd.factorize(frame[name], use_na_sentinel=False)
        kinds = pd.factorize(kinds * len(values) + codes)[0]
    return np.unique(kinds, return_index=True)[1], kinds


def _at_values(reader: Reader, rows: pd.DataFrame, values: pd.Series) -> Iterator[Inputs]:
    """The inputs at each of a variable's values.

    Rows that agree on all else that is read are encoded once, and many values in one go.
    """
    others = rows[[name for name in reader.columns if name != values.name]]
    firsts, kinds = distinct_rows(others)
    for batch in row_slices(len(values), max(_STACKED_ROWS // len(firsts), 1)):
        own = values.iloc[batch]
        stacked = others.iloc[np.tile(firsts, len(own))].reset_index(drop=True)
        inputs = reader.read(assigned(stacked, own.repeat(len(firsts))))
        for place in range(len(own)):
            yield taken(inputs, place * len(firsts) + kinds)


@dataclass(frozen=True, eq=False)
class Scenario:
    """Weighted rows, and the inputs that a predictor reads from them.

    Attributes:
        blend, blend_weights: if factors are held at their shares, rows whose regressors have
            that weighted sum. The first has every factor at the level that `rows` have.
    """

    predictor: Prediction
    rows: pd.DataFrame
    weights: np.ndarray
    blend: pd.DataFrame | None = None
    blend_weights: np.ndarray | None = None

    def blocks(self) -> Iterator[tuple["Scenario", np.ndarray]]:
        """Its rows, few enough at a time to bound the memory, with their shares of all weight."""
        shares = self.weights / self.weights.sum()
        for part in row_slices(len(self.rows)):
            yield replace(self, rows=self.rows.iloc[part], weights=self.weights[part]), shares[part]

    def _read(self, read: Callable[[pd.DataFrame], Iterable[Inputs]]) -> Iterator[Inputs]:
        if self.blend is None:
            yield from read(self.rows)
            return
        for own, parts in zip(read(self.rows), read(self.blend), strict=True):
            yield jax.tree.map(self._blended, own, parts)

    def _blended(self, own: Matrix, parts: Matrix) -> Matrix:
        if own.dtype.kind != "f":
            if np.any(parts != parts[0]):
                raise OptionError(
                    "at='mean' cannot average the factors of this prediction. Give at= a dict of "
                    "values."
                )
            return own
        changes = parts - parts[np.zeros(parts.shape[0], int)]
        shift = changes.T @ self.blend_weights
        if sparse.issparse(own):
            return own + sparse.csr_array(shift[None])[np.zeros(own.shape[0], int)]
        return own + shift.T

    def inputs(self) -> Inputs:
        return next(self._read(lambda rows: [self.predictor.reader().read(rows)]))

    def at_values(self, values: Sequence[pd.Series]) -> Iterator[Inputs]:
        """The inputs that depend on a variable, as each of its values is given to all rows."""
        joined = pd.concat(values)
        reader = self.predictor.reader(str(joined.name))
        return self._read(lambda rows: _at_values(reader, rows, joined))

    def at_each_row(self, columns: Sequence[pd.Series]) -> Iterator[Inputs]:
        """The same, for columns that give each row a value of its own."""
        names, read = self.predictor.reader(str(columns[0].name))
        return self._read(lambda rows: (read(assigned(rows[list(names)], x)) for x in columns))

    def complete(self) -> "Scenario":
        """Without the rows that lack a covariate, or an estimate."""
        usable = np.concatenate([finite_rows(block.inputs()) for block, _ in self.blocks()])
        if not usable.any():
            raise DataError(
                "No row has every covariate that this prediction needs, at levels and in a "
                "combination that the model could estimate."
            )
        if usable.all():
            return self
        _warn_of_unestimated(self.predictor.unestimated(self.rows[~usable]))
        return replace(self, rows=self.rows[usable], weights=self.weights[usable])


def _has_levels(role: Role) -> bool:
    """Whether a variable matters by its categories alone, so that its mean stands for nothing."""
    return role.factor or not (role.smooth or role.obstacle)


def _mean(series: pd.Series, weights: np.ndarray) -> float | pd.Timestamp | pd.Period:
    known = known_rows(series)
    if time_type(series) is not None:
        return mean_time(series[known], weights[known])
    return float(np.average(series[known].to_numpy(float), weights=weights[known]))


def _level_shares(
    series: pd.Series, weights: np.ndarray, role: Role
) -> tuple[pd.Series, np.ndarray]:
    """A value from each category, and its share of the weight."""
    known = known_rows(series)
    series = series[known]
    keys = series
    if not role.factor:
        keys = pd.Series(map(tuple, step_values(role.steps.values(), series)))
    codes = pd.factorize(keys)[0]
    totals = np.bincount(codes, weights[known])
    return series.iloc[np.unique(codes, return_index=True)[1]], totals / totals.sum()


def _at_shares(scenario: Scenario, levels: dict[str, tuple[pd.Series, np.ndarray]]) -> Scenario:
    """Each dummy at its mean, and each interaction at the product of means, as in Stata.

    A regressor depends on the few factors of its term. So it is enough to cross those, with the
    rest at their first levels, and to cancel what is counted twice by inclusion and exclusion.
    """
    terms = scenario.predictor.roles.terms
    crossed = {frozenset(v for f in term for v in f.variables if v in levels) for term in terms}
    size = sum(math.prod(len(levels[name][1]) + 1 for name in names) for names in crossed)
    if size > _MOST_BLENDED_ROWS:
        raise OptionError(
            f"The factors {listing(levels)} have too many combinations for at='mean'. Give at= a "
            "dict of values."
        )

    def subsets(names: tuple[str, ...]) -> list[tuple[str, ...]]:
        return [part for count in range(len(names) + 1) for part in combinations(names, count)]

    counts: Counter[tuple[str, ...]] = Counter()
    for whole in sorted({part for names in crossed for part in subsets(tuple(sorted(names)))}):
        for part in subsets(whole):
            counts[part] += (-1) ** (len(whole) - len(part))
    cells: list[dict[str, int]] = []
    weights = []
    for names, count in counts.items():  # The empty set is first.
        for places in product(*(range(len(levels[name][1])) for name in names)):
            cells.append(dict(zip(names, places, strict=True)))
            weights.append(count * math.prod(levels[n][1][k] for n, k in cells[-1].items()))
    rows = scenario.rows
    blend = rows.iloc[np.zeros(len(cells), int)].reset_index(drop=True)
    for name, (values, _) in levels.items():
        rows = assigned(rows, values.iloc[[0]])
        blend = assigned(blend, values.iloc[[cell.get(name, 0) for cell in cells]])
    return replace(scenario, rows=rows, blend=blend, blend_weights=np.array(weights))


def _at_means(predictor: Prediction, frame: pd.DataFrame, weights: np.ndarray) -> Scenario:
    unestimated = predictor.unestimated(frame)
    if unestimated.any():
        _warn_of_unestimated(unestimated)
        frame, weights = frame[~unestimated], weights[~unestimated]
    roles = {name: predictor.roles.of(name) for name in predictor.variables}
    levels = {n: _level_shares(frame[n], weights, r) for n, r in roles.items() if _has_levels(r)}
    rows = frame.assign(**{n: _mean(frame[n], weights) for n in roles if n not in levels})
    if not predictor.given:
        rows, weights = rows.iloc[:1], weights[:1]  # They are all alike.
    scenario = Scenario(predictor, rows, weights)
    if not levels:
        return scenario
    scenario = _at_shares(scenario, levels)
    assert scenario.blend is not None
    if predictor.unestimated(scenario.blend).any():
        raise DataError(
            f"at='mean' averages over the levels of {listing(levels)} and their combinations, and "
            "some of those have no estimate. Leave at= out, or give it a dict of values."
        )
    return scenario


def scenario_at(
    predictor: Prediction, frame: pd.DataFrame, weights: np.ndarray, at: At
) -> Scenario:
    """The fitted rows, with the variables that `at` names set to its values."""
    if isinstance(at, str) and at == "mean":
        return _at_means(predictor, frame, weights).complete()
    if not isinstance(at, Mapping | None) or any(map(is_list_like, (at or {}).values())):
        raise OptionError(
            "at= must be 'mean', or a dict with one value for each variable that it sets."
        )
    unknown = [name for name in at or () if name not in predictor.variables + predictor.given]
    if unknown:
        hint = suggestion(unknown[0], predictor.variables)
        raise OptionError(f"at= sets {unknown[0]!r}, which has no effect. {hint}")
    return Scenario(predictor, frame.assign(**at or {}), weights).complete()


def quantity_means(
    predictor: Prediction, frame: pd.DataFrame, weights: np.ndarray
) -> dict[str, object]:
    """The mean of each variable that is neither 0/1 nor a matter of categories."""
    return {
        name: _mean(frame[name], weights)
        for name in predictor.variables
        if not (_has_levels(predictor.roles.of(name)) or is_dummy(frame[name]))
    }
