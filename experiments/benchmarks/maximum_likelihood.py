"""Milliseconds a fit on one core, beside gretl's `heckit`.

Both sides simulate the design of Marchenko and Genton at n = 1,000, find start values, maximise,
and compute standard errors. With --all-cores, jaxsel runs as a study does, on every core.
`ms_per_fit_by_run` times `js.run`, with compilation and the report; `ms_per_fit` the batches alone.
"""

import sys
import tempfile

import harness

import numpy as np

import jaxsel as js
from jaxsel.studies.config.reading import find_config, parse_config, read_toml
from jaxsel.studies.running.executors import core_count, run_locally
from jaxsel.studies.running.study import Study

REPLICATIONS, WHOLE_STUDY = 2000, 20_000
GRETL = """
set verbose off
nulldata 1000
set stopwatch
loop 1000 --quiet
    series x = normal()
    series w = normal()
    series u = normal()
    series y = 0.5 + 1.5 * x + 0.5 * u + sqrt(0.75) * normal()
    series s = (1 + x + 1.5 * w + u) > 0
    heckit y 0 x ; s 0 x w --quiet
endloop
printf "%g\\n", $stopwatch
"""


def gretl() -> dict[str, float]:
    runs = [harness.run_peer(["gretlcli", "-b"], GRETL, ".inp").split() for _ in range(3)]
    times = [float(next(word for word in words[::-1] if word[0].isdigit())) for words in runs]
    return {"ms_per_fit": sorted(times)[1]}


def ours(estimator: str, errors: dict) -> dict[str, float]:
    config = read_toml(find_config("marchenko_genton_table1"))
    config["grid"], config["simulator"]["errors"] = {"n": [1000]}, errors | {"rho": 0.5}
    config["estimators"] = {estimator: config["estimators"][estimator]}
    study = Study(parse_config(config))  # type: ignore[arg-type]

    def work() -> np.ndarray:
        results = run_locally(study, study.batches(0, 0, REPLICATIONS))
        return np.concatenate([rows[estimator]["status"] for _, rows in results])

    seconds, compiling, status = harness.steady(work)
    with tempfile.TemporaryDirectory() as folder:
        whole, _ = harness.timed(lambda: js.run(config, folder, replications=WHOLE_STUDY).folder)
    return {
        "ms_per_fit_by_run": 1e3 * whole / WHOLE_STUDY,
        "ms_per_fit": 1e3 * seconds / REPLICATIONS,
        "compile": compiling,
        "failed": sum(status > 1),
    }


if __name__ == "__main__":
    rows = {} if "--all-cores" in sys.argv else {"gretl, normal": gretl()}
    rows["jaxsel, normal"] = ours("normal", {"law": "normal"})
    rows["jaxsel, selection-t"] = ours("t", {"law": "t", "nu": 5})
    harness.show(f"Maximum likelihood on {core_count()} core(s)", rows)
