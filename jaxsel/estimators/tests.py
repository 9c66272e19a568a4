"""Tests of selection and of normality, and what they say in words."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxsel.results.fit import TEST_COLUMNS
from jaxsel.results.intervals import ONE_SIDED, unbounded
from jaxsel.results.text import p_value

#: A test's null in words, its statistic, its degrees of freedom and its p-value.
Row = tuple[str, float, int, float]

_NAMES = {"wald": "Wald test", "lr": "LR test", "twostep": "Two-step test"}


def chi_squared_p(statistic: np.ndarray | float, df: int) -> np.ndarray:
    return chdtrc(df, np.maximum(statistic, 0))


def boundary_p(statistic: np.ndarray | float, df: int = 1) -> np.ndarray:
    """For one parameter on the edge of its range, the null law is half 0 and half chi2(1).

    For several whose estimates are uncorrelated, it is a binomial mixture.
    """
    tails = sum(math.comb(df, k) * chi_squared_p(statistic, k) for k in range(1, df + 1))
    return np.where(statistic < 1e-8, 1.0, tails / 2**df)


def effects_p(statistic: np.ndarray | float) -> np.ndarray:
    """For the null that two variances and their covariance are zero: a bound from above.

    The null law mixes chi2(0) to chi2(3), with weights that depend on the data. Those of odd and of
    even degrees each sum to a half (Kodde and Palm, 1986).
    """
    return (chi_squared_p(statistic, 2) + chi_squared_p(statistic, 3)) / 2


class _EdgeTest(NamedTuple):
    """A likelihood-ratio test whose null is on the edge of its parameters' range.

    Attributes:
        law: the name of the statistic's distribution under the null.
        if_rejected, if_not_rejected: what a summary concludes, if anything.
    """

    null: str
    df: int
    law: str
    p_value: Callable[[np.ndarray | float], np.ndarray]
    if_rejected: str | None
    if_not_rejected: str


#: By the name that a block gives as its `test`.
_EDGE_TESTS = {
    "effects": _EdgeTest(
        null="no group effects",
        df=3,
        law="chibar2(2,3)",
        p_value=effects_p,
        if_rejected=None,
        if_not_rejected=(
            "There is no evidence of group effects, so the pooled Heckman model may do."
        ),
    ),
    "normality": _EdgeTest(
        null="normal against t errors",
        df=1,
        law="chibar2(01)",
        p_value=boundary_p,
        if_rejected="Normal errors are rejected: the tails are heavier.",
        if_not_rejected="Normal errors are not rejected.",
    ),
}


def chi_squared_row(null: str, statistic: float, df: int, boundary: bool = False) -> Row:
    p = boundary_p(statistic, df) if boundary else chi_squared_p(statistic, df)
    return null, max(float(statistic), 0.0), df, float(p)


def dependence_wald(
    null: str, kind: str, values: np.ndarray, covariance: np.ndarray
) -> dict[str, Row]:
    """The Wald test of independence, on the atanh scale for rho; none if it cannot be made."""
    gaps, slopes = unbounded(kind, values - ONE_SIDED.get(kind, 0.0), np.ones_like(values))
    block = covariance * np.outer(slopes, slopes)
    if not (np.all(np.diagonal(block) > 0) and np.linalg.matrix_rank(block) == len(gaps)):
        return {}
    statistic = gaps @ np.linalg.solve(block, gaps)
    return {"wald": chi_squared_row(null, statistic, len(gaps), kind in ONE_SIDED)}


def likelihood_ratio_p(
    name: str, statistic: np.ndarray | float, kinds: Sequence[str]
) -> np.ndarray:
    """For the test whose null holds parameters of these `kinds`."""
    if name in _EDGE_TESTS:
        return _EDGE_TESTS[name].p_value(statistic)
    if any(kind in ONE_SIDED for kind in kinds):
        return boundary_p(statistic, len(kinds))
    return chi_squared_p(statistic, len(kinds))


def likelihood_ratio_row(name: str, ratio: float, independence: str, kinds: Sequence[str]) -> Row:
    """`independence` is the null of "lr" in words."""
    null, df = independence if name == "lr" else name, len(kinds)
    if name in _EDGE_TESTS:
        null, df = _EDGE_TESTS[name].null, _EDGE_TESTS[name].df
    return null, max(float(ratio), 0.0), df, float(likelihood_ratio_p(name, ratio, kinds))


def table_of_tests(rows: dict[str, Row]) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="test"), TEST_COLUMNS)


def describe_tests(tests: pd.DataFrame, effect: str, one_sided: bool = False) -> list[str]:
    """A line per test, then the verdicts. `effect` is what correlated errors mean here.

    `one_sided` is whether independence is an end of the range of the dependence.
    """
    lines = []
    for name, test in tests.iterrows():
        law = f"chi2({test.df})"
        if name in _EDGE_TESTS:
            law = _EDGE_TESTS[name].law
        elif one_sided:
            law = f"chibar2({''.join(map(str, range(test.df + 1)))})"
        title = f"{_NAMES.get(name.partition('[')[0], 'LR test')} of {test.null}"
        lines.append(f"{title}: {law} = {test.statistic:.2f}, {p_value(test.p_value)}")
    name = next((name for name in ("lr", "wald", "twostep") if name in tests.index), None)
    if name is not None:
        verdict = "evidence" if tests.p_value[name] < 0.05 else "no evidence"
        title = "two-step test" if name == "twostep" else _NAMES[name]
        lines.append(f"At the 5% level, the {title} finds {verdict} of {effect}.")
    for name, edge in _EDGE_TESTS.items():
        if name in tests.index:
            finding = edge.if_rejected if tests.p_value[name] < 0.05 else edge.if_not_rejected
            if finding is not None:
                lines.append(finding)
    return lines
