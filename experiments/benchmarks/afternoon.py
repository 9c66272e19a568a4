"""A dozen ordinary commands on MEPS, as an analyst types them: `python afternoon.py FILE [other]`.

With `other`, the rows, every formula and the numbers of draws differ, as on another day.
`waiting.py` times this as a whole process.
"""

import sys
import warnings

import pandas as pd

import jaxsel as js

COVARIATES = ["age", "female", "educ", "blhisp", "totchr", "ins"]


def analyse(data: pd.DataFrame, excluded: str, draws: int) -> None:
    for count in (3, 4, 5, 6):
        shared = " + ".join(COVARIATES[:count])
        formulas = f"lnambx ~ {shared}", f"dambexp ~ {shared} + {excluded}"
        model = js.Heckman(*formulas, data)
        fit = model.fit()
        fit.summary()
    model.fit("twostep").summary()
    model.fit(cov="robust").summary()
    js.Heckman(*formulas, data.query("age > 3")).fit().summary()
    js.Heckman(*formulas, data, errors="t").fit().summary()
    fit.margins("conditional").table()
    fit.predict(data.head(5), "conditional", level=0.95)
    js.Probit(formulas[1], data).fit().summary()
    js.Linear(formulas[0], data.query("dambexp == 1")).fit().summary()
    model.sample(draws).summary()
    model.sample(2 * draws).summary()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    meps = pd.read_csv(sys.argv[1])
    if "other" in sys.argv[2:]:
        analyse(meps.query("educ > 8"), "income + I(income**2) + I(age**2)", 900)
    else:
        analyse(meps, "income", 1000)
