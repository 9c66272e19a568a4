"""What users stored with release 22bcf4b opens whole, and goes on from where it ended.

These tests guard every rewrite of the inside, so they use the public interface alone. Their files
in stored/release_1 were made by that release, and are never made again.
"""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsel as js

from release_cases import (
    CASES,
    CHAINS,
    FITS,
    FOLDER,
    TO_CONTINUE,
    assert_as_recorded,
    assert_whole,
    open_stored,
    predictions_of,
    recorded,
)

RESULTS = recorded("results.json")
STUDY = FOLDER / "study.toml"
CELL_AND_ROW = ["n", "rho", "estimator", "parameter"]


def test_a_result_of_every_model_of_the_release_is_stored():
    models = {
        path.removeprefix("jaxsel:").removesuffix(".sample")
        for path in recorded("surface/importable.json")
        if path.endswith(".sample")
    }
    assert {record["facts"]["model"] for record in RESULTS.values()} == models
    assert list(RESULTS) == list(CASES)


@pytest.mark.parametrize("name", RESULTS)
def test_a_stored_result_opens_whole(name):
    assert_whole(open_stored(name), RESULTS[name])


@pytest.mark.parametrize("name", [name for name in RESULTS if RESULTS[name]["predictions"]])
def test_a_stored_result_predicts_as_it_did(name):
    tables = predictions_of(name, open_stored(name))
    for key, expected in RESULTS[name]["predictions"].items():
        assert_as_recorded(tables[key], expected, key)


@pytest.mark.parametrize("name", ["heckman_weighted", "ordered_probit", "t_with_prior", "smooth"])
def test_a_stored_result_can_be_saved_again(name, tmp_path):
    old = open_stored(name)
    old.save(tmp_path / "again.nc")
    assert js.load(tmp_path / "again.nc").summary() == old.summary()


@pytest.mark.parametrize(
    "name", ["heckman", "heckman_twostep", "heckman_weighted", "probit_factor", "hierarchical"]
)
def test_a_refit_gives_the_estimates_of_the_release(name):
    old, new = open_stored(name), FITS[name]()
    assert list(new.params.index) == list(old.params.index)
    # An optimiser may stop anywhere within a small fraction of a standard error.
    assert np.all(np.abs(new.params - old.params) <= 1e-3 * old.std_errors.fillna(1e-3))
    np.testing.assert_allclose(new.std_errors, old.std_errors, rtol=1e-3)
    np.testing.assert_allclose(new.loglik, old.loglik, atol=1e-6)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxsel.exceptions.ConvergenceWarning")  # The runs are short.
@pytest.mark.parametrize("name", CHAINS)
def test_stored_chains_continue_from_where_they_ended(name):
    old, chains = open_stored(name), TO_CONTINUE["chains"]

    def continued(start):
        return old.model.sample(10, 0, chains, seed=1, method=start.method, start=start)

    new = continued(old)
    assert list(new.kinds) == list(old.kinds)
    # The step from the last stored draw to the first new one is a step like any before it, if it
    # is by the same moves. For mixtures, the release's "auto" had just those of "gibbs".
    alike = continued(replace(old, method="gibbs")) if name == "chains_mixture" else new
    usual = np.mean(np.diff(old.values, axis=1) ** 2, axis=(0, 1))
    steps = np.sum((alike.values[:, 0] - old.values[:, -1]) ** 2, axis=0) / usual
    assert steps.max() < stats.chi2.isf(1e-3 / (len(CHAINS) * len(steps)), chains)
    # A sampler that forgets at once would pass that from any start, so change the start too.
    swapped = continued(replace(old, last_states=tuple(x[::-1] for x in old.last_states)))
    assert not np.allclose(swapped.values[:, 0], new.values[:, 0])


def assert_same_summary(table, path, samplers_too=True, rtol=1e-9):
    expected = pd.read_csv(path).set_index(CELL_AND_ROW)
    if not samplers_too:
        expected = expected.query("estimator not in ('bayes', 'gibbs', 'family_bayes')")
        # Release 1 gave log(sd) no standard error where nu is infinite. It is that of log(sigma).
        expected = expected.query("parameter != 'log(sd)' or model_se_count == mean_count")
    found = table.set_index(CELL_AND_ROW).loc[expected.index, expected.columns]
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=rtol, atol=rtol)


def batches_in(folder):
    return {path: path.read_bytes() for path in (folder / "batches").iterdir()}


def test_a_stored_study_opens_with_nothing_computed_again(tmp_path):
    folder, done = shutil.copytree(FOLDER / "study", tmp_path / "study"), []
    batches = batches_in(folder)
    outcome = js.run(STUDY, folder, progress=lambda count, total: done.append((count, total)))
    assert done == [(6, 6)] and batches_in(folder) == batches
    assert_same_summary(outcome.table, FOLDER / "study" / "summary.csv")
    old, new = (pd.read_parquet(x / "replications.parquet") for x in (FOLDER / "study", folder))
    pd.testing.assert_frame_equal(new[old.columns], old, check_dtype=False, rtol=1e-9)


@pytest.mark.long
def test_a_stored_study_resumes_with_more_replications(tmp_path):
    folder, done = shutil.copytree(FOLDER / "study", tmp_path / "study"), []
    batches = batches_in(folder)
    outcome = js.run(STUDY, folder, replications=5, progress=lambda count, _: done.append(count))
    assert (done[0], done[-1]) == (6, 10) and batches.items() < batches_in(folder).items()
    assert_same_summary(outcome.table, FOLDER / "study_resumed.csv", samplers_too=False, rtol=1e-3)
    # A sampler may draw other numbers than it did, but of the same posterior. Even with two
    # effective draws in each run, the means of two runs would differ by about one posterior sd.
    expected = pd.read_csv(FOLDER / "study_resumed.csv").set_index(CELL_AND_ROW)
    found = outcome.table.set_index(CELL_AND_ROW).loc[expected.index]
    assert found[["used", "failed"]].equals(expected[["used", "failed"]])
    gaps = ((found["mean"] - expected["mean"]) / expected.model_se).dropna()
    assert gaps.abs().max() < stats.norm.isf(1e-3 / (2 * len(gaps))) * np.sqrt(2) / 5


def test_a_seed_gives_the_data_that_it_gave():
    for place, expected in recorded("study_data.json").items():
        replication, cell = map(int, place.split(","))
        assert_as_recorded(js.replication_data(STUDY, replication, cell).head(5), expected, place)
