"""Studies: their numbers, their reproducibility, and their refusal of wrong configs."""

import copy
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsel as js
from jaxsel.studies.config.reading import find_config, parse_config, read_toml, shipped_configs
from jaxsel.studies.config.schema import StudyConfig
from jaxsel.studies.reporting.measures import measure
from jaxsel.studies.running import devices
from jaxsel.studies.running import study as study_module
from jaxsel.studies.running.folder import claimed
from jaxsel.studies.running.study import Batch, Study

from systems import critical_z

FORMULAS = {"outcome": "y ~ x", "selection": "s ~ x + w"}
BASE = read_toml(find_config("quick_study")) | {
    "replications": 400,
    "grid": {"n": [400], "rho": [0.0, 0.5]},
    "estimators": {"ml": FORMULAS | {"tests": ["lr"]}, "twostep": FORMULAS | {"method": "twostep"}},
}
BASE["simulator"]["errors"] = {"law": "normal", "rho": "rho"}
QUICK = BASE | {"replications": 130, "estimators": {"twostep": BASE["estimators"]["twostep"]}}


def changed(config, path, value):
    config = copy.deepcopy(config)
    *parents, last = path.split(".")
    table = config
    for name in parents:
        table = table[name]
    table[last] = value
    return config


def replications(outcome):
    return pd.read_parquet(outcome.folder / "replications.parquet")


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    return js.run(BASE, tmp_path_factory.mktemp("study"))


def test_outputs_have_the_documented_form(outcome):
    summary = pd.read_csv(outcome.folder / "summary.csv")
    measures = ["bias", "empirical_se", "model_se", "mse", "coverage", "size", "power"]
    expected = {"n", "rho", "estimator", "parameter", "truth", "used", "failed", *measures}
    assert expected | {f"{name}_mcse" for name in measures} <= set(summary)
    assert (summary.used + summary.failed == 400).all()
    assert len(replications(outcome)) == 400 * len(summary)
    record = json.loads((outcome.folder / "record.json").read_text())
    assert record["config"] == BASE and record["versions"]["jax"] == jax.__version__
    assert "rho = 0.5" in (outcome.folder / "report.html").read_text(encoding="utf-8")


def test_correct_models_have_nominal_coverage_and_size(outcome):
    summary = outcome.table
    slopes = summary[summary.parameter.str.match(r"(outcome|selection)\[")]
    sizes = summary.dropna(subset="size")
    assert {"lr_test", "rho", "lambda"} <= set(sizes.parameter) and (sizes.rho == 0).all()
    z = np.r_[slopes.coverage - 0.95, sizes["size"] - 0.05] / np.sqrt(0.05 * 0.95 / 400)
    assert np.max(np.abs(z)) < critical_z(len(z))
    assert summary.failed.max() == 0


def test_a_replication_equals_the_single_fit_of_its_data(outcome):
    frame = Study(parse_config(BASE)).data_set(1, 137)
    model, rows = js.Heckman(data=frame, **FORMULAS), replications(outcome)
    rows = rows.query("rho == 0.5 and replication == 137").set_index(["estimator", "parameter"])
    fits = {"ml": model.fit(start="twostep"), "twostep": model.fit("twostep")}
    for name, fit in fits.items():
        stored = rows.loc[name].loc[fit.params.index]
        np.testing.assert_allclose(stored.estimate, fit.params, atol=1e-6)
        np.testing.assert_allclose(stored.std_error, fit.std_errors, rtol=1e-3)
    assert rows.estimate["ml", "lr_test"] == pytest.approx(
        fits["ml"].tests.statistic["lr"], abs=1e-5
    )


def test_results_do_not_depend_on_batches_interruptions_or_vectorisation(
    outcome, tmp_path, monkeypatch
):
    def interrupt(done, total):
        if done > 50:
            raise KeyboardInterrupt

    monkeypatch.setattr(devices, "_LARGEST_BATCH", 17)
    monkeypatch.setattr(study_module, "over_batch", lambda function, _: jax.vmap(function))
    with pytest.raises(KeyboardInterrupt):
        js.run(QUICK, tmp_path, progress=interrupt)
    before = {path: path.stat().st_mtime_ns for path in (tmp_path / "batches").iterdir()}
    started = []
    resumed = js.run(
        QUICK, tmp_path, replications=150, progress=lambda done, _: started.append(done)
    )
    assert 50 < started[0] < 260 and started[-1] == 300
    assert before == {path: path.stat().st_mtime_ns for path in before}
    expected = replications(outcome).query("estimator == 'twostep' and replication < 150")
    np.testing.assert_allclose(replications(resumed).estimate, expected.estimate, atol=1e-8)


def test_cells_of_one_shape_share_their_compiled_programs():
    study = Study(parse_config(changed(QUICK, "grid.rho", [0.0, 0.2, 0.4])))
    results = [study.run_batch(Batch(cell, 0, 5 + cell)) for cell in range(3)]
    assert len(study.programs) == 2  # The simulator and the estimator.
    assert [len(result["twostep"]["status"]) for result in results] == [5, 6, 7]


def test_folders_of_others_and_folders_in_use_are_left_untouched(outcome, tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    for config, folder, message in (
        (QUICK, tmp_path, "other files"),
        (QUICK, outcome.folder, "another config"),
    ):
        before = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
        with pytest.raises(js.ConfigError, match=message):
            js.run(config, folder)
        assert before == {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    with claimed(tmp_path / "live", QUICK), pytest.raises(js.ConfigError, match="Another run"):
        js.run(QUICK, tmp_path / "live")


def test_a_jax_function_can_simulate_and_failures_are_counted(tmp_path):
    def simulator(key, cell):
        x, w, u, v = jax.random.normal(key, (4, cell["n"]))
        selected = (x + w + u > 0) & (x[0] > -0.5)  # In about 31% of data sets, no row at all.
        return {
            "x": x,
            "w": w,
            "s": selected,
            "y": jnp.where(selected, cell["slope"] * x + v, jnp.nan),
        }

    config = {key: QUICK[key] for key in ("replications", "estimators")}
    config |= {"grid": {"n": [200], "slope": [2.0]}, "truth": {"outcome[x]": "slope"}}
    result = js.run(config, tmp_path, simulator=simulator)
    row = result.table.set_index("parameter").loc["outcome[x]"]
    assert abs(row.failed - 0.3085 * 130) < critical_z(1) * np.sqrt(130 * 0.3085 * 0.6915)
    assert row.used == row.bias_count == 130 - row.failed
    assert abs(row.bias) < critical_z(1) * row.bias_mcse


@pytest.mark.parametrize(
    "errors",
    [
        {"law": "t", "nu": 9, "rho": 0.5},
        {"law": "contaminated", "share": 0.1, "inflation": 12, "rho": {"outcome,selection": -0.3}},
        {"law": "mixture", "shares": [0.3, 0.7], "means": [[-2.0, 0], [1.0, 0.5]], "rho": 0.5},
        {"law": "log_chi_squared", "loadings": [[1, 0.25], [0.25, 1]]},
    ],
    ids=lambda errors: errors["law"],
)
def test_error_laws_have_the_moments_used_as_truth(errors, x64):
    config = changed(changed(QUICK, "simulator.errors", errors), "grid", {"n": [100]})
    law = Study(
        parse_config(changed(config, "simulator.equations.outcome.sigma", 2.0))
    ).described.errors({})
    sample, (mean, covariance) = np.asarray(law.draw(jax.random.key(0), 200_000)), law.moments()
    centred = sample - mean[:, None]
    gaps = np.vstack([centred, (centred[:, None] * centred - covariance[..., None]).reshape(4, -1)])
    assert np.max(np.abs(gaps.mean(1)) / gaps.std(1)) * 200_000**0.5 < critical_z(24)


@pytest.mark.long
def test_bayesian_estimators_sit_beside_maximum_likelihood(tmp_path):
    gibbs = FORMULAS | {"method": "gibbs", "draws": 1500, "warmup": 200}
    config = BASE | {"replications": 10, "estimators": {"ml": FORMULAS, "gibbs": gibbs}}
    rows = replications(js.run(config, tmp_path)).query("parameter == 'outcome[x]'")
    ml, bayes = (rows[rows.estimator == name].reset_index() for name in ("ml", "gibbs"))
    assert np.max(np.abs(bayes.estimate - ml.estimate) / ml.std_error) < 0.5
    assert ((bayes.lower < bayes.estimate) & (bayes.estimate < bayes.upper)).all()


def test_measures_follow_their_formulas_and_count_what_they_use():
    estimate, error = np.array([1.0, 2.0, 3.0, 6.0]), np.array([1.0, 1.0, np.nan, 2.0])
    columns = {
        "estimate": estimate,
        "std_error": error,
        "lower": estimate - error,
        "upper": estimate + error,
    }
    columns |= {"p_value": np.array([0.01, 0.2, np.nan, 0.03]), "inefficiency": error * np.nan}
    found = measure(columns, truth=2.0, null=False, test_level=0.05)
    expected = {
        "bias": 1.0,
        "bias_mcse": (14 / 3) ** 0.5 / 2,
        "mse": 4.5,
        "empirical_se": (14 / 3) ** 0.5,
    }
    expected |= {
        "model_se": 2**0.5,
        "coverage": 2 / 3,
        "coverage_mcse": (2 / 27) ** 0.5,
        "power": 2 / 3,
    }
    expected |= {"bias_count": 4, "model_se_count": 3, "coverage_count": 3, "size_count": 0}
    assert {name: found[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("replicatons", 5, "'replicatons'.*'replications'"),
        ("replications", 0, "replications"),
        ("replications", "many", "replications"),
        ("simulator.errors.rhoo", 0.5, "simulator.errors.*'rhoo'.*'rho'"),
        ("simulator.errors.law", "nromal", "law.*'normal'"),
        ("simulator.errors.law", "t", "needs the key 'nu'"),
        ("simulator.errors.nu", 5, "nu is not used"),
        ("simulator.errors.rho", "roh", "'roh'.*'rho'"),
        ("grid.rho", [0.0, 1.5], "rho must lie"),
        ("grid.rho", [], "grid.rho"),
        ("grid.n", [400.5], "whole number"),
        ("grid.sigma", [1, 2], "grid.sigma is never used"),
        ("simulator.covariates.x", {"law": "uniform", "sd": 2}, "covariates.x.*'sd'"),
        ("simulator.equations.outcome.coefficients", {"xx": 1}, "'xx'.*'x'"),
        ("simulator.equations.outcome.observed_if", "selectoin", "'selection'"),
        ("estimators.ml.outcom", "y ~ x", "estimators.ml.*'outcom'.*'outcome'"),
        ("estimators.ml.outcome", "y ~ ww", "estimators.ml.*'ww'.*'w'"),
        ("estimators.ml.outcome", "y ~ open('f')", "not allowed"),
        ("estimators.ml.model", "Hekman", "'Heckman'"),
        ("estimators.ml.method", "gibs", "'gibbs'"),
        ("estimators.ml.draws", 100, "'draws'"),
        ("estimators.ml.tests", ["normality"], "'lr'"),
        ("estimators.twostep.errors", "t", "normal errors"),
        ("estimators.ml", {"outcome": "y ~ x"}, "needs the key 'selection'"),
    ],
)
def test_wrong_configs_are_refused_before_any_work(path, value, message, tmp_path):
    with pytest.raises(js.ConfigError, match=message):
        js.run(changed(BASE, path, value), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_shipped_studies_are_valid_and_as_large_as_the_paper():
    data_sets = 0
    for name, path in shipped_configs().items():
        config = parse_config(read_toml(path))
        if isinstance(config, StudyConfig):
            cells = len(Study(config).cells)
            data_sets += cells * config.replications * name.startswith("marchenko_genton")
    assert data_sets == 336_000


@pytest.mark.long
def test_the_other_models_recover_what_their_simulators_state(tmp_path):
    table = js.run("li_tobias_models", tmp_path, replications=20).table
    table = table[table.truth.notna()]
    assert table.estimator.nunique() == 8 and (table.failed == 0).all()
    # Pooled over a model's parameters, which at worst err together.
    shares = table.groupby("estimator").coverage.mean()
    assert shares.min() >= stats.binom.ppf(1e-3 / 8, 20, 0.95) / 20


def test_a_folder_of_format_1_still_resumes(tmp_path):
    old = shutil.copytree(
        Path(__file__).parents[1] / "stored/release_1/format_1_study", tmp_path / "old"
    )
    config, done = json.loads((old / "record.json").read_text())["config"], []
    resumed = js.run(config, old, replications=8, progress=lambda count, _: done.append(count))
    assert done == [5, 8]
    fresh = js.run(config, tmp_path / "new", replications=8)
    pd.testing.assert_frame_equal(resumed.table, fresh.table, rtol=1e-6)
