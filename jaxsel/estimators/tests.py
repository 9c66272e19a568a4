"""Tests of selection and of normality, and what they say in words."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxsel.results.fit import TEST_COLUMNS
from jaxsel.results.text import p_value

#: A test's null in words, its statistic, its degrees of freedom and its p-value.
Row = tuple[str, float, int, float]

_NAMES = {
    "wald": "Wald test",
    "lr": "LR test",
    "twostep": "Two-step test",
    "normality": "LR test",
}


def chi_squared_p(statistic: np.ndarray | float, df: int) -> np.ndarray:
    return chdtrc(df, np.maximum(statistic, 0))


def boundary_p(statistic: np.ndarray | float) -> np.ndarray:
    """For one parameter on the edge of its range, the null law is half 0 and half chi2(1)."""
    return np.where(statistic < 1e-8, 1.0, chi_squared_p(statistic, 1) / 2)


def chi_squared_row(null: str, statistic: float, df: int, boundary: bool = False) -> Row:
    p = boundary_p(statistic) if boundary else chi_squared_p(statistic, df)
    return null, max(float(statistic), 0.0), df, float(p)


def correlation_wald(null: str, rho: np.ndarray, covariance: np.ndarray) -> dict[str, Row]:
    """The Wald test that correlations are zero, on the atanh scale; none if it cannot be made."""
    block = covariance / np.outer(1 - rho**2, 1 - rho**2)
    if not (np.all(np.diagonal(block) > 0) and np.linalg.matrix_rank(block) == len(rho)):
        return {}
    statistic = np.arctanh(rho) @ np.linalg.solve(block, np.arctanh(rho))
    return {"wald": chi_squared_row(null, statistic, len(rho))}


def likelihood_ratio_row(name: str, ratio: float, no_correlation: str, count: int) -> Row:
    """`no_correlation` is the null of "lr" in words, which holds `count` correlations at zero."""
    if name == "lr":
        return chi_squared_row(no_correlation, ratio, count)
    if name == "normality":
        return chi_squared_row("normal against t errors", ratio, 1, boundary=True)
    return chi_squared_row(name, ratio, 1)


def table_of_tests(rows: dict[str, Row]) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="test"), TEST_COLUMNS)


def describe_tests(tests: pd.DataFrame, effect: str) -> list[str]:
    """A line per test, then the verdicts. `effect` is what correlated errors mean here."""
    lines = []
    for name, test in tests.iterrows():
        law = f"chibar2(0{test.df})" if name == "normality" else f"chi2({test.df})"
        title = f"{_NAMES.get(name, 'LR test')} of {test.null}"
        lines.append(f"{title}: {law} = {test.statistic:.2f}, {p_value(test.p_value)}")
    name = next((name for name in ("lr", "wald", "twostep") if name in tests.index), None)
    if name is not None:
        verdict = "evidence" if tests.p_value[name] < 0.05 else "no evidence"
        lines.append(f"At the 5% level, the {_NAMES[name]} finds {verdict} of {effect}.")
    if "normality" in tests.index:
        heavy = tests.p_value["normality"] < 0.05
        lines.append(
            "Normal errors are rejected: the tails are heavier."
            if heavy
            else "Normal errors are not rejected."
        )
    return lines
