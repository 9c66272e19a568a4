"""Which configs are refused, which may share a folder, and which random numbers a folder holds."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from test_studies import BASE, FORMULAS, changed

import jaxsel as js
from jaxsel.studies.config.reading import parse_config, read_config
from jaxsel.studies.running.folder import claimed
from jaxsel.studies.running.sameness import same_config


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        *[(f"grid.{n}", [1], "clash") for n in ("bias", "mse_mcse", "used", "lower", "loglik")],
        ("grid", {name: list(range(100)) for name in "abcd"}, "100,000,000 cells; the limit"),
        ("replications", 2_000_000_000, "the limit is 10,000,000"),
        ("estimators.ml", FORMULAS | {"method": "bayes", "draws": 2_000_000_000}, "the limit"),
        ("estimators.ml", FORMULAS | {"method": "bayes", "chains": 200_000}, "the limit"),
        ("estimators.ml", FORMULAS | {"method": "bayes", "warmup": 2_000_000_000}, "the limit"),
        ("estimators.ml.model", js.Heckman, "estimators.ml.model.*by its name"),
        ("data", pd.DataFrame({"y": [1]}), "Save the table"),
    ],
)
def test_configs_that_cannot_work_are_refused_at_once(path, value, message, tmp_path):
    with pytest.raises(js.ConfigError, match=message):
        js.run(changed(BASE, path, value), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_python_objects_in_a_config_become_what_a_file_would_hold():
    prior = js.Prior(coefficients=js.priors.Normal(0, 2))
    model = {"model": "System", "method": "bayes", "draws": np.int64(50), "prior": prior}
    model |= {"equations": {"y": js.continuous("y ~ x")}, "errors": js.Mixture(3)}
    stated = read_config({"data": Path("d.csv"), "models": {"m": model}})[0]
    assert json.loads(json.dumps(stated)) == stated and stated["data"] == "d.csv"
    arguments = parse_config(stated).models["m"].arguments
    built = js.System(data=pd.DataFrame({"x": [1.0, 2, 3, 4], "y": [1.0, 3, 2, 5]}), **arguments)
    assert built.errors == js.Mixture(3) and js.priors.as_prior(arguments["prior"]) == prior
    grid = {"n": (np.int32(400),), "rho": np.array([0.0, 0.5])}
    assert read_config(BASE | {"grid": grid})[0] == BASE


@pytest.mark.parametrize(
    ("path", "same"),
    [
        ("simulator", True),
        ("estimators", True),
        ("estimators.ml", True),
        ("simulator.equations.outcome", True),
        ("simulator.covariates", False),
        ("simulator.equations", False),
        ("grid", False),
    ],
)
def test_the_order_of_keys_counts_where_it_changes_a_number(path, same):
    table = config = changed(BASE, "grid.n", [100, 200])
    for key in path.split("."):
        table = table[key]
    assert same_config(config, changed(config, path, dict(reversed(table.items())))) == same


def test_a_corrected_config_may_use_the_folder_but_not_replace_a_result(tmp_path):
    mistyped = {"data": "mroz", "models": {"a": {"cov": "opg"}, "b": {"cov": "robusst"}}}
    with claimed(tmp_path, mistyped):
        (tmp_path / "a.nc").touch()
    refused = pytest.raises(js.ConfigError, match="another config")
    with refused, claimed(tmp_path, changed(mistyped, "models.a.cov", "robust")):
        pass
    with claimed(tmp_path, changed(mistyped, "models.b.cov", "robust")):
        assert "robusst" not in (tmp_path / "record.json").read_text()


def test_batches_of_other_random_numbers_are_kept_and_never_mixed_unseen(tmp_path):
    folder = shutil.copytree(
        Path(__file__).parents[1] / "stored/release_1/format_1_study", tmp_path / "old"
    )
    path = folder / "record.json"
    record = json.loads(path.read_text())
    path.write_text(json.dumps(changed(record, "versions.jax", "0.12.1")))
    with pytest.warns(js.JaxselWarning, match="random numbers of JAX 0.12.1"):
        assert js.run(record["config"], folder, replications=8).table.used.max() == 8
    record = json.loads(path.read_text())
    assert record["other_stream"] == {"jax": "0.12.1", "batches": ["0-0-5"]}

    path.write_text(json.dumps(changed(record, "fingerprint.x", 0.1)))
    with pytest.raises(js.ConfigError, match="other random numbers"):
        js.run(record["config"], folder, replications=9)
    assert json.loads(path.read_text())["fingerprint"]["x"] == 0.1
