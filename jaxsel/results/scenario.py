"""The rows over which a prediction is averaged, with some variables held at given values."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Literal

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from jaxsel.exceptions import DataError, OptionError, listing, suggestion
from jaxsel.results.changes import is_dummy, known_rows, step_values
from jaxsel.results.prediction import Inputs, Predictor
from jaxsel.results.roles import Role

At = Mapping[str, object] | Literal["mean"] | None
_MOST_BLENDED_ROWS = 50_000


def _assigned(rows: pd.DataFrame, values: pd.Series) -> pd.DataFrame:
    """The rows with one column replaced, by a single value or one for each. Its type is kept."""
    places = np.arange(len(rows)) if len(values) == len(rows) else np.zeros(len(rows), int)
    return rows.assign(**{str(values.name): values.iloc[places].set_axis(rows.index)})


@dataclass(frozen=True, eq=False)
class Scenario:
    """Weighted rows, and the inputs that a predictor reads from them.

    Attributes:
        blend, blend_weights: if factors are held at their shares, rows whose regressors have
            that weighted sum. The first has every factor at the level that `rows` have.
    """

    predictor: Predictor
    rows: pd.DataFrame
    weights: np.ndarray
    blend: pd.DataFrame | None = None
    blend_weights: np.ndarray | None = None

    @property
    def shares(self) -> np.ndarray:
        return self.weights / self.weights.sum()

    def inputs(self, changed: pd.Series | None = None) -> Inputs:
        """The predictor's inputs, with one variable changed if one is given."""
        import jax

        def read(rows: pd.DataFrame) -> Inputs:
            return self.predictor.inputs(rows if changed is None else _assigned(rows, changed))

        if self.blend is None:
            return read(self.rows)
        return jax.tree.map(self._blended, read(self.rows), read(self.blend))

    def _blended(self, own: np.ndarray, parts: np.ndarray) -> np.ndarray:
        if own.dtype.kind == "f":
            return own + np.tensordot(np.asarray(self.blend_weights), parts - parts[0], 1)
        if np.any(parts != parts[0]):
            raise OptionError(
                "A variable inside s() also enters as categories, so it has no mean. "
                "Give at= a dict of values."
            )
        return own

    def complete(self) -> "Scenario":
        """Without the rows that lack a covariate."""
        import jax

        leaves = [leaf.reshape(len(self.rows), -1) for leaf in jax.tree.leaves(self.inputs())]
        usable = np.all([np.isfinite(leaf).all(axis=1) for leaf in leaves], axis=0)
        if not usable.any():
            raise DataError("No row has every covariate that this prediction needs.")
        return replace(self, rows=self.rows[usable], weights=self.weights[usable])


def _has_levels(role: Role) -> bool:
    """Whether a variable matters by its categories alone, so that its mean stands for nothing."""
    return role.factor or not (role.smooth or role.obstacle)


def _mean(series: pd.Series, weights: np.ndarray) -> float:
    known = known_rows(series)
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
            f"The factors {listing(levels)} cross in too many ways for at='mean'. "
            "Give at= a dict of values."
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
        rows = _assigned(rows, values.iloc[[0]])
        blend = _assigned(blend, values.iloc[[cell.get(name, 0) for cell in cells]])
    return replace(scenario, rows=rows, blend=blend, blend_weights=np.array(weights))


def _at_means(predictor: Predictor, frame: pd.DataFrame, weights: np.ndarray) -> Scenario:
    roles = {name: predictor.roles.of(name) for name in predictor.variables}
    levels = {n: _level_shares(frame[n], weights, r) for n, r in roles.items() if _has_levels(r)}
    rows = frame.assign(**{n: _mean(frame[n], weights) for n in roles if n not in levels})
    if not predictor.given:
        rows, weights = rows.iloc[:1], weights[:1]  # They are all alike.
    scenario = Scenario(predictor, rows, weights)
    return _at_shares(scenario, levels) if levels else scenario


def scenario_at(predictor: Predictor, frame: pd.DataFrame, weights: np.ndarray, at: At) -> Scenario:
    """The fitted rows, with the variables that `at` names set to its values."""
    if isinstance(at, str) and at == "mean":
        return _at_means(predictor, frame, weights).complete()
    if not isinstance(at, Mapping | None) or any(map(is_list_like, (at or {}).values())):
        raise OptionError("at= is 'mean', or a dict with one value for each variable that it sets.")
    unknown = [name for name in at or () if name not in predictor.variables]
    if unknown:
        hint = suggestion(unknown[0], predictor.variables)
        raise OptionError(f"at= sets {unknown[0]!r}, which has no effect. {hint}")
    return Scenario(predictor, frame.assign(**at or {}), weights).complete()


def quantity_means(
    predictor: Predictor, frame: pd.DataFrame, weights: np.ndarray
) -> dict[str, object]:
    """The mean of each variable that is neither 0/1 nor a matter of categories."""
    return {
        name: _mean(frame[name], weights)
        for name in predictor.variables
        if not (_has_levels(predictor.roles.of(name)) or is_dummy(frame[name]))
    }
