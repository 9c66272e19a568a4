"""How long the report for a referee takes on MEPS, from the command line to its page."""

import statistics
import tempfile

import harness

REPEATS = 3
#: From an empty cache, it should take at most so many times the import of jax and pandas.
TARGET = 12


def main() -> None:
    runs: dict[str, list[float]] = {}
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as folder:
            file, cache = f"{folder}/meps.csv", f"{folder}/cache"
            harness.meps().to_csv(file, index=False)
            command = ["-m", "jaxsel", "referee", file, "--out", f"{folder}/report.html"]
            command += ["--outcome", harness.MEPS_OUTCOME, "--selection", harness.MEPS_SELECTION]
            for name, row in {
                "import jax, pandas": harness.process("-c", "import jax, pandas"),
                "report, empty cache": harness.process(*command, cache=cache),
                "report, warm cache": harness.process(*command, cache=cache),
            }.items():
                runs.setdefault(name, []).append(row["seconds"])
    seconds = {name: statistics.median(own) for name, own in runs.items()}
    unit = seconds["import jax, pandas"]
    rows = {name: {"seconds": own, "ratio": own / unit} for name, own in seconds.items()}
    rows["report, empty cache"]["target"] = TARGET
    harness.show("A report for a referee on MEPS, on every core", rows)


if __name__ == "__main__":
    main()
