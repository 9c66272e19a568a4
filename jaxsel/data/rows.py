"""The complete rows of a table, for models in which every row needs the same columns."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsel.data.encoding import Encoding, encode
from jaxsel.data.expressions import Expression
from jaxsel.data.formulas import Formula
from jaxsel.data.frames import name_rows, select_columns
from jaxsel.data.identification import whitening
from jaxsel.data.levels import row_places
from jaxsel.data.responses import code_binary, evaluate, numbers
from jaxsel.exceptions import DataError, listing


class Rows:
    """Checked arrays from a user's table. Studies have a twin that reads simulated columns.

    Attributes:
        source: the columns in use, with every row.
        kept, frame: which rows are in use, and those rows.
        missing, dropped: the rows dropped for missing values, by column and in all.
        encodings: by name, how each formula that was read makes its regressors.
    """

    array_module: Any = np

    def __init__(self, table: pd.DataFrame, names: Iterable[str], weights: str | None) -> None:
        self.source = select_columns(table, filter(None, [*names, weights]))
        present = (self.source[weights] != 0).to_numpy() if weights else np.ones(len(table), bool)
        absent = self.source.isna()[present]
        self.missing = {name: int(count) for name, count in absent.sum().items() if count}
        self.kept = present & self.source.notna().all(axis=1).to_numpy()
        self.frame, self.dropped = self.source[self.kept], int(absent.any(axis=1).sum())
        if self.frame.empty:
            cause = f" Values are missing in {listing(self.missing)}." if self.missing else ""
            raise DataError(f"The data have no complete rows.{cause}")
        self.encodings: dict[str, Encoding] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def regressors(self, formula: Formula, name: str) -> tuple[Any, np.ndarray, Sequence[str]]:
        """Orthogonalised regressors, a row each; the matrix T that made them; and their names."""
        encoding, matrix = encode(formula, self.frame, self.source)
        self.encodings[name], transform = encoding, whitening(matrix, encoding.columns, name)
        return transform.T @ matrix.T, transform, encoding.columns

    def check_rank(self, matrix: Any, columns: Sequence[str], name: str) -> None:
        whitening(matrix.T, columns, name)

    def numbers(self, expression: Expression) -> Any:
        return numbers(evaluate(expression, self.frame, self.source)).values

    def binary(self, expression: Expression) -> Any:
        series = evaluate(expression, self.frame, self.source)
        plain = series.dtype.kind in "biuf" and series.isin([0, 1]).all()
        remedy = f"Write the comparison that means one, such as '{expression.text} == 2'."
        return series.to_numpy(float) if plain else code_binary(series, None, remedy=remedy).values

    def categories(self, expression: Expression, levels: Sequence[Any] | None = None) -> tuple:
        """Each row's place among the levels, and the levels: by default those present, sorted."""
        series = evaluate(expression, self.frame, self.source)
        if levels is None:
            try:
                codes, found = pd.factorize(series, sort=True)
            except TypeError:
                codes, found = pd.factorize(series)
            return codes, tuple(found.tolist())
        codes = row_places(series, levels)
        self.require(codes >= 0, f"{expression.text!r} is not one of {listing(levels, 20)}")
        empty = [level for code, level in enumerate(levels) if code not in codes]
        if empty:
            raise DataError(
                f"No row has {expression.text} = {empty[0]!r}. Leave it out of levels=."
            )
        return codes, tuple(levels)

    def require(self, sound: Any, fault: str) -> None:
        """Refuse the data unless `sound` holds: on every row, or as a single truth value."""
        if not np.all(sound):
            place = f" in {name_rows(self.frame.index, ~sound)}" if np.ndim(sound) else ""
            raise DataError(f"{fault}{place}.")
