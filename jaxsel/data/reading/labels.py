"""The value labels of Stata, SPSS and SAS, put on their columns."""

from collections.abc import Mapping

import pandas as pd

from jaxsel.data.levels import VALUE_LABELS, Labelled, ValueLabels


def _code(number: float) -> float:
    return int(number) if number % 1 == 0 else float(number)


def with_labels(frame: pd.DataFrame, tables: Mapping[str, Mapping[float, str]]) -> pd.DataFrame:
    """A variable whose values all have labels becomes a factor. Others stay numbers.

    Either kind keeps both its codes and its labels. Empty text is missing.
    """
    for name in frame:
        if pd.api.types.is_string_dtype(frame[name].dtype):
            frame[name] = frame[name].mask(frame[name] == "")
    numeric = ValueLabels()
    for name, labels in tables.items():
        if not labels or not pd.api.types.is_numeric_dtype(frame[name]):
            continue
        values = sorted(frame[name].dropna().unique())
        words = [labels.get(value) for value in values]
        # 0/1 stays numeric, so that it is plain which level is selected.
        if None not in words and len(set(words)) == len(words) and values != [0, 1]:
            levels = pd.Index([Labelled(labels[x], _code(x)) for x in values], dtype=object)
            places = pd.Index(values).get_indexer(frame[name])
            frame[name] = pd.Categorical.from_codes(places, levels, ordered=True)
        else:
            # A label that several codes share names none of them.
            single = pd.Series(labels).drop_duplicates(keep=False)
            numeric[name] = {label: _code(code) for code, label in single.items()}
    if numeric:
        frame.attrs[VALUE_LABELS] = numeric
    return frame
