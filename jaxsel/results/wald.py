"""Wald tests, for every kind of result."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxsel.exceptions import OptionError
from jaxsel.results.derived import Derivation, Labelled
from jaxsel.results.estimated import Estimated
from jaxsel.results.terms import labels_of_term

Hypothesis = str | Iterable[str] | Mapping[str, float] | Derivation


class WaldTests(Estimated):
    def _gaps(self, hypothesis: Hypothesis) -> tuple[np.ndarray, np.ndarray]:
        """How far the estimates are from a hypothesis, and the covariance of that."""
        if callable(hypothesis):
            gaps = self.derive(hypothesis)
            return gaps.params.to_numpy(), gaps.cov.to_numpy()
        listed = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        if isinstance(listed, Mapping):
            values = listed
        else:
            named = [labels_of_term(name, self.kinds) or [name] for name in listed]
            values = {
                label: 1.0 if self.kinds.get(label) == "ratio" else 0.0
                for labels in named
                for label in labels
            }
        numbers = Labelled({label: place for place, label in enumerate(self.kinds)})
        places = np.array([numbers[label] for label in values], int)
        if any(isinstance(value, str) or np.ndim(value) for value in values.values()):
            raise OptionError("Give one number for each label, as in {'outcome[x]': 1}.")
        distances = self.params.to_numpy()[places] - np.array(list(values.values()), float)
        return distances, self.cov.to_numpy()[np.ix_(places, places)]

    def wald_test(self, hypothesis: Hypothesis) -> pd.Series:
        """A joint Wald test.

        Args:
            hypothesis: a label or several, which are zero under the null; a dict of values by
                label; or a function as for `derive`, all of whose results are zero. In place of a
                label, "outcome[region]" stands for all the columns of that term, and "region" for
                those in every equation.

        Returns:
            A Series with `statistic`, `df` and `p_value`.
        """
        gaps, covariance = self._gaps(hypothesis)
        with np.errstate(invalid="ignore", divide="ignore"):
            errors = np.sqrt(np.diagonal(covariance))
            correlation = covariance / np.outer(errors, errors)
        if not (
            len(errors)
            and np.isfinite(correlation).all()
            and np.linalg.eigvalsh(correlation)[0] > 1e-10
        ):
            raise OptionError(
                "A restriction repeats others, or involves a parameter with no standard error."
            )
        z = gaps / errors
        statistic = z @ np.linalg.solve(correlation, z)
        return pd.Series(
            {"statistic": statistic, "df": len(z), "p_value": chdtrc(len(z), statistic)}
        )
