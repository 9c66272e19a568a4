"""Independent estimates, and the data behind them.

`reference_estimates.csv` holds output of R sampleSelection 1.2-12, except the `_t` cases, which
are direct SciPy maximisations with a numerical Hessian (`meps_t` agrees with Appendix D of
Marchenko and Genton, 2012). A case's regressors are its parameter labels.

`copula_estimates.csv` holds the fits of R GJRM 0.2-6.8 to the MEPS extract. The standard errors of
its prevalences are the delta method's, at GJRM's estimates.

The MEPS extract (Cameron and Trivedi, as distributed in R ssmodels) is not shipped. Tests that
need it look for `meps2001.csv` in the folder named by JAXSEL_REFERENCE_DATA, and else skip.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxsel as js

ESTIMATES = pd.read_csv(
    Path(__file__).parents[1] / "stored/reference_estimates.csv", index_col=[0, 1]
)
GJRM = pd.read_csv(Path(__file__).parents[1] / "stored/copula_estimates.csv", index_col=[0, 1])
OUTCOME = "lwage ~ educ + exper + expersq"
SELECTION = "inlf ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6"


def reference_file(name):
    default = Path(__file__).resolve().parents[3] / "shared" / "reference"
    path = Path(os.environ.get("JAXSEL_REFERENCE_DATA", default)) / name
    if not path.is_file():
        pytest.skip(f"{name} is not shipped; set JAXSEL_REFERENCE_DATA to a folder that holds it")
    return pd.read_csv(path)


def mroz():
    frame = js.datasets.mroz()
    return frame.assign(agesq=frame.age**2, kids=1 * (frame.kidslt6 + frame.kidsge6 > 0))


def meps():
    return reference_file("meps2001.csv")


def formula(case, equation, response):
    labels = [label for label in ESTIMATES.loc[case].index if label.startswith(f"{equation}[")]
    return f"{response} ~ " + " + ".join(label[len(equation) + 1 : -1] for label in labels[1:])


def heckman(case, **options):
    """The Heckman model of a reference case."""
    if case.startswith("meps"):
        data, outcome, selection = meps(), "lnambx", "dambexp"
    else:
        data, outcome, selection = mroz(), "wage" if "wage" in case else "lwage", "inlf"
    options.setdefault("errors", "t" if case.endswith("_t") else "normal")
    formulas = formula(case, "outcome", outcome), formula(case, "selection", selection)
    return js.Heckman(*formulas, data, **options)


def assert_matches(fit, case):
    """Log-likelihood to 1e-4, estimates to a thousandth of a standard error, those to 0.1%."""
    expected = ESTIMATES.loc[case]
    if "loglik" in expected.index:
        assert fit.loglik == pytest.approx(expected.estimate["loglik"], abs=1e-4)
        expected = expected.drop("loglik")
    given = np.isfinite(expected.std_error)
    unit = expected.std_error.where(given, fit.std_errors[expected.index]).fillna(0.01)
    assert np.max(np.abs(fit.params[expected.index] - expected.estimate) / unit) < 1e-3
    np.testing.assert_allclose(fit.std_errors[expected.index][given], unit[given], rtol=1e-3)


def simulated(rows=500, rho=0.5, seed=0, nu=None):
    """The design of Marchenko and Genton, with the outcome missing on unselected rows."""
    rng = np.random.default_rng(seed)
    x, w, u, v = rng.normal(size=(4, rows))
    spread = 1.0 if nu is None else np.sqrt(nu / rng.chisquare(nu, rows))
    s = 1 + x + 1.5 * w + spread * u > 0
    y = 0.5 + 1.5 * x + spread * (rho * u + np.sqrt(1 - rho**2) * v)
    return pd.DataFrame({"y": np.where(s, y, np.nan), "s": s.astype(int), "x": x, "w": w})


def assert_agrees_with_gjrm(fit, case):
    peer = GJRM.loc[case].drop("prevalence", errors="ignore")
    assert fit.loglik == pytest.approx(peer.estimate["loglik"], abs=1e-3)
    for label, row in peer.drop("loglik").iterrows():
        room = 0.01 * row.std_error if row.std_error > 0 else 1e-3
        assert fit.params[label] == pytest.approx(row.estimate, abs=room), label
        if row.std_error > 0:
            assert fit.std_errors[label] == pytest.approx(row.std_error, rel=0.01), label
