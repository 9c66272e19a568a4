"""Marginal effects: derivatives for numbers, and discrete changes for categories."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsel.exceptions import DataError, OptionError, suggestion
from jaxsel.results.prediction import Predictor

_STEP = 1e-6


def _levels(series: pd.Series, predictor: Predictor) -> list | None:
    """The categories of a variable, base first; None if it is a quantity."""
    present = series.dropna().drop_duplicates()
    if series.name in predictor.factors or present.isin([0, 1]).all():
        return present.sort_values().tolist()
    return None


def evaluation_rows(
    frame: pd.DataFrame, weights: np.ndarray, predictor: Predictor, at: Any
) -> pd.DataFrame:
    """The table with the variables in `at` set to those values."""
    if isinstance(at, str) and at == "mean":
        numbers = [name for name in predictor.variables if _levels(frame[name], predictor) is None]
        known = np.isfinite(frame[numbers].to_numpy(float))
        at = {
            n: np.average(frame[n][ok], weights=weights[ok])
            for n, ok in zip(numbers, known.T, strict=True)
        }
    if not isinstance(at, Mapping | None) or any(np.ndim(value) for value in (at or {}).values()):
        raise OptionError("at= is 'mean', or a dict with one value for each variable that it sets.")
    for name in set(at or ()) - set(predictor.variables):
        raise OptionError(
            f"at= sets {name!r}, which has no effect. {suggestion(name, predictor.variables)}"
        )
    return frame.assign(**at or {})


def _nudged(rows: pd.DataFrame, training: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Values just below and above each row's, which stay in the training range if it does."""
    x, known = rows[training.name].to_numpy(float), training[np.isfinite(training)]
    step = _STEP * np.maximum(np.abs(x), 1e-3 * known.abs().median() or 1e-3)
    return np.maximum(x - step, np.minimum(x, known.min())), np.minimum(
        x + step, np.maximum(x, known.max())
    )


def marginal_effects(
    predictor: Predictor,
    training: pd.DataFrame,
    rows: pd.DataFrame,
    weights: np.ndarray,
    variables: Sequence[str],
) -> tuple[Callable[[Any], Any], list[str], int]:
    """The average effects as a function of the vector, their labels, and the rows averaged."""
    for name in set(variables) - set(predictor.variables):
        raise OptionError(
            f"{name!r} does not enter this prediction. {suggestion(name, predictor.variables)}"
        )
    leaves = jax.tree.leaves(predictor.inputs(rows))
    usable = np.all([np.isfinite(x.reshape(len(rows), -1)).all(axis=1) for x in leaves], axis=0)
    if not (usable.any() and variables):
        raise DataError("There is no variable, or no row with every covariate, to take effects of.")
    rows, shares = rows[usable], weights[usable] / weights[usable].sum()

    def inputs(name: str, values: Any) -> Any:
        return predictor.inputs(rows.assign(**{name: values}))

    centre, changes = predictor.inputs(rows), {}
    for name in variables:
        levels = _levels(training[name], predictor)
        if levels is None:
            with np.errstate(all="ignore"):
                below, above = _nudged(rows, training[name])
            changes[name] = inputs(name, below), inputs(name, above), above - below
        for level in levels[1:] if levels else ():
            label = f"{name}={level}" if name in predictor.factors else name
            changes[label] = inputs(name, levels[0]), inputs(name, level), None  # type: ignore[index, assignment]

    def effects(vector: Any) -> Any:
        # Indices are differenced through the formula; the rest is differentiated exactly.
        _, slope = jax.linearize(
            lambda at: predictor.link(vector, at), predictor.indices(vector, centre)
        )
        found = []
        for before, after, width in changes.values():
            if width is None:
                found.append(predictor(vector, after) - predictor(vector, before))
            else:
                ends = predictor.indices(vector, after), predictor.indices(vector, before)
                found.append(slope(jax.tree.map(jnp.subtract, *ends)) / width)
        return jnp.stack(found) @ shares

    return effects, list(changes), len(rows)
