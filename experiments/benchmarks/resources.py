"""Whole processes: start-up time, memory, large data, and single precision.

Name any of startup, memory, many_models, large_fit, tables or precision to run just those.
If JAXSEL_RELEASE names a checkout of release 22bcf4b, large_fit times that too.
"""

import os
import sys
import tempfile
from pathlib import Path

import harness
from harness import process

LARGE = """
import time, numpy as np, pandas as pd, jaxsel as js
rng, rows = np.random.default_rng(0), {rows}
data = pd.DataFrame({{f"x{{k}}": rng.normal(size=rows) for k in range(21)}}, copy=False)
u, v = rng.normal(size=(2, rows)) * np.sqrt(5 / rng.chisquare(5, rows))
data["s"] = 0.5 + data.x20 + 0.3 * data.x1 + u > 0
data["y"] = (1 + data.x0 + 0.3 * data.x1 + 0.5 * u + v).where(data.s)
terms = [" + ".join(f"x{{k}}" for k in range(first, first + 20)) for first in (0, 1)]
model = lambda errors: js.Heckman("y ~ " + terms[0], "s ~ " + terms[1], data, errors=errors)
"""
FIT = """
start = time.perf_counter()
assert model("t").fit().status == "converged"
print("fit", time.perf_counter() - start)
"""
MANY = """
import itertools, warnings, jaxsel as js
warnings.simplefilter("ignore")
data = js.datasets.mroz()
names = ["educ", "exper", "expersq", "age", "kidsge6", "nwifeinc", "city", "motheduc", "huseduc"]
choices = [own for count in range(1, 10) for own in itertools.combinations(names, count)]
for number in range(300):
    terms, rows = " + ".join(choices[number * 5 // 3]), data[number // 3 :]
    outcome, selection = f"lwage ~ {terms}", f"inlf ~ {terms} + kidslt6"
    model = [
        lambda: js.Heckman(outcome, selection, rows),
        lambda: js.Heckman(outcome, selection, rows, errors="t"),
        lambda: js.Probit(selection, rows),
        lambda: js.Tobit(f"hours ~ {terms}", rows),
        lambda: js.Linear(outcome, rows),
    ][number % 5]()
    model.fit()
    if number % 6 == 0:
        model.sample(200 + number, 200)
"""


def startup() -> None:
    def median(*arguments: str, cache: str = "off") -> dict[str, float]:
        return sorted(
            (process(*arguments, cache=cache) for _ in range(3)), key=lambda r: r["seconds"]
        )[1]

    with tempfile.TemporaryDirectory() as folder:
        harness.meps().to_csv(f"{folder}/meps.csv", index=False)
        command = ["-m", "jaxsel", "fit", f"{folder}/meps.csv", "--errors", "t"]
        command += ["--outcome", harness.MEPS_OUTCOME, "--selection", harness.MEPS_SELECTION]
        rows = {
            "import jax, pandas": median("-c", "import jax, pandas"),
            "empty cache": process(*command, cache=f"{folder}/cache"),
            "warm cache": median(*command, cache=f"{folder}/cache"),
        }
    harness.show("jaxsel fit of the selection-t model on MEPS", rows)


def _run(*arguments: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        return process(
            "-m", "jaxsel", "run", *arguments, "--out", f"{folder}/out", cache=f"{folder}/cache"
        )


def memory() -> None:
    rows = {
        f"Table 1, {count:,} replications": _run(
            "marchenko_genton_table1", "--replications", str(count)
        )
        for count in (500, 5000)
    }
    rows["4 chains, 100,000 rows"] = process(
        "-c", LARGE.format(rows=100_000) + "model('normal').sample(200, 100)"
    )
    harness.show("Memory", rows)


def many_models() -> None:
    harness.show("300 models fitted and 50 sampled", {"one process": process("-c", MANY)})


def large_fit() -> None:
    rows = {
        f"{count:,} rows": process("-c", LARGE.format(rows=count) + FIT)
        for count in (100_000, 1_000_000)
    }
    if release := os.environ.get("JAXSEL_RELEASE"):
        script = LARGE.format(rows=1_000_000) + FIT
        rows["the same in the release"] = process("-c", script, checkout=release)
    harness.show("Selection-t with 20 regressors an equation, from an empty cache", rows)


def tables() -> None:
    names = [f"marchenko_genton_table{number}" for number in range(1, 9)]
    harness.show("All eight tables, from an empty cache", {"336,000 data sets": _run(*names)})


def precision() -> None:
    import numpy as np

    from jaxsel.studies.config.reading import parse_config, read_toml
    from jaxsel.studies.running.study import Study

    config = read_toml(Path(__file__).parents[2] / "configs/gibbs_versus_ml.toml")
    config["grid"]["n"], rows = [1000], {}
    config["estimators"]["t"] = config["estimators"]["ml"] | {"errors": "t"}
    config["simulator"]["errors"] |= {"law": "t", "nu": 5}
    studies = [Study(parse_config(config | {"precision": name})) for name in ("float64", "float32")]
    double, single = (
        [study.run_batch(batch) for batch in study.batches(1, 0, 50)] for study in studies
    )
    for name in config["estimators"]:
        a, b, unit = (
            np.concatenate([batch[name][field] for batch in batches])
            for batches, field in (
                (double, "estimate"),
                (single, "estimate"),
                (double, "std_error"),
            )
        )
        gaps = 1000 * (b - a) / unit
        rows[name] = {"rms": np.sqrt(np.nanmean(gaps**2)), "largest": np.nanmax(np.abs(gaps))}
        rows[name]["largest_mean"] = np.max(np.abs(np.nanmean(gaps, axis=0)))
    harness.show("float32 less float64, in thousandths of a standard error, on 50 data sets", rows)


if __name__ == "__main__":
    for part in (startup, memory, many_models, large_fit, tables, precision):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
