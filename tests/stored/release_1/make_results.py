"""Made results.zip, results.json and the study's files with release 22bcf4b.

    PYTHONPATH=CHECKOUT_OF_22bcf4b:tests/support \\
        python tests/stored/release_1/make_results.py WORK_FOLDER

It ran under Python 3.11 and JAX 0.10.2. The files stand for what users have stored, so never make
them again with later code. Results that are in the work folder already are kept.
"""

import json
import shutil
import sys
import warnings
import zipfile
from pathlib import Path

import jaxsel as js

from release_cases import CASES, as_record, facts_of, predictions_of, tables_of

HERE = Path(__file__).parent


def write_json(name, content):
    """A line per entry."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
    (HERE / name).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def make_result(name, work):
    """Save a result, and record it as it was before saving."""
    result = CASES[name]()
    result.save(work / f"{name}.nc")
    record = {
        "facts": facts_of(result),
        "summary": str(result.summary()),
        "tables": {key: as_record(x) for key, x in tables_of(result).items()},
        "predictions": {key: as_record(x) for key, x in predictions_of(name, result).items()},
    }
    (work / f"{name}.json").write_text(json.dumps(record))
    print(name, result.status, flush=True)


def make_results(work):
    for name in CASES:
        if not (work / f"{name}.json").exists():
            make_result(name, work)
    write_json("results.json", {n: json.loads((work / f"{n}.json").read_text()) for n in CASES})
    with zipfile.ZipFile(HERE / "results.zip", "w", zipfile.ZIP_LZMA) as archive:
        for name in CASES:
            archive.write(work / f"{name}.nc", f"{name}.nc")


def make_study(work):
    config = HERE / "study.toml"
    js.run(config, work / "study")
    skipped = shutil.ignore_patterns(".lock")
    shutil.copytree(work / "study", HERE / "study", ignore=skipped, dirs_exist_ok=True)
    # What the release gives when that folder is resumed.
    shutil.copytree(work / "study", work / "resumed", dirs_exist_ok=True)
    js.run(config, work / "resumed", replications=5)
    shutil.copy(work / "resumed" / "summary.csv", HERE / "study_resumed.csv")
    data_sets = {
        f"{replication},{cell}": as_record(js.replication_data(config, replication, cell).head(5))
        for replication, cell in [(0, 0), (4, 1)]
    }
    write_json("study_data.json", data_sets)


if __name__ == "__main__":
    warnings.simplefilter("ignore", js.JaxselWarning)
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    make_results(folder)
    make_study(folder)
