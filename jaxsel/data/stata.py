"""Stata files, with their value labels."""

from pathlib import Path

import pandas as pd


def read_stata(path: Path) -> pd.DataFrame:
    """A variable whose values all have labels becomes a factor. Others stay numbers."""
    frame = pd.read_stata(path, convert_categoricals=False)
    for name in frame:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            frame[name] = frame[name].mask(frame[name] == "")
    with pd.read_stata(path, iterator=True) as reader:
        tables = reader.value_labels()
        names = dict(zip(frame.columns, reader._lbllist, strict=True))
    for name, table in names.items():
        labels, values = tables.get(table, {}), sorted(frame[name].dropna().unique())
        words = [labels.get(value) for value in values]
        # 0/1 stays numeric, so that it is plain which level is selected.
        if labels and None not in words and len(set(words)) == len(words) and values != [0, 1]:
            frame[name] = pd.Categorical(frame[name].map(labels), words, ordered=True)
    return frame
