"""Maximum likelihood for `PanelHeckman` on one core: beside gretl, and as the groups grow.

gretl has no such model, so its time is that of a random-effects probit of the selection equation
alone, at 32 nodes. Ours is that of building the model and of `fit()`, with its search and tests.
"""

import os
import tempfile
from pathlib import Path

import harness

import pandas as pd

import jaxsel as js

FORMULAS = "lnw ~ educ + age + agesq", "s ~ educ + age + agesq + children"
GRETL = """
set verbose off
open "{path}" --quiet
setobs id year --panel-vars
set stopwatch
probit s 0 educ age agesq children --random-effects --quadpoints=32 --quiet
printf "%g\\n", $stopwatch
"""
GROUPS = 12_500, 25_000, 50_000
SIMULATED = """
import time, numpy as np, pandas as pd, jaxsel as js
def model(groups):
    rng, group = np.random.default_rng(0), np.arange(5 * groups) // 5
    (a, c), (x, w, u, e) = rng.normal(size=(2, groups))[:, group], rng.normal(size=(4, len(group)))
    data = pd.DataFrame(dict(id=group, x=x, w=w, s=0.5 + 0.5 * x + w + a + u > 0))
    data["y"] = np.where(data.s, 1 + x + 0.4 * a + 0.8 * c + 0.5 * u + e, np.nan)
    return js.PanelHeckman("y ~ x", "s ~ x + w", data, group="id")
model(200).fit(start="twostep", tests=[])
start = time.perf_counter()
assert model({groups}).fit().status == "converged"
print("compiled_fit", time.perf_counter() - start)
"""


def psid() -> pd.DataFrame:
    if "JAXSEL_REFERENCE_DATA" not in os.environ:
        raise SystemExit("Set JAXSEL_REFERENCE_DATA to a folder with psid_panel.csv.")
    return pd.read_csv(Path(os.environ["JAXSEL_REFERENCE_DATA"], "psid_panel.csv"))


def gretl(data: pd.DataFrame) -> float:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(f"{folder}/psid.csv", index=False)
        script = GRETL.format(path=f"{folder}/psid.csv")
        runs = [harness.run_peer(["gretlcli", "-b"], script, ".inp").split() for _ in range(3)]
    return sorted(float(next(x for x in words[::-1] if x[0].isdigit())) for words in runs)[1]


def beside_gretl() -> None:
    data = psid()
    peer = gretl(data)
    rows = {"gretl, the selection equation": {"seconds": peer}}

    def fit(**options: object) -> js.Fit:
        return js.PanelHeckman(*FORMULAS, data, group="id").fit(**options)

    seconds, compiling, _ = harness.steady(fit)
    rows["fit()"] = {"seconds": seconds, "times_gretl": seconds / peer}
    rows["the first call"] = {"seconds": seconds + compiling}
    seconds = harness.steady(lambda: fit(start="twostep", tests=[]))[0]
    rows["without the search and LR tests"] = {"seconds": seconds, "times_gretl": seconds / peer}
    harness.show("The PSID panel: 579 women in 12 years", rows)


def growth() -> None:
    rows = {}
    with tempfile.TemporaryDirectory() as cache:
        for groups in GROUPS:
            row = harness.process(
                "-c", SIMULATED.format(groups=groups), cache=cache, all_cores=False
            )
            rows[f"{groups:,}"] = row | {"ms_per_group": 1e3 * row["compiled_fit"] / groups}
    harness.show("Groups of five rows, each number in its own process", rows)


if __name__ == "__main__":
    growth()  # It forks, which must come before JAX starts its threads.
    beside_gretl()
