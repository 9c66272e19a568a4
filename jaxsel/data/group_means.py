"""The columns of group means, for the table that is fitted and for new rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsel.data.columns import is_numeric
from jaxsel.data.expressions import Expression
from jaxsel.data.frames import check_not_numbers_as_text, select_columns
from jaxsel.data.levels import ColumnType, label_codes, retyped, row_places
from jaxsel.data.panel import GroupMean, Panel, group_means
from jaxsel.data.responses import evaluate, known_numbers, numbers
from jaxsel.data.times import is_time, printed
from jaxsel.exceptions import DataError, listing

MOST_LEVELS = 100


def means_of(expression: Expression, table: pd.DataFrame) -> list[GroupMean]:
    """One for a number, and for a factor one for each level but the first."""
    series = select_columns(table, expression.variables)[expression.variables[0]]
    if not expression.bare or is_numeric(series) or is_time(series):
        return [GroupMean(expression)]
    check_not_numbers_as_text(series)
    levels = pd.Categorical(series).remove_unused_categories().categories
    if not 1 < len(levels) <= MOST_LEVELS:
        raise DataError(
            f"means= names the factor {expression.text!r}, which must have from 2 to "
            f"{MOST_LEVELS} levels, and has {len(levels):,}."
        )
    return [GroupMean(expression, printed(level)) for level in levels[1:]]


def _dummy(mean: GroupMean, frame: pd.DataFrame) -> np.ndarray:
    series = frame[mean.expression.text]
    rows, distinct = pd.factorize(series)
    return np.array([*(printed(level) == mean.level for level in distinct), np.nan])[rows]


def check_means_are_seen(panel: Panel, source: pd.DataFrame, selection: pd.Series) -> None:
    """Refuse the mean of a column that is recorded only where the outcome is."""
    for name in dict.fromkeys(x for mean in panel.means for x in mean.expression.variables):
        if selection[source[name].notna()].nunique() == 1 < selection.nunique():
            raise DataError(
                f"{name!r} is missing on every unselected row, or on every selected one, so its "
                "mean within a group would depend on selection. Leave it out of means=."
            )


def with_means(panel: Panel, source: pd.DataFrame, kept: np.ndarray) -> pd.DataFrame:
    """The table with each mean as a column. Means are taken over the rows that are `kept`."""
    frame = source[kept]
    groups, names = pd.factorize(frame[panel.group.text])
    columns, varying = {}, set()
    for mean in panel.means:
        if mean.level is None:
            values = numbers(evaluate(mean.expression, frame, source)).values
        else:
            values = _dummy(mean, frame)
        columns[mean.name] = np.full(len(source), np.nan)
        columns[mean.name][kept] = group_means(values, groups, len(names))  # type: ignore[arg-type]
        if not np.array_equal(values, values[np.unique(groups, return_index=True)[1]][groups]):
            varying.add(mean.expression)
    constant = [mean.expression.text for mean in panel.means if mean.expression not in varying]
    if constant and len(names) < len(frame):
        raise DataError(
            f"{constant[0]!r} never changes within a group of {panel.group.text!r}, so it is its "
            "own mean. Leave it out of means=."
        )
    extended = pd.concat([source, pd.DataFrame(columns, source.index)], axis=1)
    extended.attrs = source.attrs
    return extended


def _means_of_new_groups(
    mean: GroupMean, rows: pd.DataFrame, groups: np.ndarray, fitted: pd.DataFrame
) -> np.ndarray:
    read = select_columns(rows, mean.expression.variables)
    read = read.assign(**{name: ColumnType.of(fitted[name]).read(read[name]) for name in read})
    values = known_numbers(mean.expression, read) if mean.level is None else _dummy(mean, read)
    known = pd.Series(np.where(np.isfinite(values), values, np.nan))
    return known.groupby(groups).transform("mean").to_numpy()


def with_new_means(
    panel: Panel, rows: pd.DataFrame, fitted: pd.DataFrame, needed: Sequence[str]
) -> pd.DataFrame:
    """New rows, with each `needed` mean that they lack as a column.

    A group that was fitted keeps its fitted means. Another has those of its rows here.
    """
    lacking = [mean for mean in panel.means if mean.name in needed and mean.name not in rows]
    if not lacking:
        return rows
    name = panel.group.text
    if name not in rows:
        raise DataError(
            f"This prediction needs group means. Give the new rows the column {name!r}, or the "
            f"means themselves, as {listing(mean.name for mean in lacking)}."
        )
    first = fitted.drop_duplicates(name)
    series = select_columns(rows, [name])[name]
    places = row_places(series, first[name].tolist(), label_codes(fitted[name]))
    unseen = (places < 0) & series.notna().to_numpy()
    (groups, names), columns = pd.factorize(series[unseen]), {}
    if doubtful := retyped(names, first[name]):
        raise DataError(
            f"The new rows have {listing(doubtful, 3)} in {name!r}. The fit has such groups, but "
            "one table holds them as text and the other as numbers. Convert the column, or give "
            "new groups names of their own."
        )
    for mean in lacking:
        columns[mean.name] = np.append(first[mean.name].to_numpy(), np.nan)[places]
        if unseen.any():
            columns[mean.name][unseen] = _means_of_new_groups(mean, rows[unseen], groups, fitted)
    return rows.assign(**columns)
