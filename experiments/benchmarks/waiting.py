"""How long an analyst waits, compilation included, beside gretl.

Name `afternoon` or `dummies` to run one of the two.
"""

import statistics
import sys
import tempfile
from pathlib import Path

import harness

import numpy as np
import pandas as pd

REPEATS = 3
GRETL_AFTERNOON = """
set verbose off
open "{file}" --quiet
set stopwatch
list shared = age female
list added = educ blhisp totchr ins
loop foreach name added --quiet
    list shared += $name
    heckit lnambx 0 shared ; dambexp 0 shared income --quiet
endloop
heckit lnambx 0 shared ; dambexp 0 shared income --robust --quiet
smpl age > 3 --restrict
heckit lnambx 0 shared ; dambexp 0 shared income --quiet
printf "result %g\\n", $stopwatch
"""
OUR_FITS = """
import time, pandas as pd, jaxsel as js
data, names = pd.read_csv("{file}"), ["age", "female", "educ", "blhisp", "totchr", "ins"]
js.Heckman
start = time.perf_counter()
for count in (3, 4, 5, 6):
    shared = " + ".join(names[:count])
    formulas = f"lnambx ~ {{shared}}", f"dambexp ~ {{shared}} + income"
    js.Heckman(*formulas, data).fit()
js.Heckman(*formulas, data).fit(cov="robust")
js.Heckman(*formulas, data.query("age > 3")).fit()
print("work", time.perf_counter() - start)
"""
GRETL_DUMMIES = """
set verbose off
open "{file}" --quiet
set stopwatch
discrete g
list levels = dummify(g)
heckit y 0 x levels ; s 0 x w levels --quiet
printf "result %g %.6f\\n", $stopwatch, $lnl
"""
OUR_DUMMIES = """
import time, pandas as pd, jaxsel as js
data, Heckman = pd.read_csv("{file}"), js.Heckman
start = time.perf_counter()
fit = Heckman("y ~ x + C(g)", "s ~ x + w + C(g)", data).fit()
fitted = time.perf_counter()
fit.margins("conditional").table()
print("fit", fitted - start, "margins", time.perf_counter() - fitted, "loglik", fit.loglik)
"""


def gretl(script: str) -> list[float]:
    """The numbers that the script prints after the word `result`."""
    printed = harness.run_peer(["gretlcli", "-b"], script, ".inp")
    return [float(word) for word in printed.rpartition("result")[2].splitlines()[0].split()]


def medians(runs: list[dict[str, float]]) -> dict[str, float]:
    return {name: statistics.median(run[name] for run in runs) for name in runs[0]}


def afternoon() -> None:
    script = str(Path(__file__).with_name("afternoon.py"))
    runs: dict[str, list[dict[str, float]]] = {}
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as folder:
            file, cache = f"{folder}/meps.csv", f"{folder}/cache"
            harness.meps().to_csv(file, index=False)
            fits = OUR_FITS.format(file=file)
            for name, row in {
                "import jax, pandas": harness.process("-c", "import jax, pandas"),
                "afternoon, empty cache": harness.process(script, file, cache=cache),
                "another afternoon": harness.process(script, file, "other", cache=cache),
                "its six ML fits, empty cache": harness.process("-c", fits),
                "the same, warm cache": harness.process("-c", fits, cache=cache),
                "the same in gretl": {"work": gretl(GRETL_AFTERNOON.format(file=file))[0]},
            }.items():
                runs.setdefault(name, []).append(row)
    rows = {name: medians(own) for name, own in runs.items()}
    for row in list(rows.values())[:3]:
        row["ratio"] = row["seconds"] / rows["import jax, pandas"]["seconds"]
    harness.show("An afternoon on MEPS, on every core", rows)


def many_dummies(rows: int = 20_000, levels: int = 101) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    g, (x, w, u, v) = rng.integers(levels, size=rows), rng.normal(size=(4, rows))
    on_selection, on_outcome = 0.3 * rng.normal(size=(2, levels))
    s = 0.4 + on_selection[g] + 0.5 * x + w + u > 0
    y = np.where(s, 1 + on_outcome[g] + x + 0.5 * u + v, np.nan)
    return pd.DataFrame({"y": y, "s": 1 * s, "x": x, "w": w, "g": g})


def dummies() -> None:
    with tempfile.TemporaryDirectory() as folder:
        file = f"{folder}/dummies.csv"
        many_dummies().to_csv(file, index=False)
        ours, theirs = [], []
        for _ in range(REPEATS):
            ours.append(harness.process("-c", OUR_DUMMIES.format(file=file), all_cores=False))
            seconds, loglik = gretl(GRETL_DUMMIES.format(file=file))
            theirs.append({"fit": seconds, "loglik": loglik})
    rows = {"jaxsel, empty cache": medians(ours), "gretl": medians(theirs)}
    harness.show("20,000 rows and 100 dummies an equation, on one core", rows)


if __name__ == "__main__":
    for part in (afternoon, dummies):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
