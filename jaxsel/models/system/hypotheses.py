"""Tests of selection and of normality, and what they say in words."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxsel.results.fit import TEST_COLUMNS
from jaxsel.results.text import p_value

_NAMES = {
    "wald": "Wald test",
    "lr": "LR test",
    "twostep": "Two-step test",
    "normality": "LR test",
}


def chi_squared_p(statistic: Any, df: int) -> Any:
    return chdtrc(df, np.maximum(statistic, 0))


def boundary_p(statistic: Any) -> Any:
    """For one parameter on the edge of its range, the null law is half 0 and half chi2(1)."""
    return np.where(statistic < 1e-8, 1.0, chi_squared_p(statistic, 1) / 2)


def chi_squared_row(null: str, statistic: float, df: int, boundary: bool = False) -> list:
    p = boundary_p(statistic) if boundary else chi_squared_p(statistic, df)
    return [null, max(float(statistic), 0.0), df, float(p)]


def table_of_tests(rows: dict[str, list]) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="test"), TEST_COLUMNS)


def describe_tests(tests: pd.DataFrame, effect: str) -> list[str]:
    """A line per test, then the verdicts. `effect` is what correlated errors mean here."""
    lines = []
    for name, test in tests.iterrows():
        law = f"chibar2(0{test.df})" if name == "normality" else f"chi2({test.df})"
        lines.append(
            f"{_NAMES[name]} of {test.null}: {law} = {test.statistic:.2f}, {p_value(test.p_value)}"
        )
    for name in [name for name in ("lr", "wald", "twostep") if name in tests.index][:1]:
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
