"""The alternatives of a choice, and how arguments and labels name them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from jax import Array
from pandas.api.types import is_list_like

from jaxsel.data.expressions import Expression
from jaxsel.data.levels import describe_levels, label_codes, row_places
from jaxsel.data.responses import MOST_CATEGORIES, evaluate, named_level
from jaxsel.data.source import Source
from jaxsel.data.table import TableSource
from jaxsel.exceptions import DataError, OptionError, listing
from jaxsel.results.cells import value_text


def listed(argument: str, values: object) -> list[Hashable]:
    """One alternative, or several."""
    several = list(values) if isinstance(values, list | tuple) else [values]
    if not several or not all(isinstance(x, Hashable) and not is_list_like(x) for x in several):
        raise OptionError(f"{argument}= must list alternatives, as in [1, 2], not {values!r}.")
    return several


@dataclass(frozen=True, eq=False)
class Alternatives:
    """The levels of a choice.

    Attributes:
        levels: the base, and then the others in their own order.
        codes: of a labelled column, the code of each label.
    """

    choice: Expression
    levels: tuple[Hashable, ...]
    codes: Mapping[str, float]

    @classmethod
    def read(
        cls, source: Source, choice: Expression, levels: Sequence[Hashable] | None, base: Hashable
    ) -> Self:
        stated = None if levels is None else listed("levels", levels)
        found, codes = source.categories(choice, stated).levels, {}
        if isinstance(source, TableSource):
            codes = dict(label_codes(evaluate(choice, source.frame)))
        elif len(found) > MOST_CATEGORIES:
            raise OptionError(f"In a study, list the values of {choice.text!r} in levels=.")
        if not 2 <= len(found) <= MOST_CATEGORIES:
            raise DataError(
                f"A choice has from 2 to {MOST_CATEGORIES} alternatives, but {choice.text!r} takes "
                f"{len(found):,}: {listing(found, 5)}."
            )
        own = cls(choice, found, codes)
        if len(set(own.names)) < len(found):
            raise DataError(f"Two of the alternatives {listing(found, 20)} have the same name.")
        first = 0 if base is None else own.place("base", base)
        return cls(choice, (found[first], *found[:first], *found[first + 1 :]), codes)

    @property
    def names(self) -> tuple[str, ...]:
        """As they stand in labels, where a comma ends the name."""
        return tuple(value_text(level).replace(",", ";") for level in self.levels)

    def place(self, argument: str, wanted: Hashable) -> int:
        """Of the alternative that an argument names, by its value, label or code."""
        place = named_level(list(self.levels), wanted, self.codes)
        if place < 0:
            raise OptionError(
                f"{argument}= names {wanted!r}, which is not an alternative. On the rows in use, "
                f"{self.choice.text!r} takes {describe_levels(self.levels)}."
            )
        return place

    def of_source(self, source: Source) -> Array:
        """The place of each row's choice. A table may have lost all the rows of an alternative."""
        if isinstance(source, TableSource):
            return self.of_rows(source.frame)  # type: ignore[return-value]
        return source.categories(self.choice, self.levels).codes

    def of_rows(self, frame: pd.DataFrame) -> np.ndarray:
        """The place of each row's choice; NaN where it is missing."""
        series = evaluate(self.choice, frame)
        known = frame[list(self.choice.variables)].notna().all(axis=1).to_numpy()
        places = row_places(series, self.levels, self.codes)
        if (unseen := known & (places < 0)).any():
            raise DataError(
                f"{listing(series[unseen].unique().tolist(), 5)} is not an alternative of "
                f"{self.choice.text!r}, which takes {describe_levels(self.levels)}."
            )
        return np.where(known, places, np.nan)
