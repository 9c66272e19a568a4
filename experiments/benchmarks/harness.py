"""What the benchmarks share: one core, timers, effective sample sizes, and the peers' runners.

Import it before JAX or NumPy, because the core is chosen when it is imported.
"""

import inspect
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

    from jaxsel.models.base import Model

ALL_CORES = os.sched_getaffinity(0)
if "--all-cores" not in sys.argv:
    os.sched_setaffinity(0, {min(ALL_CORES)})
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
os.environ["JAX_ENABLE_COMPILATION_CACHE"], os.environ["JAXSEL_CACHE"] = "false", "off"

MROZ_SELECTION = "nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6"
MEPS_OUTCOME = "lnambx ~ age + female + educ + blhisp + totchr + ins"
MEPS_SELECTION = "dambexp ~ age + female + educ + blhisp + totchr + ins + income"

Answer = TypeVar("Answer")


def timed(work: Callable[[], Answer]) -> tuple[float, Answer]:
    """Seconds taken, and the result."""
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def steady(work: Callable[[], Answer], repeats: int = 3) -> tuple[float, float, Answer]:
    """The median seconds once compiled, the extra seconds of the first call, and the result."""
    first, result = timed(work)
    median = sorted(timed(work)[0] for _ in range(repeats))[repeats // 2]
    return median, max(first - median, 0.0), result


def smallest_ess(draws: "ArrayLike") -> float:
    """ArviZ's bulk effective sample size of the worst parameter, from (chain, draw, parameter)."""
    import numpy as np

    from jaxsel.results.diagnostics import mixing

    return float(mixing(np.asarray(draws))["ess"].min())


def sampler_speed(model: "Model", draws: int, method: str = "auto") -> dict[str, float]:
    """Smallest ESS per second of `sample()`, with all that it does. Compilation is apart."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A low ESS shows in the figures.
        seconds, compiling, posterior = steady(lambda: model.sample(draws, method=method))
    ess = float(posterior.table()["ess"].min())
    return {"seconds": seconds, "ess": ess, "ess_per_second": ess / seconds, "compile": compiling}


def process(
    *arguments: str, cache: str = "off", all_cores: bool = True, checkout: str | None = None
) -> dict[str, float]:
    """Wall seconds and peak memory of a Python process, with any `name number` pairs it prints.

    `checkout` is a folder whose jaxsel it imports, in place of the installed one.
    """
    # As for a user: Python's bytecode is kept, and JAX and BLAS have their own defaults.
    unset = ("PYTHONDONTWRITEBYTECODE", "JAX_", "OPENBLAS_", "OMP_")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(unset)}
    if checkout is not None:
        environment["PYTHONPATH"] = checkout
    cores = ALL_CORES if all_cores else {min(ALL_CORES)}
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        child = subprocess.Popen(
            [sys.executable, *arguments],
            env=environment | {"JAXSEL_CACHE": cache},
            stdout=output,
            preexec_fn=lambda: os.sched_setaffinity(0, cores),
        )
        _, status, usage = os.wait4(child.pid, 0)
        row = {"seconds": time.perf_counter() - start, "peak_gb": usage.ru_maxrss / 2**20}
        if status:
            raise SystemExit(f"{arguments} failed.")
        output.seek(0)
        words = output.read().split() if arguments[0] == "-c" else []
    return row | dict(zip(words[::2], map(float, words[1::2]), strict=True))


def in_release(work: Callable[..., Answer], *arguments: str) -> Answer:
    """Call a script's function in a process whose jaxsel is the checkout in JAXSEL_RELEASE."""
    checkout, script = Path(os.environ["JAXSEL_RELEASE"]).resolve(), Path(inspect.getfile(work))
    if not (checkout / "jaxsel").is_dir():
        raise SystemExit("JAXSEL_RELEASE holds no jaxsel.")
    call = f"{script.stem}.{work.__name__}(*{arguments!r})"
    code = f"import pickle, sys, {script.stem}; pickle.dump({call}, sys.stdout.buffer)"
    environment = os.environ | {"PYTHONPATH": str(checkout), "PYTHONWARNINGS": "ignore"}
    command = [sys.executable, "-c", code]
    return pickle.loads(subprocess.check_output(command, env=environment, cwd=script.parent))


def run_peer(command: list[str], script: str, suffix: str) -> str:
    """Run a peer program on a script, and return what it printed."""
    if shutil.which(command[0]) is None:
        raise SystemExit(f"{command[0]} is not installed; see docs/benchmarks.md.")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"script{suffix}")
        path.write_text(script)
        return subprocess.run([*command, path], check=True, capture_output=True, text=True).stdout


def r_sampler_speed(frame: "pd.DataFrame", setup: str, call: str) -> dict[str, float]:
    """The same for an R sampler. `call` reads the table `d`, and gives a matrix of draws."""
    import pandas as pd

    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(f"{folder}/data.csv", index=False)
        script = f"""
            d <- read.csv("{folder}/data.csv"); set.seed(1)
            suppressMessages({{ {setup} }})
            times <- numeric(3)
            for (i in 1:3) times[i] <- system.time(draws <- {{ {call} }})[["elapsed"]]
            write.csv(as.matrix(draws), "{folder}/draws.csv", row.names = FALSE)
            cat("\\n", median(times))
        """
        seconds = float(run_peer(["Rscript"], script, ".R").split()[-1])
        ess = smallest_ess(pd.read_csv(f"{folder}/draws.csv").to_numpy()[None])
    return {"seconds": seconds, "ess": ess, "ess_per_second": ess / seconds}


def meps() -> "pd.DataFrame":
    """The MEPS extract, from the folder named by JAXSEL_REFERENCE_DATA."""
    import pandas as pd

    if "JAXSEL_REFERENCE_DATA" not in os.environ:
        raise SystemExit("Set JAXSEL_REFERENCE_DATA to a folder with meps2001.csv.")
    return pd.read_csv(Path(os.environ["JAXSEL_REFERENCE_DATA"], "meps2001.csv"))


def show(title: str, rows: dict[str, dict[str, float]]) -> None:
    import pandas as pd

    table = pd.DataFrame(rows).T.to_string(float_format="{:,.2f}".format, na_rep="")
    print(f"{title}\n{table}\n", flush=True)
