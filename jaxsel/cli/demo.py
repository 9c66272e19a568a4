"""What `jaxsel demo` prints: the gist of its two reports."""

import pandas as pd

from jaxsel.studies.run import Outcome

_FITS = {"twostep": "two-step", "normal": "normal ML", "gibbs": "normal Bayes", "t": "Student t ML"}
_PARAMETERS = {"outcome[educ]": "education", "rho": "rho", "nu": "nu"}

_FITS_TEXT = """\
Log wages of married women (Mroz, 1987), seen only for those who work

{table}

In parentheses are standard errors, or posterior standard deviations. All agree
on the return to education. They differ on rho, which is zero if there is no
selection: t errors, with nu degrees of freedom, fit better and find some.
"""
_STUDY_TEXT = """\
A simulation with t errors and rho = 0.5: {count} data sets of {rows} rows

{table}

The two-step estimator stays close to the true slope, but is less precise.
"""


def _with_error(value: float, error: float) -> str:
    if pd.isna(value):
        return ""
    return f"{value:.3f}" + (" " * 8 if pd.isna(error) else f" ({error:.3f})")


def _as_text(columns: dict[str, list[str]], methods: list[str]) -> str:
    table = pd.DataFrame(columns, [_FITS[name] for name in methods])
    return "\n".join(map(str.rstrip, table.to_string(col_space=15).splitlines()))


def compare_fits(wages: Outcome) -> str:
    """The estimates of the shipped config `mroz`, a line for each method."""
    estimates, columns = wages.table.set_index(["parameter", "model"]), {}
    for label, heading in _PARAMETERS.items():
        rows = estimates.loc[label].reindex(list(_FITS))
        columns[heading] = list(map(_with_error, rows.estimate, rows.std_error))
    logliks = estimates.loc["rho"].loglik[list(_FITS)]
    columns["log-likelihood"] = ["" if pd.isna(value) else f"{value:.1f}" for value in logliks]
    return _FITS_TEXT.format(table=_as_text(columns, list(_FITS)))


def compare_estimators(study: Outcome) -> str:
    """How well each estimator of the shipped config `quick_study` finds the outcome's slope."""
    methods = ["twostep", "t"]
    slopes = study.table.query("parameter == 'outcome[x]' and rho == 0.5")
    rows = slopes.set_index("estimator").loc[methods]
    columns = {
        "bias of the slope": [f"{value:.3f}" for value in rows.bias],
        "its std. dev.": [f"{value:.3f}" for value in rows.empirical_se],
        "95% coverage": [f"{value:.1%}" for value in rows.coverage],
    }
    first = rows.iloc[0]
    return _STUDY_TEXT.format(
        count=first.used + first.failed, rows=first.n, table=_as_text(columns, methods)
    )
