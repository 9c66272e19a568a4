"""A system's responses, as columns of a table."""

import numpy as np
import pandas as pd

from jaxsel.data.design import Design


def response_column(design: Design, name: str) -> str:
    response = design.structure.equations[name].parsed.response
    return response.text if response else name


def with_responses(design: Design, values: dict[str, np.ndarray]) -> pd.DataFrame:
    """The frame with coded responses put back as their levels. Roy's regimes share a column."""
    columns: dict[str, pd.Series] = {}
    for name, coded in values.items():
        series, levels = pd.Series(coded, design.frame.index), design.equations[name].levels
        series = series.map(dict(enumerate(levels))) if levels else series
        column = response_column(design, name)
        columns[column] = columns[column].fillna(series) if column in columns else series
    return design.frame.assign(**columns)


def observed_frame(design: Design) -> pd.DataFrame:
    real = {name: np.where(e.observed, e.values, np.nan) for name, e in design.equations.items()}
    return with_responses(design, real)


def observed_responses(design: Design) -> pd.DataFrame:
    """A column per response, missing where it is not observed."""
    columns = dict.fromkeys(response_column(design, name) for name in design.structure.equations)
    return observed_frame(design)[list(columns)].assign(**{"(weights)": design.weights})
