"""Stata files, with their value labels."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxsel.data.levels import VALUE_LABELS, Labelled, ValueLabels


def read_stata(path: Path) -> pd.DataFrame:
    """A variable whose values all have labels becomes a factor. Others stay numbers.

    Either kind keeps both its codes and its labels.
    """
    frame = pd.read_stata(path, convert_categoricals=False)
    for name in frame:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            frame[name] = frame[name].mask(frame[name] == "")
        elif frame[name].dtype.kind == "i":
            frame[name] = frame[name].astype(np.int64)  # Or the user's own squares would overflow.
    with pd.read_stata(path, iterator=True) as reader:
        tables = reader.value_labels()
        names = dict(zip(frame.columns, reader._lbllist, strict=True))
    numeric = ValueLabels()
    for name, table in names.items():
        labels = {int(code): label for code, label in tables.get(table, {}).items()}
        if not labels:
            continue
        values = sorted(frame[name].dropna().unique())
        words = [labels.get(value) for value in values]
        # 0/1 stays numeric, so that it is plain which level is selected.
        if None not in words and len(set(words)) == len(words) and values != [0, 1]:
            levels = pd.Index([Labelled(labels[x], int(x)) for x in values], dtype=object)
            places = pd.Index(values).get_indexer(frame[name])
            frame[name] = pd.Categorical.from_codes(places, levels, ordered=True)
        else:
            # A label that several codes share names none of them.
            single = pd.Series(labels).drop_duplicates(keep=False)
            numeric[name] = {label: int(code) for code, label in single.items()}
    if numeric:
        frame.attrs[VALUE_LABELS] = numeric
    return frame
