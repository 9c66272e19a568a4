"""Regressions that take an offset, by giving the engine the response less it."""

import pandas as pd

from jaxsel.families.hierarchical import HierarchicalData
from jaxsel.families.linear import LinearData
from jaxsel.models.family.model import FamilyModel
from jaxsel.numerics.arrays import Values


class ShiftedRegression(FamilyModel):
    """Its `set_up` calls `regression` with `takes_offset`. Users see the response itself."""

    def responses(self, data: LinearData | HierarchicalData) -> dict[str, Values]:
        offset = self.rows.offset(self.formula)
        return {self.response.text: data.response if offset is None else data.response + offset}

    def observed_responses(self) -> pd.DataFrame:
        # Read again, since likelihoods are compared only if responses agree to the last digit.
        exact = {self.response.text: self.rows.numbers(self.response)}
        return super().observed_responses().assign(**exact)

    def residual_parts(self, equation: str | None) -> tuple[str, pd.Series]:
        return "mean", pd.Series(self.rows.numbers(self.response), self.rows.frame.index)
